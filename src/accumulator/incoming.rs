//! Puts stored payloads in the place of their references, before the SDK sees a task or a history.
//!
//! A failure does not end the task here. It is marked, so that the workflow fails it under the object's name.
//! An activity's result is left as it is: the accumulator shows none that is stored.

use prost::Message;

use crate::telemetry::printable;
use crate::temporal::Temporal;
use crate::temporal::api::common::v1::{Header, Payload, Payloads};
use crate::temporal::api::history::v1::HistoryEvent;
use crate::temporal::api::history::v1::history_event::Attributes;
use crate::temporal::api::update::v1::Request;
use crate::temporal::api::workflowservice::v1::PollWorkflowTaskQueueResponse;
use crate::wire::json_payload;
use crate::wire::reference::{is_reference, stored_bytes};

/// A header on a signal that was a reference: empty where that was fetched, and else why not. For a run's input,
/// the reference's metadata has it.
pub const STORED_MARK: &str = "weir-stored";

type Place<'a> = (&'a mut Payload, Option<&'a mut Option<Header>>);

fn reference_in(arguments: &mut Option<Payloads>) -> Option<&mut Payload> {
    arguments.as_mut()?.payloads.first_mut().filter(|payload| is_reference(payload))
}

fn places(events: &mut [HistoryEvent]) -> impl Iterator<Item = Place<'_>> {
    events.iter_mut().filter_map(|event| match event.attributes.as_mut()? {
        Attributes::WorkflowExecutionStartedEventAttributes(start) => {
            Some((reference_in(&mut start.input)?, None))
        }
        Attributes::WorkflowExecutionSignaledEventAttributes(signal) => {
            Some((reference_in(&mut signal.input)?, Some(&mut signal.header)))
        }
        _ => None,
    })
}

/// What fetching would add to these events.
pub fn bytes_in(events: &mut [HistoryEvent]) -> usize {
    places(events).map(|(reference, _)| stored_bytes(reference)).sum()
}

pub struct Incoming<'a> {
    temporal: &'a Temporal,
    workflow_id: &'a str,
    room: usize,
    has_changed: bool,
}

impl<'a> Incoming<'a> {
    /// It fetches `room` bytes at most.
    pub fn new(temporal: &'a Temporal, workflow_id: &'a str, room: usize) -> Self {
        Self { temporal, workflow_id, room, has_changed: false }
    }

    pub fn has_changed(&self) -> bool {
        self.has_changed
    }

    /// False where weir has no driver for it.
    async fn replace(&mut self, reference: &mut Payload) -> Result<bool, String> {
        self.has_changed = true;
        if self.room == 0 || stored_bytes(reference) > self.room {
            return Err(
                "the run has more in external storage than a task may load; raise worker.memory".into()
            );
        }
        let fetched = self.temporal.fetch(reference).await.map_err(|error| printable(&error.message))?;
        let Some(payload) = fetched else { return Ok(false) };
        self.room = self.room.saturating_sub(payload.data.len());
        *reference = payload;
        Ok(true)
    }

    pub async fn fill_events(&mut self, events: &mut [HistoryEvent]) {
        let mut has_failed = false;
        for (reference, header) in places(events).collect::<Vec<_>>() {
            let mark = match self.replace(reference).await {
                Ok(false) => continue,
                Ok(true) => String::new(),
                Err(why) => why,
            };
            if !mark.is_empty() && !std::mem::replace(&mut has_failed, true) {
                tracing::error!(
                    workflow_id = printable(self.workflow_id),
                    cause = "external_storage",
                    "{mark}"
                );
            }
            match header {
                Some(header) => {
                    _ = header
                        .get_or_insert_default()
                        .fields
                        .insert(STORED_MARK.into(), json_payload(mark.into()))
                }
                None if mark.is_empty() => {}
                None => _ = reference.metadata.insert(STORED_MARK.into(), mark.into()),
            }
        }
    }

    /// A query or an update whose argument stays a reference is refused by its handler.
    pub async fn fill_task(&mut self, task: &mut PollWorkflowTaskQueueResponse) {
        if let Some(history) = &mut task.history {
            self.fill_events(&mut history.events).await;
        }
        for query in task.query.iter_mut().chain(task.queries.values_mut()) {
            if let Some(reference) = reference_in(&mut query.query_args) {
                let _ = self.replace(reference).await;
            }
        }
        for message in &mut task.messages {
            let Some(body) =
                message.body.as_mut().filter(|body| body.type_url.ends_with("update.v1.Request"))
            else {
                continue;
            };
            let mut request = Request::decode(body.value.as_slice()).unwrap_or_default();
            if let Some(reference) = request.input.as_mut().and_then(|input| reference_in(&mut input.args))
                && self.replace(reference).await == Ok(true)
            {
                body.value = request.encode_to_vec();
            }
        }
    }
}
