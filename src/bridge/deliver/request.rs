//! The pieces of which deliveries build their requests.

use std::collections::{BTreeMap, HashMap};

use sha2::{Digest, Sha256};

use crate::bridge::consume::Assignment;
use crate::bridge::core::{ChunkKind, Destination, Entries, Envelope, Opening, Outgoing, Part, Position};
use crate::bridge::prepare::Values;
use crate::config::{Retry, Reuse, Route, SignalFormat, Span, WhenOpen};
use crate::record::{Refusal, Target};
use crate::telemetry::{now_millis, trace};
use crate::temporal::api::common::v1::{
    Header, Memo, Payload, Payloads, Priority, RetryPolicy, SearchAttributes, WorkflowType,
};
use crate::temporal::api::enums::v1::{WorkflowIdConflictPolicy, WorkflowIdReusePolicy};
use crate::temporal::api::taskqueue::v1::TaskQueue;
use crate::temporal::api::workflowservice::v1::StartWorkflowExecutionRequest;
use crate::wire::accumulator::FLUSH_SIGNAL;
use crate::wire::{
    Encoding, MAX_CHUNK_BYTES, POSITIONS_HEADER, Positions, Records, ResendKey, SOURCE_HEADER, Source,
    Window, json_payload, stream, to_json, to_payload,
};

/// All that a request is made of.
pub struct RequestSource<'a> {
    /// The route's.
    pub name: &'a str,
    /// As the chunk's case makes it.
    pub route: &'a Route,
    pub destination: &'a Destination,
    pub outgoing: &'a Outgoing<'a>,
    pub envelope: &'a Envelope,
    pub assignment: &'a Assignment,
    pub span: Option<&'a trace::SignalSpan>,
}

