//! The replay filter's question: which offsets has this workflow ID been sent, in any of its runs?
//!
//! A lane sends each partition in order, so the newest signal or start of an epoch answers for all before it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;

use super::core::{Found, Slot};
use crate::temporal::api::history::v1::history_event::Attributes;
use crate::temporal::{CALL_TIMEOUT, CallError, Cause, Description, Temporal, millis, query_time};
use crate::wire::{POSITIONS_HEADER, Positions, Window};

/// How far weir's clocks and Temporal's may differ, in milliseconds.
const CLOCK_SKEW: i64 = 60_000;

pub struct Search {
    temporal: Temporal,
    workflow_id: String,
    since: i64,
    missing: Vec<(Slot, Arc<str>)>,
    found: Vec<(Slot, i64)>,
    window: Option<Window>,
    read_runs: Vec<String>,
}

pub enum Progress {
    Found(Found),
    /// The latest run and those that it continues do not answer.
    NeedsList(Box<Search>),
}

pub async fn last_offsets(
    temporal: &Temporal,
    workflow_id: &str,
    epochs: Vec<(Slot, Arc<str>)>,
    since: i64,
) -> Result<Progress, CallError> {
    let mut search = Search {
        temporal: temporal.clone(),
        workflow_id: workflow_id.into(),
        since: since - CLOCK_SKEW,
        missing: epochs,
        found: Vec::new(),
        window: None,
        read_runs: Vec::new(),
    };
    if let Some(latest) = flushed_latest_run(temporal, workflow_id).await?
        && !search.read_chain(latest.run_id().to_owned()).await?
    {
        return Ok(Progress::NeedsList(search.into()));
    }
    Ok(Progress::Found(search.end()))
}

/// The store has limits and outages of its own, which say nothing of the route's other calls.
fn blame_store(error: CallError) -> CallError {
    match error.cause {
        Cause::Unreachable | Cause::Overloaded => {
            Cause::Visibility.because(format_args!("cannot list the workflow's runs: {error}"))
        }
        _ => error,
    }
}

/// Signals that arrive during a workflow task are kept out of the history until that task ends, so this waits for it.
async fn flushed_latest_run(
    temporal: &Temporal,
    workflow_id: &str,
) -> Result<Option<Description>, CallError> {
    let started_task = |run: &Option<Description>| run.as_ref()?.pending_task?.started_time;
    let (mut latest, began, mut pause) =
        (temporal.describe(workflow_id, "").await?, Instant::now(), Duration::from_millis(20));
    let first = started_task(&latest);
    while first.is_some() && started_task(&latest) == first {
        if began.elapsed() > CALL_TIMEOUT {
            return Err(Cause::Busy.because("a workflow task hides the latest signals from the history"));
        }
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(Duration::from_millis(500));
        latest = temporal.describe(workflow_id, "").await?;
    }
    Ok(latest)
}

impl Search {
    /// Goes on through the visibility store, in one of the route's `turns`.
    pub async fn finish(mut self, turns: &Semaphore) -> Result<Found, CallError> {
        let late =
            |_| Cause::Visibility.because("other groups' lookups are waiting for the visibility store");
        let _turn = tokio::time::timeout(CALL_TIMEOUT, turns.acquire()).await.map_err(late)?;
        // Many may wait, and should be small while they do.
        Box::pin(self.read_earlier_chains()).await?;
        Ok(self.end())
    }

    fn end(self) -> Found {
        let never_sent = self.missing.into_iter().map(|(slot, _)| (slot, -1));
        Found { offsets: self.found.into_iter().chain(never_sent).collect(), window: self.window }
    }

    fn take(&mut self, Positions { last, window, .. }: Positions) {
        self.missing.retain(|(slot, epoch)| {
            let Some(offset) = last.get(&**epoch) else { return true };
            self.found.push((*slot, *offset));
            self.window.get_or_insert(window);
            false
        });
    }

    /// Reads a run and those that it continues, newest event first. Returns whether the search is over.
    async fn read_chain(&mut self, mut run_id: String) -> Result<bool, CallError> {
        while !run_id.is_empty() && !self.read_runs.contains(&run_id) {
            let (mut token, mut run_before) = (Vec::new(), String::new());
            loop {
                let (events, next_token) =
                    match self.temporal.history_backwards(&self.workflow_id, &run_id, token).await {
                        Err(error) if error.cause == Cause::NotFound => Default::default(),
                        page => page?,
                    };
                for event in events {
                    let header = match event.attributes {
                        _ if millis(event.event_time) < self.since => return Ok(true),
                        Some(Attributes::WorkflowExecutionStartedEventAttributes(started)) => {
                            run_before = started.continued_execution_run_id;
                            // A later run may have a copy of the first one's header, which is older than its signals.
                            started.header.filter(|_| run_before.is_empty())
                        }
                        Some(Attributes::WorkflowExecutionSignaledEventAttributes(signal)) => signal.header,
                        _ => None,
                    };
                    let positions = header.and_then(|mut header| header.fields.remove(POSITIONS_HEADER));
                    if let Some(Ok(positions)) =
                        positions.map(|payload| serde_json::from_slice(&payload.data))
                    {
                        self.take(positions);
                    }
                    if self.missing.is_empty() {
                        return Ok(true);
                    }
                }
                if next_token.is_empty() {
                    break;
                }
                token = next_token;
            }
            self.read_runs.push(std::mem::replace(&mut run_id, run_before));
        }
        Ok(false)
    }

    /// Nothing links a run to one that completed under the same ID, so these come from the visibility store.
    async fn read_earlier_chains(&mut self) -> Result<(), CallError> {
        // The store may not know yet that a run has closed.
        let recent = format!("CloseTime >= {} OR ExecutionStatus = 'Running'", query_time(self.since));
        let mut runs = self.temporal.newest_runs_of(&self.workflow_id, &recent);
        while let Some(run_id) = runs.next().await.map_err(blame_store)? {
            if self.read_chain(run_id).await? {
                break;
            }
        }
        Ok(())
    }
}
