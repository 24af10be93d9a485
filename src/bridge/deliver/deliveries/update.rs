//! `delivery: update` and `update_with_start` send a record as an update, and write its outcome to `reply_topic`.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;

use super::Deliverer;
use crate::bridge::core::{Answer, CallPolicy, Part};
use crate::bridge::deliver::attempt::{Attempt, Meters};
use crate::bridge::deliver::replies::Reply;
use crate::bridge::deliver::request::RequestSource;
use crate::config::Route;
use crate::temporal::api::common::v1::{Payloads, WorkflowExecution};
use crate::temporal::api::enums::v1::{
    UpdateWorkflowExecutionLifecycleStage as Stage, WorkflowIdConflictPolicy, WorkflowIdReusePolicy,
};
use crate::temporal::api::update::v1::outcome::Value;
use crate::temporal::api::update::v1::{Input, Meta, Request, WaitPolicy};
use crate::temporal::api::workflowservice::v1::execute_multi_operation_request::{Operation, operation};
use crate::temporal::api::workflowservice::v1::execute_multi_operation_response::response::Response;
use crate::temporal::api::workflowservice::v1::{
    ExecuteMultiOperationRequest, StartWorkflowExecutionRequest, UpdateWorkflowExecutionRequest,
    UpdateWorkflowExecutionResponse,
};
use crate::temporal::{CallError, Cause, Deliverable, Owner, RequestParts, Service, argument_payloads};
use crate::wire::{POSITIONS_HEADER, to_payload};

pub struct UpdateDelivery {
    pub with_start: bool,
}

impl Deliverer for UpdateDelivery {
    fn policy(&self, route: &Route) -> CallPolicy {
        let missing_workflow = Some(route.missing_workflow).filter(|_| !self.with_start);
        CallPolicy { missing_workflow, ..CallPolicy::INTO_HISTORY }
    }

    fn send(
        &self,
        source: &RequestSource,
        attempt: Arc<Attempt>,
    ) -> BoxFuture<'static, Result<Answer, CallError>> {
        let reply =
            Reply { attempt: attempt.clone(), update_id: source.request_id(), source: source.source() };
        if let Some(run_id) = source.outgoing.chunk.applied_in.clone() {
            let Part { partition, first, .. } = source.outgoing.chunk.parts[0];
            return async move { reply.await_handler(&run_id).await.map(|()| Answer::Replied(partition, first)) }.boxed();
        }
        // Temporal knows a repeated update only within one run, and the lookup has ruled out all but this one.
        let run_id = source.outgoing.open_run.clone().unwrap_or_default();
        let start = (self.with_start && run_id.is_empty()).then(|| start_request(source));
        let update = update_request(source, &run_id);
        async move {
            let sent = match start {
                Some(start) => attempt.aside_if_slow(attempt.send(UpdateWithStart { start, update })).await,
                None => attempt.aside_if_slow(attempt.send(update)).await.map(|response| (false, response)),
            };
            match sent {
                Ok((started, response)) => answer(reply, started, response).await,
                Err(error) if error.cause == Cause::NotFound && !run_id.is_empty() => {
                    Err(Cause::Busy.because("the workflow's run has ended since it was looked up"))
                }
                // An older server says this of an update that a run has accepted in its last task, too.
                Err(error) if error.cause == Cause::NotFound && reply.was_accepted("").await? => {
                    Err(Cause::Busy.because(error))
                }
                Err(error) if error.cause == Cause::Unreachable => Err(blame(error, &attempt).await),
                Err(error) => Err(error),
            }
        }
        .boxed()
    }

    fn answer_to(&self, error: CallError, _: &Attempt) -> Result<Answer, CallError> {
        match error.cause {
            Cause::NotFound if self.with_start => Err(Cause::Busy.because(error)),
            Cause::NotFound => Ok(Answer::NoWorkflow),
            Cause::BadAttribute | Cause::UpdateRejected => Ok(Answer::Refused(error)),
            _ => Err(error),
        }
    }

    fn count(&self, meters: &Meters, _: usize) {
        meters.update_actions.inc();
    }

    fn verb(&self, name: &str) -> String {
        format!("sends the update {name:?} to ")
    }
}

fn update_request(source: &RequestSource, run_id: &str) -> UpdateWorkflowExecutionRequest {
    let RequestSource { envelope, outgoing, .. } = source;
    let args = Some(Payloads { payloads: vec![envelope.encoding.payload(outgoing.chunk.body.to_vec())] });
    UpdateWorkflowExecutionRequest {
        workflow_execution: Some(WorkflowExecution {
            workflow_id: source.workflow_id(),
            run_id: run_id.into(),
        }),
        // A handler that ends in the task that accepts it still gives its outcome at once.
        wait_policy: Some(WaitPolicy { lifecycle_stage: Stage::Accepted.into() }),
        request: Some(Request {
            meta: Some(Meta { update_id: source.request_id(), identity: String::new() }),
            input: Some(Input { name: envelope.handler_name.clone(), args, header: source.header() }),
            ..Default::default()
        }),
        ..Default::default()
    }
}

