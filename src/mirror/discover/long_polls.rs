//! Waits on the histories of the most recently active runs, and says when one has completed a workflow task.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{Semaphore, mpsc};
use tokio_util::task::AbortOnDropHandle;

use crate::mirror::context::MirrorContext;
use crate::mirror::core::OpenRun;
use crate::temporal::api::enums::v1::EventType;
use crate::temporal::{CallError, Temporal};

/// Only a history that has been read to its end can be waited on.
const MAX_HISTORY_BYTES: i64 = 8 << 20;
const HISTORIES_AT_ONCE: usize = 4;
/// A run takes another's place only if it is less idle by half and by this, since each change reads a history.
const LEAD: Duration = Duration::from_secs(10);
/// A server that refuses one long poll will refuse the next.
const FAILURE_PAUSE: Duration = Duration::from_secs(10);
/// Hints take a moment to come after a start. An accumulator's history would be read in vain meanwhile.
const HINT_WAIT: Duration = Duration::from_secs(15);

pub enum Word {
    Changed(String),
    /// The workflow must be polled again.
    Ended(String),
}

struct LongPoll {
    run_id: String,
    idle_time: Duration,
    offered_at: Instant,
    _task: AbortOnDropHandle<()>,
}

impl LongPoll {
    fn idle_time(&self) -> Duration {
        self.idle_time + self.offered_at.elapsed()
    }
}

/// A workflow's ID, its run's, and whether the long poll has failed. If not, the run has had a task or closed.
type PollReport = (String, String, bool);

pub struct LongPolls {
    most: usize,
    watcher: Watcher,
    by_workflow: HashMap<String, LongPoll>,
    reports: mpsc::Receiver<PollReport>,
    displaced: Vec<String>,
    started_at: Instant,
    paused_until: Instant,
}

impl LongPolls {
    pub fn new(context: &MirrorContext) -> Self {
        let (sender, reports) = mpsc::channel(256);
        let watcher = Watcher {
            temporal: context.temporal.with_own_channels(),
            interval: context.settings().poll_interval.0,
            catching_up: Semaphore::new(HISTORIES_AT_ONCE).into(),
            reports: sender,
        };
        Self {
            most: context.settings().max_long_polls as usize,
            watcher,
            by_workflow: HashMap::new(),
            reports,
            displaced: Vec::new(),
            started_at: Instant::now(),
            paused_until: Instant::now(),
        }
    }

    /// Takes the workflow's open run and how long its stream has been idle, or none to end its long poll.
    /// Returns whether it has one.
    pub fn offer(&mut self, workflow_id: &str, run: Option<(&OpenRun, Duration)>) -> bool {
        let known = self.by_workflow.remove(workflow_id);
        let Some((run, idle_time)) = run else { return false };
        let task = match known.filter(|known| known.run_id == run.run_id) {
            Some(known) => known._task,
            None if run.accumulator_queue.is_some() && self.started_at.elapsed() < HINT_WAIT => return false,
            None if run.history_bytes <= MAX_HISTORY_BYTES && self.make_room(idle_time) => {
                let watch = self.watcher.clone().watch(workflow_id.into(), run.clone());
                AbortOnDropHandle::new(tokio::spawn(watch))
            }
            None => return false,
        };
        let long_poll =
            LongPoll { run_id: run.run_id.clone(), idle_time, offered_at: Instant::now(), _task: task };
        self.by_workflow.insert(workflow_id.into(), long_poll);
        true
    }

    fn make_room(&mut self, idle_time: Duration) -> bool {
        if Instant::now() < self.paused_until {
            return false;
        } else if self.by_workflow.len() < self.most {
            return true;
        }
        let idlest = self.by_workflow.iter().max_by_key(|(_, long_poll)| long_poll.idle_time());
        let Some((workflow_id, _)) = idlest.filter(|(_, idlest)| idlest.idle_time() > 2 * idle_time + LEAD)
        else {
            return false;
        };
        let workflow_id = workflow_id.clone();
        self.by_workflow.remove(&workflow_id);
        self.displaced.push(workflow_id);
        true
    }

    pub fn retain(&mut self, is_kept: impl Fn(&str) -> bool) {
        self.by_workflow.retain(|workflow_id, _| is_kept(workflow_id));
    }

    /// Nothing is lost where this is dropped before it returns.
    pub async fn next_word(&mut self) -> Option<Word> {
        if let Some(workflow_id) = self.displaced.pop() {
            return Some(Word::Ended(workflow_id));
        }
        let (workflow_id, run_id, has_failed) = self.reports.recv().await?;
        let is_current = self.by_workflow.get(&workflow_id).is_some_and(|known| known.run_id == run_id);
        if has_failed && is_current {
            self.by_workflow.remove(&workflow_id);
            self.paused_until = Instant::now() + FAILURE_PAUSE;
            return Some(Word::Ended(workflow_id));
        }
        Some(Word::Changed(workflow_id))
    }
}

#[derive(Clone)]
struct Watcher {
    temporal: Temporal,
    interval: Duration,
    catching_up: Arc<Semaphore>,
    reports: mpsc::Sender<PollReport>,
}

impl Watcher {
    async fn watch(self, workflow_id: String, run: OpenRun) {
        let has_failed = self.follow(&workflow_id, &run).await.is_err();
        let _ = self.reports.send((workflow_id, run.run_id, has_failed)).await;
    }

    /// Returns when the run has closed.
    async fn follow(&self, workflow_id: &str, run: &OpenRun) -> Result<(), CallError> {
        let mut catching_up = self.catching_up.acquire().await.ok();
        let mut token = Vec::new();
        loop {
            let (events, next_token) = self.temporal.history(workflow_id, &run.run_id, token, true).await?;
            if next_token.is_empty() {
                return Ok(());
            }
            token = next_token;
            catching_up.take_if(|_| events.last().is_none_or(|event| event.event_id >= run.history_length));
            let mut new = events.into_iter().filter(|event| event.event_id > run.history_length);
            if new.any(|event| event.event_type() == EventType::WorkflowTaskCompleted) {
                drop(new);
                let report = (workflow_id.into(), run.run_id.clone(), false);
                let _ = self.reports.send(report).await;
                // A busy run would else cost a call for each of its events.
                tokio::time::sleep(self.interval).await;
            }
        }
    }
}
