//! Rebuilds an accumulator's stream from its history. That needs no worker, and Temporal does not bill it.

mod prefetch;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::value::RawValue;
use temporalio_sdk::workflow_replayer::{WorkflowReplayer, WorkflowReplayerOptions};

use self::prefetch::Prefetched;
use super::intercept::{Incoming, incoming};
use super::workflow::{AccumulatorWorkflow, Host, Observer, Observing, RunName, State, data_converter};
use crate::telemetry::lock;
use crate::temporal::Temporal;
use crate::temporal::api::enums::v1::EventType;
use crate::temporal::api::history::v1::history_event::Attributes;
use crate::temporal::api::history::v1::{History, HistoryEvent};
use crate::wire::stream::Page;

/// A last resort: the SDK cannot free a replay that is given up.
const TIMEOUT: Duration = Duration::from_secs(300);
const STORED_BYTES: usize = 16 << 20;

#[derive(Default)]
struct LastState(Mutex<Option<(Host, Vec<Box<RawValue>>)>>);

impl Observer for LastState {
    fn dropped(&self, _: &RunName, state: &mut State) {
        *lock(&self.0) = Some((std::mem::take(&mut state.host), state.take_waiting_items()));
    }
}

/// What a run has after its last completed task.
pub struct Remains {
    pub stream: Page,
    /// The items that are in no batch yet.
    pub held: Vec<Box<RawValue>>,
}

fn last_completed_task(events: &[HistoryEvent]) -> Option<usize> {
    events.iter().rposition(|event| event.event_type() == EventType::WorkflowTaskCompleted)
}

/// All that the run's completed tasks have put in its stream from an offset on. It blocks, and needs a runtime.
pub fn stream_of(
    temporal: &Temporal,
    workflow_id: &str,
    events: Vec<HistoryEvent>,
    from_offset: u64,
) -> Result<Page> {
    match last_completed_task(&events) {
        Some(_) => Ok(remains_of(temporal, workflow_id, events, from_offset)?.stream),
        None => Ok(Page::empty(from_offset)),
    }
}

/// What the run before has handed to one that no worker has seen.
fn carried_items(temporal: &Temporal, first: Option<HistoryEvent>) -> Result<Vec<Box<RawValue>>> {
    let Some(Attributes::WorkflowExecutionStartedEventAttributes(started)) =
        first.and_then(|it| it.attributes)
    else {
        return Ok(Vec::new());
    };
    let input = tokio::runtime::Handle::current().block_on(temporal.plain(started.input))?;
    let input = serde_json::from_slice(&input.first().context("the run has no input")?.data)?;
    Ok(State::new(input, "", 0).take_waiting_items())
}

/// With the stream from an offset on. It blocks, and needs a runtime.
pub fn remains_of(
    temporal: &Temporal,
    workflow_id: &str,
    mut events: Vec<HistoryEvent>,
    from_offset: u64,
) -> Result<Remains> {
    let Some(completed) = last_completed_task(&events) else {
        let held = carried_items(temporal, events.into_iter().next())?;
        return Ok(Remains { stream: Page::empty(from_offset), held });
    };
    // The workflow has not yet seen what follows that task's commands.
    let commands = events[completed + 1..].iter().take_while(|event| event.is_command_event()).count();
    events.truncate(completed + 1 + commands);
    // The replayer takes the ID from here, where older servers leave it out.
    if let Some(Attributes::WorkflowExecutionStartedEventAttributes(started)) = &mut events[0].attributes {
        started.workflow_id = workflow_id.into();
    }
    let runtime = tokio::runtime::Handle::current();
    if temporal.storage().is_some() {
        ensure!(incoming::bytes_in(&mut events) <= STORED_BYTES, "it has too much in external storage");
        runtime.block_on(Incoming::new(temporal, workflow_id, STORED_BYTES).fill_events(&mut events));
    }
    let codec =
        temporal.codec().map(|codec| runtime.block_on(Prefetched::new(codec, &events))).transpose()?;
    let last = Arc::new(LastState::default());
    let _observing = Observing::start(last.clone());
    let options = WorkflowReplayerOptions::new()
        .register_workflow::<AccumulatorWorkflow>()?
        .data_converter(data_converter(codec))
        .build();
    let replayer = WorkflowReplayer::new(options)?;
    let replay =
        async { tokio::time::timeout(TIMEOUT, replayer.replay_workflow(History { events }.into())).await };
    runtime.block_on(replay)??;
    let (host, held) = lock(&last.0).take().context("the replay did not run the workflow")?;
    Ok(Remains { stream: host.into_page(from_offset), held })
}
