//! Builds the request that delivers a parcel.

use std::collections::HashMap;

use sha2::{Digest, Sha256};

use crate::bridge::core::{Destination, Entries, Envelope, Kind, Opening, Outgoing};
use crate::bridge::prepare::Values;
use crate::config::{
    Clock, Delivery, Lifetime, OnDuplicate, Retry, Reuse, Route, SignalFormat, Span, Workflow,
};
use crate::record::{Refusal, Target};
use crate::telemetry::{now_millis, trace};
use crate::temporal::Deliverable;
use crate::temporal::api::common::v1::{
    Header, Memo, Payload, Payloads, Priority, RetryPolicy, SearchAttributes, WorkflowExecution, WorkflowType,
};
use crate::temporal::api::enums::v1::{WorkflowIdConflictPolicy, WorkflowIdReusePolicy};
use crate::temporal::api::sdk::v1::UserMetadata;
use crate::temporal::api::taskqueue::v1::TaskQueue;
use crate::temporal::api::workflowservice::v1::{
    SignalWithStartWorkflowExecutionRequest, SignalWorkflowExecutionRequest, StartWorkflowExecutionRequest,
};
use crate::wire::accumulator::{Activity, FLUSH_SIGNAL, Input, Settings};
use crate::wire::{
    Encoding, MAX_BUNDLE_BYTES, POSITIONS_HEADER, Positions, Window, json_payload, stream, to_json,
    to_payload,
};

/// An accumulator's task fetches a large signal, and stores its batch.
const STORING_TASK_TIMEOUT: Span = Span::seconds(30);

/// `route` is as the parcel's case makes it.
pub fn build(
    name: &str,
    route: &Route,
    destination: &Destination,
    outgoing: &Outgoing,
    span: Option<&trace::SignalSpan>,
) -> Result<Deliverable, Refusal> {
    let workflow = &route.workflow;
    let workflow_id = destination.workflow_id.to_string();
    let request_id = request_id(outgoing);
    let envelope = match outgoing.envelope {
        Some(envelope) => envelope,
        None => &lanes_envelope(name, route, destination)?,
    };
    let header_of = |record| Some(header(route, envelope, outgoing, record, span));
    Ok(match &envelope.opening {
        Some(opening) if route.delivery == Delivery::Start => {
            let mut args: Vec<_> = opening.args.iter().flatten().map(argument_payload).collect();
            args.iter_mut().take(1).for_each(|first| first.data = outgoing.body.to_vec());
            let header = header_of(opening.record.clone());
            let request = StartWorkflowExecutionRequest {
                workflow_id,
                request_id,
                header,
                ..start(workflow, opening, args)
            };
            Deliverable::Start(request.into())
        }
        None => {
            let (signal_name, argument) = content(route, envelope, outgoing);
            let request = SignalWorkflowExecutionRequest {
                workflow_execution: Some(WorkflowExecution { workflow_id, run_id: String::new() }),
                request_id,
                header: header_of(String::new()),
                signal_name: signal_name.into(),
                input: argument.map(|it| Payloads { payloads: vec![it] }),
                ..Default::default()
            };
            Deliverable::Signal(request.into())
        }
        Some(opening) => {
            let group = &destination.group;
            let args = match &opening.args {
                Some(args) => args.iter().map(argument_payload).collect(),
                None if route.uses_accumulator() => {
                    vec![to_payload(&Input::<()>::new(group.clone(), settings(name, route, opening), None))]
                }
                None => vec![to_payload(group)],
            };
            let start = start(workflow, opening, args);
            let (signal_name, argument) = content(route, envelope, outgoing);
            // Temporal's UI reads a summary as Markdown, so it holds the route's name and not the group.
            let summary = route
                .uses_accumulator()
                .then(|| to_payload(&format!("Accumulates a group of the weir route {name}")));
            let task_timeout =
                (route.stores_payloads && route.uses_accumulator()).then_some(STORING_TASK_TIMEOUT);
            let request = SignalWithStartWorkflowExecutionRequest {
                workflow_id,
                request_id,
                header: header_of(String::new()),
                signal_name: signal_name.into(),
                signal_input: argument.map(|it| Payloads { payloads: vec![it] }),
                user_metadata: summary.map(|summary| UserMetadata { summary: Some(summary), details: None }),
                workflow_type: start.workflow_type,
                task_queue: start.task_queue,
                input: start.input,
                memo: start.memo,
                search_attributes: start.search_attributes,
                workflow_execution_timeout: start.workflow_execution_timeout,
                workflow_run_timeout: start.workflow_run_timeout,
                workflow_task_timeout: start.workflow_task_timeout.or(task_timeout.map(duration)),
                workflow_start_delay: start.workflow_start_delay,
                priority: start.priority,
                ..Default::default()
            };
            Deliverable::SignalWithStart(request.into())
        }
    })
}

fn header(
    route: &Route,
    envelope: &Envelope,
    outgoing: &Outgoing,
    record: String,
    span: Option<&trace::SignalSpan>,
) -> Header {
    let last =
        outgoing.positions.iter().map(|position| (position.epoch.to_string(), position.last)).collect();
    let large = route.stores_payloads && outgoing.body.len() > MAX_BUNDLE_BYTES;
    let mut fields = HashMap::from([(
        POSITIONS_HEADER.to_owned(),
        to_payload(&Positions { version: 1, last, window: outgoing.ending.window, large, record }),
    )]);
    fields.extend(span.map(|span| (trace::TEMPORAL_HEADER.to_owned(), to_payload(&span.carrier()))));
    fields.extend(payloads(&envelope.headers).unwrap_or_default());
    Header { fields }
}

