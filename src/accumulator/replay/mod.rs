//! Rebuilds an accumulator's stream from its history. That needs no worker, and Temporal does not bill it.

mod prefetch;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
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
struct LastStream(Mutex<Option<Host>>);

impl Observer for LastStream {
    fn dropped(&self, _: &RunName, state: &mut State) {
        *lock(&self.0) = Some(std::mem::take(&mut state.host));
    }
}

/// All that the run's completed tasks have put in its stream from an offset on. It blocks, and needs a runtime.
pub fn stream_of(
    temporal: &Temporal,
    workflow_id: &str,
    mut events: Vec<HistoryEvent>,
    from_offset: u64,
) -> Result<Page> {
    let Some(completed) =
        events.iter().rposition(|event| event.event_type() == EventType::WorkflowTaskCompleted)
    else {
        return Ok(Page { items: Vec::new(), next_offset: from_offset, more_ready: false });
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
    let last = Arc::new(LastStream::default());
    let _observing = Observing::start(last.clone());
    let options = WorkflowReplayerOptions::new()
        .register_workflow::<AccumulatorWorkflow>()?
        .data_converter(data_converter(codec))
        .build();
    let replayer = WorkflowReplayer::new(options)?;
    let replay =
        async { tokio::time::timeout(TIMEOUT, replayer.replay_workflow(History { events }.into())).await };
    runtime.block_on(replay)??;
    let host = lock(&last.0).take().context("the replay did not run the workflow")?;
    Ok(host.into_page(from_offset))
}
