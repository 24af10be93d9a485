//! `delivery: start` starts a workflow for each record.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;

use super::Deliverer;
use crate::bridge::core::{Answer, CallPolicy, Lookup};
use crate::bridge::deliver::attempt::{Attempt, Meters};
use crate::bridge::deliver::lookup::positions_in;
use crate::bridge::deliver::request::RequestSource;
use crate::config::{Reuse, Route, WhenOpen};
use crate::record::MAX_ID_BYTES;
use crate::temporal::api::enums::v1::WorkflowIdReusePolicy;
use crate::temporal::api::workflowservice::v1::StartWorkflowExecutionRequest;
use crate::temporal::{
    CallError, Cause, Deliverable, Owner, RequestParts, Service, Temporal, argument_payloads, memo_payloads,
    source_payload,
};

pub struct StartDelivery;

impl Deliverer for StartDelivery {
    fn policy(&self, route: &Route) -> CallPolicy {
        let runs_once = route.workflow.effective_reuse() == Reuse::Reject;
        CallPolicy {
            lookup: if runs_once { Lookup::WorkflowId } else { Lookup::AllRuns },
            is_guarded: false,
            missing_workflow: None,
            starts_run: true,
            awaits_last_run: route.workflow.when_open == WhenOpen::Queue,
        }
    }

    fn send(
        &self,
        source: &RequestSource,
        attempt: Arc<Attempt>,
    ) -> BoxFuture<'static, Result<Answer, CallError>> {
        let mut request = source.start();
        if let Some(first) = argument_payloads(&mut request.input).next() {
            first.data = source.outgoing.chunk.body.to_vec();
        }
        let workflow = &source.route.workflow;
        let spare =
            (workflow.id.rests_on_offsets() && workflow.when_open == WhenOpen::Skip).then(|| request.clone());
        async move {
            let outcome = attempt.send(request).await;
            if let Some(spare) = spare.filter(|_| outcome.as_ref().is_err_and(|it| it.cause == Cause::AlreadyStarted))
                && let Some(beside) = start_beside(&attempt.temporal().await?, spare, attempt.timestamp).await?
            {
                let (taken, chosen) = (&attempt.workflow_id, &beside.workflow_id);
                attempt.warn("reused_offset", format!("another record at the same offset has started the workflow {taken}, as after a recreated topic or a failover, so this one runs as {chosen}; add {{timestamp}} to workflow.id"));
                return attempt.send(beside).await;
            }
            outcome
        }
        .boxed()
    }

    fn answer_to(&self, error: CallError, attempt: &Attempt) -> Result<Answer, CallError> {
        match error.cause {
            Cause::AlreadyStarted if attempt.route().workflow.when_open == WhenOpen::Queue => {
                Ok(Answer::StillOpen)
            }
            // Another start has come between the end of the open run and this one.
            Cause::AlreadyStarted if attempt.route().workflow.when_open == WhenOpen::Replace => {
                Err(Cause::Busy.because(error))
            }
            Cause::AlreadyStarted if attempt.route().workflow.reuse == Reuse::Allow => {
                let (count, workflow_id) = (attempt.meters.skipped_as_open.inc() + 1, &attempt.workflow_id);
                attempt.warn("still_open", format!("starts are skipped because their workflow's last run is still open: {count} so far, the latest for {workflow_id}. `reuse: allow` does not wait for a run to close; set `when_open: queue`, or give each record an ID of its own"));
                Ok(Answer::Duplicate)
            }
            Cause::AlreadyStarted => Ok(Answer::Duplicate),
            Cause::BadAttribute => Ok(Answer::Refused(error)),
            _ => Err(error),
        }
    }

    fn count(&self, meters: &Meters, _: usize) {
        meters.starts.inc();
        meters.start_actions.inc();
    }

    fn verb(&self, _: &str) -> String {
        "starts ".into()
    }
}

impl Deliverable for StartWorkflowExecutionRequest {
    type Answer = Answer;

    fn parts(&mut self) -> RequestParts<'_> {
        RequestParts {
            namespace: &mut self.namespace,
            identity: &mut self.identity,
            owner: Owner::of_start(&self.workflow_type, &self.workflow_id),
            search_attributes: self.search_attributes.as_mut(),
            payloads: argument_payloads(&mut self.input)
                .chain(memo_payloads(&mut self.memo))
                .chain(source_payload(&mut self.header))
                .collect(),
        }
    }

    async fn send(request: tonic::Request<Self>, mut service: Service) -> tonic::Result<Answer> {
        service.start_workflow_execution(request).await.map(|_| Answer::Accepted { started: true })
    }
}

/// A recreated or copied topic gives an ID's offset to another record.
///
/// For a start whose ID is taken: the one to make in its place, where another record took it. `timestamp` is its record's.
async fn start_beside(
    temporal: &Temporal,
    mut start: StartWorkflowExecutionRequest,
    timestamp: i64,
) -> Result<Option<StartWorkflowExecutionRequest>, CallError> {
    let Some(own) = positions_in(start.header.as_ref()) else { return Ok(None) };
    let latest = temporal.timed_start(&start.workflow_id, "").await?;
    let (started_at, started) = if latest.1.continued_execution_run_id.is_empty() {
        latest
    } else {
        match temporal.timed_start(&start.workflow_id, &latest.1.first_execution_run_id).await {
            Err(error) if error.cause == Cause::NotFound => latest,
            first => first?,
        }
    };
    let is_anothers = match positions_in(started.header.as_ref()) {
        None => false,
        Some(theirs) if theirs.last == own.last => false,
        // An earlier release wrote no hash. A record that is newer than the run cannot have started it.
        Some(theirs) if theirs.record.is_empty() => {
            timestamp > started_at
                && temporal.plain(started.input).await? != start.input.clone().unwrap_or_default().payloads
        }
        Some(theirs) => theirs.record != own.record,
    };
    if !is_anothers {
        return Ok(None);
    }
    let id = &mut start.workflow_id;
    id.truncate(id.floor_char_boundary(MAX_ID_BYTES - own.record.len() - 1));
    id.extend(["-", &own.record]);
    start.workflow_id_reuse_policy = WorkflowIdReusePolicy::RejectDuplicate.into();
    Ok(Some(start))
}
