//! The workflow tasks and queries that a worker has taken and not yet answered, with no I/O.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::accumulator::intercept::{Events, PolledTask};
use crate::temporal::api::common::v1::WorkflowExecution;

/// How often a task's history is in memory at once: as it came, decoded, in the SDK's machines, and as arguments.
const COPIES: usize = 4;
/// The SDK answers no task that fails on a retry, so such a one is never seen to end. Others can wait in the SDK for
/// longer than Temporal's timeout of 10 seconds.
const LONGEST_HOLD: Duration = Duration::from_secs(45);
/// Temporal's longest timeout for a task.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(120);

pub struct Task {
    pub execution: WorkflowExecution,
    pub is_query: bool,
    pub attempt: i32,
    pub taken_at: Instant,
    pub started_event_id: i64,
    previous_started_event_id: i64,
    /// Of each activity whose end this task brings, by its event.
    retries: BTreeMap<i64, u64>,
    received_bytes: usize,
    /// Of the whole history, where that must still be fetched.
    expected_bytes: usize,
    /// The SDK has let go of it.
    is_dropped: bool,
}

impl Task {
    pub fn activity_retries(&self) -> u64 {
        self.retries.values().sum()
    }

    fn take_in(&mut self, page: Option<&Events>, bytes: usize) {
        self.received_bytes += bytes;
        let events = page.into_iter().flat_map(|page| &page.events);
        for event in events.filter(|event| event.id > self.previous_started_event_id) {
            if let Some(started) = &event.activity_started {
                self.retries.insert(event.id, started.attempt.max(1) as u64 - 1);
            }
        }
    }

    fn holds_memory(&self, now: Instant) -> bool {
        !self.is_dropped && now - self.taken_at < LONGEST_HOLD
    }
}

/// By token.
#[derive(Default)]
pub struct Tasks(BTreeMap<Vec<u8>, Task>);

impl Tasks {
    pub fn begin(&mut self, polled: &PolledTask, bytes: usize, is_cached: bool, now: Instant) {
        let Some(execution) = polled.execution.clone() else { return };
        let events = polled.history.iter().flat_map(|page| &page.events);
        let history_bytes = events.filter_map(|event| Some(event.task_started.as_ref()?.history_bytes)).max();
        let mut task = Task {
            execution,
            is_query: polled.query.is_some(),
            attempt: polled.attempt,
            taken_at: now,
            started_event_id: polled.started_event_id,
            previous_started_event_id: polled.previous_started_event_id,
            retries: BTreeMap::new(),
            received_bytes: 0,
            expected_bytes: if is_cached { 0 } else { history_bytes.unwrap_or(0).max(0) as usize },
            is_dropped: false,
        };
        task.take_in(polled.history.as_ref(), bytes);
        self.0.insert(polled.token.clone(), task);
    }

    fn of_run(&mut self, run_id: &str) -> impl Iterator<Item = &mut Task> {
        self.0.values_mut().filter(move |task| task.execution.run_id == run_id)
    }

    pub fn add_page(&mut self, run_id: &str, page: Option<&Events>, bytes: usize) {
        for task in self.of_run(run_id) {
            task.is_dropped = false;
            task.take_in(page, bytes);
        }
    }

    /// For the run's latest task.
    pub fn received_bytes(&mut self, run_id: &str) -> usize {
        self.of_run(run_id).max_by_key(|task| task.taken_at).map_or(0, |task| task.received_bytes)
    }

    pub fn note_dropped(&mut self, run_id: &str) {
        self.of_run(run_id).for_each(|task| task.is_dropped = true);
    }

    pub fn get(&self, token: &[u8]) -> Option<&Task> {
        self.0.get(token)
    }

    pub fn end(&mut self, token: &[u8]) -> Option<Task> {
        let ended = self.0.remove(token)?;
        // The SDK takes a run's tasks in turn, and drops those that a later attempt has replaced.
        let earlier = self.of_run(&ended.execution.run_id).filter(|task| task.taken_at < ended.taken_at);
        earlier.filter(|task| !task.is_query && !ended.is_query).for_each(|task| task.is_dropped = true);
        Some(ended)
    }

    pub fn forget_old_ones(&mut self, now: Instant) {
        self.0.retain(|_, task| now - task.taken_at < FORGOTTEN_AFTER);
    }

    pub fn has_run(&self, run_id: &str, now: Instant) -> bool {
        self.0.values().any(|task| task.execution.run_id == run_id && task.holds_memory(now))
    }

    pub fn bytes(&self, now: Instant) -> usize {
        self.bytes_beside("", now)
    }

    pub fn bytes_beside(&self, run_id: &str, now: Instant) -> usize {
        let in_progress =
            self.0.values().filter(|task| task.holds_memory(now) && task.execution.run_id != run_id);
        in_progress.map(|task| COPIES * task.received_bytes.max(task.expected_bytes)).sum()
    }
}
