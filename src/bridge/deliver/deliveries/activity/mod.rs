//! `delivery: activity` starts a standalone activity for each batch or record, and waits for its end.
//!
//! All of a group's runs have one activity ID, so Temporal lets only one be open, and the latest says what was sent.

mod batch;
mod outcome;

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;

use self::batch::Gathered;
use self::outcome::Awaited;
use super::Deliverer;
use crate::bridge::core::{Answer, CallPolicy, ChunkKind, Lookup};
use crate::bridge::deliver::attempt::{Attempt, Meters};
use crate::bridge::deliver::request::{RequestSource, duration, retry_policy};
use crate::config::{ActivityConfig, Route};
use crate::telemetry::actions::Action;
use crate::telemetry::metrics::METRICS;
use crate::temporal::api::common::v1::{ActivityType, Payloads};
use crate::temporal::api::enums::v1::{ActivityIdConflictPolicy, ActivityIdReusePolicy};
use crate::temporal::api::taskqueue::v1::TaskQueue;
use crate::temporal::api::workflowservice::v1::StartActivityExecutionRequest;
use crate::temporal::{CallError, Cause, Deliverable, Owner, RequestParts, Service, argument_payloads};
use crate::wire::{SEEN_HEADER, SOURCE_HEADER};

pub struct ActivityDelivery;

fn activity_of(route: &Route) -> &ActivityConfig {
    route.accumulator.activity.as_ref().expect("the file was refused without one")
}

impl Deliverer for ActivityDelivery {
    fn policy(&self, _: &Route) -> CallPolicy {
        CallPolicy { lookup: Lookup::Activities, is_guarded: false, ..CallPolicy::INTO_HISTORY }
    }

    fn send(
        &self,
        source: &RequestSource,
        attempt: Arc<Attempt>,
    ) -> BoxFuture<'static, Result<Answer, CallError>> {
        let chunk = source.outgoing.chunk;
        if let Some(run_id) = chunk.applied_in.clone() {
            return Awaited::new(source, run_id, attempt).end().boxed();
        } else if chunk.kind != ChunkKind::Items {
            return futures::future::ok(Answer::Batched { records: chunk.len(), run_id: None }).boxed();
        }
        let mut request = request(source);
        if source.route.sends_batches() {
            return Gathered::new(source).start(request, attempt).boxed();
        }
        request.input =
            Some(Payloads { payloads: vec![source.envelope.encoding.payload(chunk.body.to_vec())] });
        async move { start(request, 1, &attempt).await }.boxed()
    }

    fn answer_to(&self, error: CallError, _: &Attempt) -> Result<Answer, CallError> {
        match error.cause {
            Cause::AlreadyStarted => Err(Cause::Busy
                .because("another activity with its ID is still open, as of another partition or a replay")),
            Cause::BadAttribute => Ok(Answer::Refused(error)),
            _ => Err(error),
        }
    }

    fn count(&self, _: &Meters, _: usize) {}

    fn verb(&self, _: &str) -> String {
        "goes to the ".into()
    }
}

async fn start(
    request: StartActivityExecutionRequest,
    records: usize,
    attempt: &Attempt,
) -> Result<Answer, CallError> {
    let run_id = attempt.send(request).await?;
    Action::Activity.of_route(&attempt.context.name).inc();
    count(attempt, "started");
    Ok(Answer::Batched { records, run_id: Some(run_id.into()) })
}

fn count(attempt: &Attempt, outcome: &str) {
    METRICS.standalone_activities.with([&attempt.context.name, outcome]).inc();
}

/// It has no input yet.
fn request(source: &RequestSource) -> StartActivityExecutionRequest {
    let (activity, opening, start) = (activity_of(source.route), source.opening(), source.start());
    let queue = opening.activity_queue.as_ref().unwrap_or(&opening.task_queue);
    StartActivityExecutionRequest {
        activity_id: start.workflow_id,
        request_id: start.request_id,
        header: start.header,
        search_attributes: start.search_attributes,
        priority: start.priority,
        activity_type: Some(ActivityType { name: activity.name.clone() }),
        task_queue: Some(TaskQueue { name: queue.clone(), ..Default::default() }),
        start_to_close_timeout: Some(duration(activity.timeout)),
        heartbeat_timeout: activity.heartbeat_timeout.map(duration),
        retry_policy: Some(retry_policy(&activity.retry)),
        id_reuse_policy: ActivityIdReusePolicy::AllowDuplicate.into(),
        id_conflict_policy: ActivityIdConflictPolicy::Fail.into(),
        ..Default::default()
    }
}

impl Deliverable for StartActivityExecutionRequest {
    /// The run's ID.
    type Answer = String;

    fn parts(&mut self) -> RequestParts<'_> {
        let workflow_type = self.activity_type.clone().unwrap_or_default().name;
        // It has one of the two at most.
        let fields = self.header.iter_mut().flat_map(|header| &mut header.fields);
        let of_records = fields.filter(|(name, _)| [SOURCE_HEADER, SEEN_HEADER].contains(&name.as_str()));
        RequestParts {
            namespace: &mut self.namespace,
            identity: &mut self.identity,
            owner: Owner { workflow_type, workflow_id: self.activity_id.clone(), run_id: String::new() },
            search_attributes: self.search_attributes.as_mut(),
            payloads: argument_payloads(&mut self.input)
                .chain(of_records.map(|(_, payload)| payload))
                .collect(),
        }
    }

    async fn send(request: tonic::Request<Self>, mut service: Service) -> tonic::Result<String> {
        Ok(service.start_activity_execution(request).await?.into_inner().run_id)
    }
}
