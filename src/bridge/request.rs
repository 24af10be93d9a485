//! Builds a route's signal-with-start requests.

use std::collections::HashMap;

use sha2::{Digest, Sha256};

use super::core::{Destination, Kind, Signal};
use crate::config::{Clock, JsonTemplate, Lifetime, OnDuplicate, Route, SignalFormat};
use crate::record::Target;
use crate::telemetry::trace;
use crate::temporal::api::common::v1::{Header, Memo, Payload, Payloads, SearchAttributes, WorkflowType};
use crate::temporal::api::sdk::v1::UserMetadata;
use crate::temporal::api::taskqueue::v1::TaskQueue;
use crate::temporal::api::workflowservice::v1::SignalWithStartWorkflowExecutionRequest as Request;
use crate::wire::accumulator::{Activity, FLUSH_SIGNAL, Input, Settings};
use crate::wire::{POSITIONS_HEADER, Positions, Window, json_payload, stream, to_json, to_payload};

pub fn build(
    name: &str,
    route: &Route,
    destination: &Destination,
    signal: &Signal,
    span: Option<&trace::SignalSpan>,
) -> Request {
    let Destination { workflow_id, group, topic, shard, timestamp } = destination;
    let target = Target { group, route: name, topic, shard: *shard, timestamp: *timestamp };
    let render = |template: &JsonTemplate| {
        to_payload(&template.render(&|template| {
            let mut text = String::new();
            target.fill(template, &mut text);
            text
        }))
    };
    let render_all =
        |templates: &std::collections::BTreeMap<String, JsonTemplate>| -> Option<HashMap<String, Payload>> {
            (!templates.is_empty())
                .then(|| templates.iter().map(|(key, template)| (key.clone(), render(template))).collect())
        };
    let workflow = &route.workflow;
    let arguments = match &workflow.args {
        Some(templates) => templates.iter().map(render).collect(),
        None if route.uses_accumulator() => {
            vec![to_payload(&Input::<()>::new(group.clone(), settings(name, route), None))]
        }
        None => vec![to_payload(group)],
    };
    let last = signal.positions.iter().map(|position| (position.epoch.to_string(), position.last)).collect();
    let mut headers = HashMap::from([(
        POSITIONS_HEADER.to_owned(),
        to_payload(&Positions { version: 1, last, window: signal.ending.window }),
    )]);
    headers.extend(span.map(|span| (trace::TEMPORAL_HEADER.to_owned(), to_payload(&span.carrier()))));
    let (signal_name, argument) = content(route, signal);
    // Temporal's UI reads a summary as Markdown, so it holds the route's name and not the group.
    let summary = route
        .uses_accumulator()
        .then(|| to_payload(&format!("Accumulates a group of the weir route {name}")));
    Request {
        workflow_id: workflow_id.to_string(),
        workflow_type: Some(WorkflowType { name: workflow.r#type.clone() }),
        task_queue: Some(TaskQueue { name: workflow.task_queue.clone(), ..Default::default() }),
        input: Some(Payloads { payloads: arguments }),
        request_id: request_id(signal),
        signal_name: signal_name.into(),
        signal_input: argument.map(|json| Payloads { payloads: vec![json_payload(json)] }),
        header: Some(Header { fields: headers }),
        memo: render_all(&workflow.memo).map(|fields| Memo { fields }),
        search_attributes: render_all(&workflow.search_attributes)
            .map(|indexed_fields| SearchAttributes { indexed_fields }),
        user_metadata: summary.map(|summary| UserMetadata { summary: Some(summary), details: None }),
        ..Default::default()
    }
}

/// The signal's name and its argument.
fn content<'a>(route: &'a Route, signal: &Signal) -> (&'a str, Option<Vec<u8>>) {
    let (Kind::Items | Kind::Placeholder, Some(position)) = (signal.kind, signal.positions.first()) else {
        return (FLUSH_SIGNAL, None);
    };
    let body = signal.body;
    match route.signal.format {
        SignalFormat::Batch => {
            (&route.signal.name, Some(body.between(b"{\"items\":[", &batch_closing(signal))))
        }
        SignalFormat::Item => (&route.signal.name, Some(body.to_vec())),
        SignalFormat::Stream => {
            // A workflow gets a partition's offsets in order, so they serve as its publisher's sequence.
            let end = format!(
                "],\"publisher_id\":{},\"sequence\":{}}}",
                serde_json::json!(format!("weir-{}", position.epoch)),
                position.last + 1
            );
            (stream::PUBLISH, Some(body.between(b"{\"items\":[", end.as_bytes())))
        }
    }
}

/// What follows the items in an [`AddItems`](crate::wire::AddItems).
fn batch_closing(signal: &Signal) -> Vec<u8> {
    let mut closing = b"]".to_vec();
    if let Some(reason) = signal.ending.close {
        closing.extend_from_slice(b",\"close\":");
        closing.extend(to_json(&reason));
    }
    if signal.ending.window != Window::Closed {
        closing.extend_from_slice(b",\"more\":true");
    }
    closing.push(b'}');
    closing
}

/// The same for the same records, so that Temporal drops a retry whose first try lands late.
fn request_id(signal: &Signal) -> String {
    let mut hash = Sha256::new();
    for position in &signal.positions {
        hash.update(format!("{}:{}-{};", position.epoch, position.first, position.last));
    }
    // It has the position of a signal before it.
    if signal.kind == Kind::Placeholder {
        hash.update(batch_closing(signal));
    }
    let mut bytes = [0; 16];
    bytes.copy_from_slice(&hash.finalize()[..16]);
    uuid::Builder::from_random_bytes(bytes).into_uuid().to_string()
}

fn settings(name: &str, route: &Route) -> Settings {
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
            task_queue: activity.task_queue.clone(),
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
