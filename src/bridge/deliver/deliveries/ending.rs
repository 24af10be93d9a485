//! `delivery: cancel` and `terminate` end a workflow. A record that is read again never ends a later one.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;

use super::Deliverer;
use crate::bridge::core::{Answer, CallPolicy};
use crate::bridge::deliver::attempt::{Attempt, Meters};
use crate::bridge::deliver::lookup::{blame_store, latest_chain_has_any, reason_for};
use crate::bridge::deliver::request::RequestSource;
use crate::config::{GiveUp, Route};
use crate::telemetry::now_millis;
use crate::temporal::api::common::v1::WorkflowExecution;
use crate::temporal::api::workflowservice::v1::{
    RequestCancelWorkflowExecutionRequest, TerminateWorkflowExecutionRequest,
};
use crate::temporal::{CallError, Cause, Deliverable, Owner, RequestParts, Service, Temporal, query_time};

pub struct EndingDelivery {
    pub terminates: bool,
}

impl Deliverer for EndingDelivery {
    fn policy(&self, route: &Route) -> CallPolicy {
        // A run whose history is full is just one that may need ending.
        CallPolicy {
            missing_workflow: Some(route.missing_workflow),
            is_guarded: false,
            ..CallPolicy::INTO_HISTORY
        }
    }

    fn send(
        &self,
        source: &RequestSource,
        attempt: Arc<Attempt>,
    ) -> BoxFuture<'static, Result<Answer, CallError>> {
        let (position, terminates) = (source.outgoing.positions[0].clone(), self.terminates);
        let (reason, request_id) = (reason_for(source.source(), &position), source.request_id());
        let workflow_execution =
            Some(WorkflowExecution { workflow_id: source.workflow_id(), run_id: String::new() });
        let sent_since = source.outgoing.sent_since;
        async move {
            let late = |_| {
                Cause::Visibility.because("Temporal did not say in time which workflow the record is for")
            };
            let target = tokio::time::timeout_at(
                attempt.deadline.into(),
                target(&attempt, &position.epoch, sent_since),
            );
            let Some(first_execution_run_id) = target.await.map_err(late)?? else {
                attempt.meters.skipped_as_closed.inc();
                return Ok(Answer::Void);
            };
            let sent = if terminates {
                let request = TerminateWorkflowExecutionRequest {
                    workflow_execution,
                    first_execution_run_id,
                    reason,
                    ..Default::default()
                };
                attempt.send(request).await
            } else {
                let request = RequestCancelWorkflowExecutionRequest {
                    workflow_execution,
                    first_execution_run_id,
                    reason,
                    request_id,
                    ..Default::default()
                };
                attempt.send(request).await
            };
            match sent {
                Err(error) if error.cause == Cause::NotFound => {
                    attempt.meters.skipped_as_closed.inc();
                    Ok(Answer::Void)
                }
                sent => sent.map(|()| Answer::Accepted { started: false }),
            }
        }
        .boxed()
    }

    fn answer_to(&self, error: CallError, _: &Attempt) -> Result<Answer, CallError> {
        if error.cause == Cause::NotFound { Ok(Answer::NoWorkflow) } else { Err(error) }
    }

    fn count(&self, meters: &Meters, _: usize) {
        meters.endings.inc();
    }

    fn verb(&self, _: &str) -> String {
        if self.terminates { "terminates " } else { "cancels " }.into()
    }
}

/// The first run of the chain to end. None where the record's workflow has closed.
async fn target(
    attempt: &Attempt,
    epoch: &Arc<str>,
    sent_since: Option<i64>,
) -> Result<Option<String>, CallError> {
    let (temporal, workflow_id) = (attempt.temporal().await?, &attempt.workflow_id);
    temporal.require_current_histories().await?;
    let run = temporal
        .describe(workflow_id, "")
        .await?
        .ok_or_else(|| Cause::NotFound.because("no such workflow"))?;
    if !run.is_open() {
        return Ok(None);
    }
    let first_run_id = temporal.first_run_id(workflow_id, &run).await?;
    if let Some(since) = sent_since
        && is_later_chain(attempt, &temporal, &first_run_id, epoch, since).await?
    {
        attempt.warn("later_run", format!("a record that was read again was for an earlier workflow of the ID {workflow_id}, so the open one goes on"));
        return Ok(None);
    }
    Ok(Some(first_run_id))
}

/// For a record that may have been settled since that time, and left nothing in a history: one whose workflow had
/// closed or was missing does not, nor does a second cancellation.
async fn is_later_chain(
    attempt: &Attempt,
    temporal: &Temporal,
    first_run_id: &str,
    epoch: &Arc<str>,
    since: i64,
) -> Result<bool, CallError> {
    let workflow_id = &attempt.workflow_id;
    let began = match temporal.timed_start(workflow_id, first_run_id).await {
        Err(error) if error.cause == Cause::NotFound => return Ok(false),
        start => start?.0,
    };
    let since = since.max(Some(attempt.timestamp).filter(|at| *at <= now_millis()).unwrap_or(0));
    // A lane keeps its order, so the record was not settled before this chain had an earlier one.
    if began <= since || latest_chain_has_any(temporal, workflow_id, epoch.clone(), since).await? {
        return Ok(false);
    }
    let missing = attempt.route().missing_workflow;
    if missing.then == GiveUp::Skip && (began - since) as u64 > missing.wait.as_millis() {
        return Ok(true);
    }
    let mut earlier = temporal.newest_runs_of(workflow_id, &format!("StartTime < {}", query_time(began)));
    Ok(earlier.next().await.map_err(blame_store)?.is_some())
}

fn parts<'a>(namespace: &'a mut String, identity: &'a mut String) -> RequestParts<'a> {
    RequestParts {
        namespace,
        identity,
        owner: Owner::of_start(&None, ""),
        search_attributes: None,
        payloads: Vec::new(),
    }
}

impl Deliverable for RequestCancelWorkflowExecutionRequest {
    type Answer = ();

    fn parts(&mut self) -> RequestParts<'_> {
        parts(&mut self.namespace, &mut self.identity)
    }

    async fn send(request: tonic::Request<Self>, mut service: Service) -> tonic::Result<()> {
        service.request_cancel_workflow_execution(request).await.map(drop)
    }
}

impl Deliverable for TerminateWorkflowExecutionRequest {
    type Answer = ();

    fn parts(&mut self) -> RequestParts<'_> {
        parts(&mut self.namespace, &mut self.identity)
    }

    async fn send(request: tonic::Request<Self>, mut service: Service) -> tonic::Result<()> {
        service.terminate_workflow_execution(request).await.map(drop)
    }
}
