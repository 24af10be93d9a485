//! `delivery: signal_with_start` signals a workflow, and starts it where no run is open.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;

use super::Deliverer;
use crate::bridge::core::{Answer, CallPolicy, Destination, Opening};
use crate::bridge::deliver::attempt::{Attempt, Meters};
use crate::bridge::deliver::request::{RequestSource, duration};
use crate::config::{Clock, Lifetime, OnDuplicate, Route, Span};
use crate::temporal::api::common::v1::Payloads;
use crate::temporal::api::sdk::v1::UserMetadata;
use crate::temporal::api::workflowservice::v1::SignalWithStartWorkflowExecutionRequest;
use crate::temporal::{
    CallError, Cause, Deliverable, Owner, RequestParts, Service, argument_payloads, memo_payloads,
    source_payload,
};
use crate::wire::accumulator::{AccumulatorSettings, Activity, Input};
use crate::wire::to_payload;

/// An accumulator's task fetches a large signal, and stores its batch.
const STORING_TASK_TIMEOUT: Span = Span::seconds(30);

pub struct SignalWithStartDelivery;

impl Deliverer for SignalWithStartDelivery {
    fn policy(&self, _: &Route) -> CallPolicy {
        CallPolicy::INTO_HISTORY
    }

    fn send(
        &self,
        source: &RequestSource,
        attempt: Arc<Attempt>,
    ) -> BoxFuture<'static, Result<Answer, CallError>> {
        let RequestSource { name, route, destination: Destination { group, .. }, .. } = source;
        let (mut start, (signal_name, signal_input)) = (source.start(), source.signal());
        let mut user_metadata = None;
        if route.uses_accumulator() {
            let input = Input::<()>::new(group.clone(), settings(name, route, source.opening()), None);
            start.input = Some(Payloads { payloads: vec![to_payload(&input)] });
            // Temporal's UI reads a summary as Markdown, so it holds the route's name and not the group.
            let summary = to_payload(&format!("Accumulates a group of the weir route {name}"));
            user_metadata = Some(UserMetadata { summary: Some(summary), details: None });
            let task_timeout = route.stores_payloads.then(|| duration(STORING_TASK_TIMEOUT));
            start.workflow_task_timeout = start.workflow_task_timeout.or(task_timeout);
        }
        let request = SignalWithStartWorkflowExecutionRequest {
            workflow_id: start.workflow_id,
            request_id: start.request_id,
            header: start.header,
            signal_name,
            signal_input,
            user_metadata,
            workflow_type: start.workflow_type,
            task_queue: start.task_queue,
            input: start.input.or_else(|| Some(Payloads { payloads: vec![to_payload(group)] })),
            memo: start.memo,
            search_attributes: start.search_attributes,
            workflow_execution_timeout: start.workflow_execution_timeout,
            workflow_run_timeout: start.workflow_run_timeout,
            workflow_task_timeout: start.workflow_task_timeout,
            workflow_start_delay: start.workflow_start_delay,
            priority: start.priority,
            ..Default::default()
        };
        async move { attempt.send(request).await }.boxed()
    }

    fn answer_to(&self, error: CallError, attempt: &Attempt) -> Result<Answer, CallError> {
        let is_of_record = attempt.route().record_paths().any(|(key, _)| key == "workflow/search_attributes");
        if error.cause == Cause::BadAttribute && is_of_record {
            Ok(Answer::Refused(error))
        } else {
            Err(error)
        }
    }

    fn count(&self, meters: &Meters, items: usize) {
        meters.count_signal(items);
    }

    fn verb(&self, _: &str) -> String {
        String::new()
    }
}

impl Deliverable for SignalWithStartWorkflowExecutionRequest {
    type Answer = Answer;

    fn parts(&mut self) -> RequestParts<'_> {
        let summary = self.user_metadata.iter_mut().flat_map(|metadata| &mut metadata.summary);
        let inputs = argument_payloads(&mut self.input).chain(argument_payloads(&mut self.signal_input));
        RequestParts {
            namespace: &mut self.namespace,
            identity: &mut self.identity,
            owner: Owner::of_start(&self.workflow_type, &self.workflow_id),
            search_attributes: self.search_attributes.as_mut(),
            payloads: inputs
                .chain(memo_payloads(&mut self.memo))
                .chain(summary)
                .chain(source_payload(&mut self.header))
                .collect(),
        }
    }

    async fn send(request: tonic::Request<Self>, mut service: Service) -> tonic::Result<Answer> {
        let started = service.signal_with_start_workflow_execution(request).await?.into_inner().started;
        Ok(Answer::Accepted { started })
    }
}

fn settings(name: &str, route: &Route, opening: &Opening) -> AccumulatorSettings {
    let accumulator = &route.accumulator;
    AccumulatorSettings {
        route: Some(name.into()),
        log_clock: accumulator.clock == Clock::Log,
        inactivity_ms: accumulator.inactivity.as_millis(),
        max_wait_ms: accumulator.max_wait.as_millis(),
        max_items: accumulator.max_items as usize,
        max_bytes: accumulator.max_bytes.0,
        keep_last: accumulator.on_duplicate == OnDuplicate::KeepLast,
        dedup_keys: accumulator.dedup_keys as usize,
        entity: accumulator.lifetime == Lifetime::Entity,
        close_grace_ms: accumulator.close_grace.as_millis(),
        activity: accumulator.activity.as_ref().map(|activity| Activity {
            name: activity.name.clone(),
            task_queue: opening.activity_queue.clone(),
            timeout_ms: activity.timeout.as_millis(),
            heartbeat_timeout_ms: activity.heartbeat_timeout.map(|span| span.as_millis()),
            initial_interval_ms: activity.retry.initial_interval.as_millis(),
            backoff: activity.retry.backoff,
            max_interval_ms: activity.retry.max_interval.as_millis(),
            max_attempts: activity.retry.max_attempts,
            non_retryable: activity.retry.non_retryable.to_vec(),
        }),
    }
}