/// For a case whose calls take nothing else from their records.
fn lanes_envelope(name: &str, route: &Route, destination: &Destination) -> Result<Envelope, Refusal> {
    let Destination { group, topic, shard, timestamp, .. } = destination;
    let target =
        &Target { group, route: name, topic, shard: *shard, timestamp: *timestamp, ..Target::default() };
    Values { target, fields: None, item: None }.envelope(route)
}

fn argument_payload((encoding, data): &(Encoding, Vec<u8>)) -> Payload {
    encoding.payload(data.clone())
}

fn payloads(entries: &Entries) -> Option<HashMap<String, Payload>> {
    let payloads = entries.iter().map(|(name, json)| (name.clone(), json_payload(json.clone())));
    (!entries.is_empty()).then(|| payloads.collect())
}

fn start(workflow: &Workflow, opening: &Opening, args: Vec<Payload>) -> StartWorkflowExecutionRequest {
    let reuse = match workflow.reuse {
        Reuse::Reject => WorkflowIdReusePolicy::RejectDuplicate,
        Reuse::FailedOnly => WorkflowIdReusePolicy::AllowDuplicateFailedOnly,
        Reuse::Allow => WorkflowIdReusePolicy::AllowDuplicate,
    };
    StartWorkflowExecutionRequest {
        workflow_type: Some(WorkflowType { name: opening.workflow_type.clone() }),
        task_queue: Some(TaskQueue { name: opening.task_queue.clone(), ..Default::default() }),
        input: Some(Payloads { payloads: args }),
        memo: payloads(&opening.memo).map(|fields| Memo { fields }),
        search_attributes: payloads(&opening.search_attributes)
            .map(|indexed_fields| SearchAttributes { indexed_fields }),
        workflow_id_reuse_policy: reuse.into(),
        workflow_id_conflict_policy: WorkflowIdConflictPolicy::Fail.into(),
        workflow_execution_timeout: workflow.execution_timeout.map(duration),
        workflow_run_timeout: workflow.run_timeout.map(duration),
        workflow_task_timeout: workflow.task_timeout.map(duration),
        workflow_start_delay: opening.start_at.and_then(delay_until),
        retry_policy: workflow.retry.as_ref().map(retry_policy),
        priority: workflow.priority.as_ref().map(|priority| Priority {
            priority_key: priority.key.unwrap_or(0).into(),
            fairness_key: opening.fairness_key.clone(),
            fairness_weight: priority.fairness_weight.unwrap_or(0.0) as f32,
        }),
        ..Default::default()
    }
}

/// None for a time that is past.
fn delay_until(millis: i64) -> Option<prost_wkt_types::Duration> {
    let left = millis.saturating_sub(now_millis());
    (left > 0).then(|| duration(Span::millis(left as u64)))
}

fn duration(Span(span): Span) -> prost_wkt_types::Duration {
    prost_wkt_types::Duration { seconds: span.as_secs() as i64, nanos: span.subsec_nanos() as i32 }
}

fn retry_policy(retry: &Retry) -> RetryPolicy {
    RetryPolicy {
        initial_interval: Some(duration(retry.initial_interval)),
        backoff_coefficient: retry.backoff,
        maximum_interval: Some(duration(retry.max_interval)),
        maximum_attempts: retry.max_attempts.try_into().unwrap_or(i32::MAX),
        non_retryable_error_types: retry.non_retryable.to_vec(),
    }
}

/// The signal's name and its argument.
fn content<'a>(route: &Route, envelope: &'a Envelope, outgoing: &Outgoing) -> (&'a str, Option<Payload>) {
    let (Kind::Items | Kind::Placeholder, Some(position)) = (outgoing.kind, outgoing.positions.first())
    else {
        return (FLUSH_SIGNAL, None);
    };
    let body = outgoing.body;
    match route.signal.format {
        SignalFormat::Batch => (
            &envelope.signal_name,
            Some(json_payload(body.between(b"{\"items\":[", &batch_closing(outgoing)))),
        ),
        SignalFormat::Item => (&envelope.signal_name, Some(envelope.encoding.payload(body.to_vec()))),
        SignalFormat::Stream => {
            // A workflow gets a partition's offsets in order, so they serve as its publisher's sequence.
            let end = format!(
                "],\"publisher_id\":{},\"sequence\":{}}}",
                serde_json::json!(format!("weir-{}", position.epoch)),
                position.last + 1
            );
            (stream::PUBLISH, Some(json_payload(body.between(b"{\"items\":[", end.as_bytes()))))
        }
    }
}

/// What follows the items in an [`AddItems`](crate::wire::AddItems).
fn batch_closing(outgoing: &Outgoing) -> Vec<u8> {
    let mut closing = b"]".to_vec();
    if let Some(reason) = outgoing.ending.close {
        closing.extend_from_slice(b",\"close\":");
        closing.extend(to_json(&reason));
    }
    if outgoing.ending.window != Window::Closed {
        closing.extend_from_slice(b",\"more\":true");
    }
    closing.push(b'}');
    closing
}

/// The same for the same records, so that Temporal drops a retry whose first try lands late.
fn request_id(outgoing: &Outgoing) -> String {
    let mut hash = Sha256::new();
    for position in &outgoing.positions {
        hash.update(format!("{}:{}-{};", position.epoch, position.first, position.last));
    }
    // It has the position of a signal before it.
    if outgoing.kind == Kind::Placeholder {
        hash.update(batch_closing(outgoing));
    }
    let mut bytes = [0; 16];
    bytes.copy_from_slice(&hash.finalize()[..16]);
    uuid::Builder::from_random_bytes(bytes).into_uuid().to_string()
}

fn settings(name: &str, route: &Route, opening: &Opening) -> Settings {
    let accumulator = &route.accumulator;
    Settings {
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
