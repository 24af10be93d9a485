//! Puts stored payloads in the place of their references, before the SDK sees a task or a history.
//!
//! A failure does not end the task here. It is marked, so that the workflow fails it under the object's name.
//! An activity's result is left as it is: the accumulator shows none that is stored.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use futures::StreamExt;
use prost::Message;

use crate::accumulator::workflow::{Mark, STORED_MARK};
use crate::telemetry::printable;
use crate::temporal::Temporal;
use crate::temporal::api::common::v1::{Header, Payload, Payloads};
use crate::temporal::api::history::v1::HistoryEvent;
use crate::temporal::api::history::v1::history_event::Attributes;
use crate::temporal::api::update::v1::Request;
use crate::temporal::api::workflowservice::v1::PollWorkflowTaskQueueResponse;
use crate::wire::reference::{is_reference, stored_bytes};
use crate::wire::to_payload;

const FETCHES_AT_ONCE: usize = 16;

type ReferencePlace<'a> = (&'a mut Payload, Option<&'a mut Option<Header>>);

fn reference_in(arguments: &mut Option<Payloads>) -> Option<&mut Payload> {
    arguments.as_mut()?.payloads.first_mut().filter(|payload| is_reference(payload))
}

fn reference_of(update: &mut Request) -> Option<&mut Payload> {
    reference_in(&mut update.input.as_mut()?.args)
}

fn place(event: &mut HistoryEvent) -> Option<ReferencePlace<'_>> {
    Some(match event.attributes.as_mut()? {
        Attributes::WorkflowExecutionStartedEventAttributes(start) => (reference_in(&mut start.input)?, None),
        Attributes::WorkflowExecutionSignaledEventAttributes(signal) => {
            (reference_in(&mut signal.input)?, Some(&mut signal.header))
        }
        Attributes::WorkflowExecutionUpdateAcceptedEventAttributes(update) => {
            (reference_of(update.accepted_request.as_mut()?)?, None)
        }
        Attributes::WorkflowExecutionUpdateAdmittedEventAttributes(update) => {
            (reference_of(update.request.as_mut()?)?, None)
        }
        _ => return None,
    })
}

/// What fetching would add to these events.
pub fn bytes_in(events: &mut [HistoryEvent]) -> usize {
    events.iter_mut().filter_map(place).map(|(reference, _)| stored_bytes(reference)).sum()
}

pub struct Incoming<'a> {
    temporal: &'a Temporal,
    workflow_id: &'a str,
    room: usize,
    used: AtomicUsize,
    has_changed: AtomicBool,
    has_failed: AtomicBool,
}

impl<'a> Incoming<'a> {
    /// It fetches `room` bytes at most.
    pub fn new(temporal: &'a Temporal, workflow_id: &'a str, room: usize) -> Self {
        let (has_changed, has_failed) = (false.into(), false.into());
        Self { temporal, workflow_id, room, used: 0.into(), has_changed, has_failed }
    }

    pub fn has_changed(&self) -> bool {
        self.has_changed.load(Relaxed)
    }

    /// False where weir has no driver for it.
    async fn replace(&self, reference: &mut Payload) -> Result<bool, String> {
        self.has_changed.store(true, Relaxed);
        let stated = stored_bytes(reference);
        if self.used.fetch_add(stated, Relaxed) + stated > self.room {
            return Err(
                "the run has more in external storage than a task may load; raise worker.memory".into()
            );
        }
        let fetched = self.temporal.fetch(reference).await.map_err(|error| printable(&error.message))?;
        let Some(payload) = fetched else { return Ok(false) };
        self.used.fetch_add(payload.data.len().saturating_sub(stated), Relaxed);
        *reference = payload;
        Ok(true)
    }

    async fn fill(&self, reference: &mut Payload, header: Option<&mut Option<Header>>) {
        let reference_bytes = reference.data.len();
        let failure = match self.replace(reference).await {
            Ok(false) => return,
            replaced => replaced.err(),
        };
        if let Some(why) = failure.as_ref().filter(|_| !self.has_failed.swap(true, Relaxed)) {
            tracing::error!(workflow_id = printable(self.workflow_id), cause = "external_storage", "{why}");
        }
        if let Some(header) = header {
            let mark = to_payload(&Mark { reference_bytes, failure });
            header.get_or_insert_default().fields.insert(STORED_MARK.into(), mark);
        } else if let Some(why) = failure {
            reference.metadata.insert(STORED_MARK.into(), why.into());
        }
    }

    pub async fn fill_events(&self, events: &mut [HistoryEvent]) {
        let places = events.iter_mut().filter_map(place);
        let fills: Vec<_> = places.map(|(reference, header)| self.fill(reference, header)).collect();
        futures::stream::iter(fills).buffer_unordered(FETCHES_AT_ONCE).count().await;
    }

    /// A query or an update whose argument stays a reference is refused by its handler.
    pub async fn fill_task(&self, task: &mut PollWorkflowTaskQueueResponse) {
        if let Some(history) = &mut task.history {
            self.fill_events(&mut history.events).await;
        }
        for query in task.query.iter_mut().chain(task.queries.values_mut()) {
            if let Some(reference) = reference_in(&mut query.query_args) {
                self.fill(reference, None).await;
            }
        }
        for message in &mut task.messages {
            let Some(body) =
                message.body.as_mut().filter(|body| body.type_url.ends_with("update.v1.Request"))
            else {
                continue;
            };
            let mut request = Request::decode(body.value.as_slice()).unwrap_or_default();
            if let Some(reference) = reference_of(&mut request) {
                self.fill(reference, None).await;
                body.value = request.encode_to_vec();
            }
        }
    }
}
