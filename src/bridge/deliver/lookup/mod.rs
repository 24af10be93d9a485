//! The replay filter's question: which offsets has this workflow ID been sent, in any of its runs?
//!
//! A lane sends each partition in order, so the newest delivery of an epoch answers for all before it.

pub mod activities;
mod keys;
mod marks;
mod trail;
mod unlisted;

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;

pub use self::keys::recent_keys;
pub use self::marks::{positions_in, positions_of, reason_for};
pub use self::trail::Trail;
use self::unlisted::Unlisted;
use crate::bridge::core::Found;
use crate::temporal::api::history::v1::WorkflowExecutionStartedEventAttributes as Started;
use crate::temporal::api::history::v1::history_event::Attributes;
use crate::temporal::{CALL_TIMEOUT, CallError, Cause, Description, Executions, Temporal, query_time};

/// Lookups that need a list are not among the route's calls in flight, and have this limit instead.
const LISTING_LOOKUPS: usize = 8;

/// What a route's lookups share to spare the visibility store.
pub struct LookupLists {
    turns: Semaphore,
    unlisted: Unlisted,
}

impl Default for LookupLists {
    fn default() -> Self {
        Self { turns: Semaphore::new(LISTING_LOOKUPS), unlisted: Unlisted::default() }
    }
}

impl LookupLists {
    async fn turn(&self) -> Result<impl Sized, CallError> {
        let late =
            |_| Cause::Visibility.because("other groups' lookups are waiting for the visibility store");
        tokio::time::timeout(CALL_TIMEOUT, self.turns.acquire()).await.map_err(late)
    }
}

struct Search {
    temporal: Temporal,
    workflow_id: String,
    trail: Trail,
    read_runs: Vec<String>,
    open_run: Option<Box<str>>,
}

/// A lane sends in order through all its namespaces, to workflows and to activities, so the highest offset in any of those
/// places answers for the others. Most often there is one.
///
/// Temporal describes no run of an ID whose latest was deleted. `runs_again` says that earlier ones are worth a list.
pub async fn last_offsets(
    places: Vec<(Temporal, Arc<LookupLists>, Executions)>,
    workflow_id: &str,
    trail: Trail,
    runs_again: bool,
    before_list: impl Fn(),
) -> Result<Found, CallError> {
    let (mut highest, is_moving) = (trail.clone().end(), places.len() > 1);
    let before_list = || (!is_moving).then(&before_list).unwrap_or_default();
    for (temporal, lists, executions) in places {
        let mut search = Search::new(temporal, workflow_id, trail.clone());
        // Many may wait for a list, and should be small while they do.
        let mut is_over = match executions {
            Executions::Workflows => Box::pin(search.read_latest_chain(runs_again)).await,
            Executions::Activities => {
                let follow =
                    activities::follow(&search.temporal, &lists, workflow_id, &mut search.trail, before_list);
                Box::pin(follow).await.map(|()| true)
            }
        };
        if let Ok(false) = is_over {
            before_list();
            is_over = search.read_listed_runs(&lists).await.map(|()| true);
        }
        match is_over {
            Err(error) if is_moving && error.cause.leaves_nothing_to_find() => {
                continue;
            }
            outcome => outcome?,
        };
        let found = search.trail.end();
        for (known, last) in highest.offsets.iter_mut().zip(found.offsets) {
            if last.offset > known.offset {
                (*known, highest.window, highest.clock) = (last, found.window, found.clock);
            }
        }
        highest.open_run = search.open_run.filter(|_| !is_moving);
    }
    Ok(highest)
}

/// Whether the ID's latest chain has had any record of that epoch since that time.
pub async fn latest_chain_has_any(
    temporal: &Temporal,
    workflow_id: &str,
    epoch: Arc<str>,
    since: i64,
) -> Result<bool, CallError> {
    let mut search = Search::new(temporal.clone(), workflow_id, Trail::new(vec![(0, epoch)], since));
    search.read_latest_chain(false).await?;
    Ok(search.trail.end().offsets.iter().any(|last| last.offset >= 0))
}

/// The store has limits and outages of its own, which say nothing of the route's other calls.
pub fn blame_store(error: CallError) -> CallError {
    match error.cause {
        Cause::Unreachable | Cause::Overloaded => {
            Cause::Visibility.because(format_args!("cannot list the workflow's runs: {error}"))
        }
        _ => error,
    }
}

/// Signals that arrive during a workflow task are kept out of the history until that task ends, so this waits for it.
pub async fn flushed_latest_run(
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
    fn new(temporal: Temporal, workflow_id: &str, trail: Trail) -> Self {
        Self { temporal, workflow_id: workflow_id.into(), trail, read_runs: Vec::new(), open_run: None }
    }

    /// Returns whether the search is over.
    async fn read_latest_chain(&mut self, runs_again: bool) -> Result<bool, CallError> {
        self.temporal.require_current_histories().await?;
        match flushed_latest_run(&self.temporal, &self.workflow_id).await? {
            Some(latest) => {
                self.open_run = latest.is_open().then(|| latest.run_id().into());
                self.read_chain(latest.run_id().to_owned()).await
            }
            None => Ok(!runs_again),
        }
    }

    async fn read_listed_runs(&mut self, lists: &LookupLists) -> Result<(), CallError> {
        if self.read_runs.is_empty()
            && !lists.unlisted.may_have_runs(&self.temporal, &self.workflow_id).await.map_err(blame_store)?
        {
            return Ok(());
        }
        let _turn = lists.turn().await?;
        Box::pin(self.read_earlier_chains()).await
    }

    /// Reads a run and those that it continues, newest event first. Returns whether the search is over.
    async fn read_chain(&mut self, mut run_id: String) -> Result<bool, CallError> {
        while !run_id.is_empty() && !self.read_runs.contains(&run_id) {
            let started = match self.read_run(&run_id).await {
                Err(error) if error.cause == Cause::NotFound => Started::default(),
                started => started?,
            };
            let original = &started.original_execution_run_id;
            let is_reset = !original.is_empty() && *original != run_id;
            if self.trail.end_run(&run_id, is_reset) {
                return Ok(true);
            }
            // The runs that a reset undid lie between it and the run that it continues.
            let run_before = if is_reset { String::new() } else { started.continued_execution_run_id };
            self.read_runs.push(std::mem::replace(&mut run_id, run_before));
        }
        Ok(false)
    }

    /// Reads as much as the trail wants, and returns the run's first event.
    async fn read_run(&mut self, run_id: &str) -> Result<Started, CallError> {
        let mut token = Vec::new();
        loop {
            let (mut events, next_token) =
                self.temporal.history_backwards(&self.workflow_id, run_id, token).await?;
            let wants_more = events.iter().all(|event| self.trail.read(event));
            match events.pop().and_then(|event| event.attributes) {
                Some(Attributes::WorkflowExecutionStartedEventAttributes(started)) => return Ok(started),
                _ if wants_more && !next_token.is_empty() => token = next_token,
                _ => return self.temporal.started(&self.workflow_id, run_id).await,
            }
        }
    }

    /// Nothing links a run to one that completed under the same ID, so these come from the visibility store.
    async fn read_earlier_chains(&mut self) -> Result<(), CallError> {
        // The store may not know yet that a run has closed.
        let recent =
            format!("CloseTime >= {} OR ExecutionStatus = 'Running'", query_time(self.trail.since()));
        let mut runs = self.temporal.newest_runs_of(&self.workflow_id, &recent);
        while let Some(run_id) = runs.next().await.map_err(blame_store)? {
            if self.read_chain(run_id).await? {
                break;
            }
        }
        Ok(())
    }
}