fn start_request(source: &RequestSource) -> StartWorkflowExecutionRequest {
    let mut start = source.start();
    // The run may start without accepting the update, and a lookup must not take that for a delivery.
    start.header.iter_mut().for_each(|header| _ = header.fields.remove(POSITIONS_HEADER));
    start.input.get_or_insert_with(|| Payloads { payloads: vec![to_payload(&source.destination.group)] });
    start.workflow_id_reuse_policy = WorkflowIdReusePolicy::AllowDuplicate.into();
    start.workflow_id_conflict_policy = WorkflowIdConflictPolicy::UseExisting.into();
    start
}

async fn answer(
    reply: Reply,
    started: bool,
    response: UpdateWorkflowExecutionResponse,
) -> Result<Answer, CallError> {
    reply.attempt.meters.start_actions.inc_by(started.into());
    let is_accepted = response.stage() >= Stage::Accepted;
    let run_id = response.update_ref.and_then(|it| it.workflow_execution).unwrap_or_default().run_id;
    let applied = || Answer::Applied { started, run_id: run_id.as_str().into() };
    match response.outcome.and_then(|outcome| outcome.value) {
        None if is_accepted => Ok(applied()),
        None => Err(Cause::NoWorker.because("no worker has accepted the update")),
        Some(Value::Failure(failure)) if !reply.was_accepted(&run_id).await? => {
            reply.attempt.meters.update_actions.inc();
            reply.reject(&run_id, failure).await.map(|()| Answer::Void)
        }
        // A reply that cannot be written now is tried again by itself.
        Some(value) => Ok(reply
            .write(&run_id, value)
            .await
            .map_or_else(|_| applied(), |()| Answer::Accepted { started })),
    }
}

/// An update has no answer until a worker takes it. That is one workflow's trouble, and no outage.
async fn blame(error: CallError, attempt: &Attempt) -> CallError {
    let described = async { attempt.temporal().await?.describe(&attempt.workflow_id, "").await };
    match described.await {
        Ok(Some(run)) if run.is_open() && run.pending_task.is_some() => {
            Cause::NoWorker.because(format_args!(
                "no worker has accepted its update; is one polling the task queue {}?",
                run.info.task_queue
            ))
        }
        _ => error,
    }
}

fn arguments(
    update: &mut UpdateWorkflowExecutionRequest,
) -> (&mut String, &mut String, &mut Option<Payloads>) {
    let Request { meta, input, .. } = update.request.get_or_insert_default();
    (
        &mut update.namespace,
        &mut meta.get_or_insert_default().identity,
        &mut input.get_or_insert_default().args,
    )
}

impl Deliverable for UpdateWorkflowExecutionRequest {
    type Answer = UpdateWorkflowExecutionResponse;

    fn parts(&mut self) -> RequestParts<'_> {
        let owner = Owner::of_start(&None, &self.workflow_execution.clone().unwrap_or_default().workflow_id);
        let (namespace, identity, args) = arguments(self);
        RequestParts {
            namespace,
            identity,
            owner,
            search_attributes: None,
            payloads: argument_payloads(args).collect(),
        }
    }

    async fn send(request: tonic::Request<Self>, mut service: Service) -> tonic::Result<Self::Answer> {
        Ok(service.update_workflow_execution(request).await?.into_inner())
    }
}

struct UpdateWithStart {
    start: StartWorkflowExecutionRequest,
    update: UpdateWorkflowExecutionRequest,
}

impl Deliverable for UpdateWithStart {
    /// With whether it started a run.
    type Answer = (bool, UpdateWorkflowExecutionResponse);

    fn parts(&mut self) -> RequestParts<'_> {
        let mut parts = self.start.parts();
        parts.payloads.extend(argument_payloads(arguments(&mut self.update).2));
        parts
    }

    async fn send(request: tonic::Request<Self>, mut service: Service) -> tonic::Result<Self::Answer> {
        let request = request.map(|Self { start, mut update }| {
            let (namespace, identity, _) = arguments(&mut update);
            (*namespace, *identity) = (start.namespace.clone(), start.identity.clone());
            let (namespace, resource_id) = (start.namespace.clone(), String::new());
            let operations =
                [operation::Operation::StartWorkflow(start), operation::Operation::UpdateWorkflow(update)];
            let operations = operations.map(|it| Operation { operation: Some(it) }).into();
            ExecuteMultiOperationRequest { namespace, operations, resource_id }
        });
        let mut answer = Self::Answer::default();
        for response in service.execute_multi_operation(request).await?.into_inner().responses {
            match response.response {
                Some(Response::StartWorkflow(start)) => answer.0 = start.started,
                Some(Response::UpdateWorkflow(update)) => answer.1 = update,
                None => {}
            }
        }
        Ok(answer)
    }
}