impl RequestSource<'_> {
    pub fn workflow_id(&self) -> String {
        self.destination.workflow_id.to_string()
    }

    pub fn opening(&self) -> &Opening {
        self.envelope.opening.as_ref().expect("a delivery that starts workflows has one")
    }

    pub fn request_id(&self) -> String {
        // A placeholder has the position of a signal before it.
        let is_placeholder = self.outgoing.chunk.kind == ChunkKind::Placeholder;
        request_id(&self.outgoing.positions, &if is_placeholder { self.batch_closing() } else { Vec::new() })
    }

    pub fn positions(&self) -> Positions {
        let Outgoing { chunk, ending, positions, .. } = self.outgoing;
        let has_own_run = self.route.delivery.runs_each_record() || self.route.delivery.starts_activities();
        let carried = self.outgoing.carried_keys.iter().filter(|_| has_own_run);
        Positions {
            version: 1,
            last: last_offsets(positions),
            window: ending.window,
            large: self.route.stores_payloads && chunk.body.len() > MAX_CHUNK_BYTES,
            record: self.envelope.opening.as_ref().map_or(String::new(), |it| it.record.clone()),
            keys: ResendKey::encode(carried.copied().chain(chunk.keys())),
            records: self.records(),
            again: self.route.redelivery.clone(),
            ..Positions::default()
        }
    }

    pub fn header(&self) -> Option<Header> {
        let mut fields = HashMap::from([(POSITIONS_HEADER.to_owned(), to_payload(&self.positions()))]);
        fields.extend(self.span.map(|span| (trace::TEMPORAL_HEADER.to_owned(), to_payload(&span.carrier()))));
        fields.extend(payloads(&self.envelope.headers).unwrap_or_default());
        Some(Header { fields })
    }

    fn records(&self) -> Vec<Records> {
        let chunk = self.outgoing.chunk;
        let is_batch = self.route.sends_batches();
        let of_part = |part: &Part| {
            let partition = self.assignment.partition(part.partition)?;
            let offsets =
                chunk.offsets().filter(|(id, _)| *id == part.partition).map(|(_, offset)| offset).collect();
            Some(Records { topic: partition.topic.clone(), partition: partition.index, offsets })
        };
        chunk
            .parts
            .iter()
            .filter(|_| !is_batch && chunk.kind == ChunkKind::Items)
            .filter_map(of_part)
            .collect()
    }

    /// Its first record. None for a call that has no item.
    pub fn source(&self) -> Option<Source> {
        let kept = self.envelope.source.as_deref().cloned();
        kept.or_else(|| Source::of_first_item(&self.outgoing.chunk.first_item()))
    }

    /// It has no input where the route gives no arguments.
    pub fn start(&self) -> StartWorkflowExecutionRequest {
        let (workflow, opening) = (&self.route.workflow, self.opening());
        let argument = |(encoding, data): &(Encoding, Vec<u8>)| encoding.payload(data.clone());
        let conflict = match workflow.when_open {
            WhenOpen::Skip | WhenOpen::Queue => WorkflowIdConflictPolicy::Fail,
            WhenOpen::Replace => WorkflowIdConflictPolicy::TerminateExisting,
        };
        let reuse = match workflow.effective_reuse() {
            Reuse::Reject => WorkflowIdReusePolicy::RejectDuplicate,
            Reuse::FailedOnly => WorkflowIdReusePolicy::AllowDuplicateFailedOnly,
            Reuse::Allow => WorkflowIdReusePolicy::AllowDuplicate,
        };
        let mut header = self.header().unwrap_or_default();
        header.fields.extend(self.source().map(|source| (SOURCE_HEADER.to_owned(), to_payload(&source))));
        StartWorkflowExecutionRequest {
            workflow_type: Some(WorkflowType { name: opening.workflow_type.clone() }),
            task_queue: Some(TaskQueue { name: opening.task_queue.clone(), ..Default::default() }),
            workflow_id: self.workflow_id(),
            request_id: self.request_id(),
            header: Some(header),
            input: opening
                .args
                .as_ref()
                .map(|args| Payloads { payloads: args.iter().map(argument).collect() }),
            memo: payloads(&opening.memo).map(|fields| Memo { fields }),
            search_attributes: payloads(&opening.search_attributes)
                .map(|indexed_fields| SearchAttributes { indexed_fields }),
            workflow_id_reuse_policy: reuse.into(),
            workflow_id_conflict_policy: conflict.into(),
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

    /// The signal's name and its argument.
    pub fn signal(&self) -> (String, Option<Payloads>) {
        let (Self { envelope, .. }, Outgoing { chunk, positions, .. }) = (self, self.outgoing);
        let list = |closing: &[u8]| json_payload(chunk.body.between(b"{\"items\":[", closing));
        let (name, argument) = match self.route.signal.format {
            _ if chunk.kind == ChunkKind::Flush => return (FLUSH_SIGNAL.into(), None),
            SignalFormat::Batch => (&*envelope.handler_name, list(&self.batch_closing())),
            SignalFormat::Item => (&*envelope.handler_name, envelope.encoding.payload(chunk.body.to_vec())),
            SignalFormat::Stream => {
                // A workflow gets a partition's offsets in order, so they serve as its publisher's sequence.
                let publisher = serde_json::json!(format!("weir-{}", positions[0].epoch));
                let end = format!("],\"publisher_id\":{publisher},\"sequence\":{}}}", positions[0].last + 1);
                (stream::PUBLISH, list(end.as_bytes()))
            }
        };
        (name.into(), Some(Payloads { payloads: vec![argument] }))
    }

    /// What follows the items in an [`AddItems`](crate::wire::AddItems).
    fn batch_closing(&self) -> Vec<u8> {
        let mut closing = b"]".to_vec();
        if let Some(reason) = self.outgoing.ending.close {
            closing.extend_from_slice(b",\"close\":");
            closing.extend(to_json(&reason));
        }
        if self.outgoing.ending.window != Window::Closed {
            closing.extend_from_slice(b",\"more\":true");
        }
        closing.push(b'}');
        closing
    }
}

/// The same for the same records, so that Temporal drops a retry whose first try lands late.
pub fn request_id(positions: &[Position], besides: &[u8]) -> String {
    let mut hash = Sha256::new();
    for position in positions {
        hash.update(format!("{}:{}-{};", position.epoch, position.first, position.last));
    }
    hash.update(besides);
    let mut bytes = [0; 16];
    bytes.copy_from_slice(&hash.finalize()[..16]);
    uuid::Builder::from_random_bytes(bytes).into_uuid().to_string()
}

pub fn last_offsets(positions: &[Position]) -> BTreeMap<String, i64> {
    positions.iter().map(|position| (position.epoch.to_string(), position.last)).collect()
}

/// For a case whose calls take nothing else from their records.
pub fn lanes_envelope(name: &str, route: &Route, destination: &Destination) -> Result<Envelope, Refusal> {
    let Destination { group, topic, shard, timestamp, .. } = destination;
    let target =
        &Target { group, route: name, topic, shard: *shard, timestamp: *timestamp, ..Target::default() };
    Values { target, fields: None, item: None }.envelope(route)
}

fn payloads(entries: &Entries) -> Option<HashMap<String, Payload>> {
    let payloads = entries.iter().map(|(name, json)| (name.clone(), json_payload(json.clone())));
    (!entries.is_empty()).then(|| payloads.collect())
}

/// None for a time that is past.
fn delay_until(millis: i64) -> Option<prost_wkt_types::Duration> {
    let left = millis.saturating_sub(now_millis());
    (left > 0).then(|| duration(Span::millis(left as u64)))
}

pub fn duration(Span(span): Span) -> prost_wkt_types::Duration {
    prost_wkt_types::Duration { seconds: span.as_secs() as i64, nanos: span.subsec_nanos() as i32 }
}

pub fn retry_policy(retry: &Retry) -> RetryPolicy {
    RetryPolicy {
        initial_interval: Some(duration(retry.initial_interval)),
        backoff_coefficient: retry.backoff,
        maximum_interval: Some(duration(retry.max_interval)),
        maximum_attempts: retry.max_attempts.try_into().unwrap_or(i32::MAX),
        non_retryable_error_types: retry.non_retryable.to_vec(),
    }
}
