//! For which task queues hints can be trusted to tell all, and when some have been lost.
//!
//! A worker numbers its hints and sends one every few seconds, so a loss or a crash shows. A worker that sends none
//! shows among the task queue's pollers.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::wire::hint::{BEAT_SECONDS, Hint};

const SILENCE: Duration = Duration::from_secs(4 * BEAT_SECONDS);
/// A live poller polls again within a minute. Temporal lists a dead one for five.
const POLLER_LIFETIME: Duration = Duration::from_secs(90);
/// How long a worker that has stopped in good order is remembered.
const STOPPED_LIFETIME: Duration = Duration::from_secs(600);
const POLLER_LOOK_INTERVAL: Duration = Duration::from_secs(10);
/// A worker's last poll is seen within this time of its stop.
const POLLER_LOOK_SPAN: Duration = POLLER_LOOK_INTERVAL.saturating_mul(2);
const MAX_QUEUES: usize = 100;
const MAX_WORKERS: usize = 1000;

struct HintingWorker {
    identity: String,
    next_sequence: u64,
    heard_at: Instant,
    has_stopped: bool,
}

struct Poller {
    /// By the server's clock, so only a change says anything.
    last_access: i64,
    active_at: Option<Instant>,
}

#[derive(Default)]
struct CoveredQueue {
    /// By instance.
    workers: HashMap<String, HintingWorker>,
    /// By identity. None before the first look.
    pollers: Option<HashMap<String, Poller>>,
    looked_at: Option<Instant>,
    was_covered: bool,
    has_lost_hints: bool,
}

impl CoveredQueue {
    fn drop_silent_workers(&mut self, now: Instant) {
        let is_gone = |worker: &HintingWorker| {
            now - worker.heard_at > if worker.has_stopped { STOPPED_LIFETIME } else { SILENCE }
        };
        for (_, worker) in self.workers.extract_if(|_, worker| is_gone(worker)) {
            self.has_lost_hints |= !worker.has_stopped;
            // If it is dead it is no stranger. If it is only cut off from Kafka, it will be seen to poll again.
            if let Some(poller) = self.pollers.as_mut().and_then(|pollers| pollers.get_mut(&worker.identity))
            {
                poller.active_at = None;
            }
        }
    }

    fn is_covered(&self, now: Instant) -> bool {
        // A worker can start again under the same identity, and then be unable to send.
        let speaks_for = |worker: &HintingWorker, active_at: Instant| {
            !worker.has_stopped || active_at < worker.heard_at + POLLER_LOOK_SPAN
        };
        let is_stranger = |(identity, poller): (&String, &Poller)| {
            poller.active_at.is_some_and(|at| {
                now - at < POLLER_LIFETIME
                    && !self
                        .workers
                        .values()
                        .any(|worker| worker.identity == *identity && speaks_for(worker, at))
            })
        };
        !self.workers.is_empty()
            && self.pollers.as_ref().is_some_and(|pollers| !pollers.iter().any(is_stranger))
    }
}

/// Each accumulator on the queue must be looked at once, since it may have had news untold.
pub struct Doubt {
    pub task_queue: String,
    /// Whether hints can be trusted from now on.
    pub is_covered: bool,
}

#[derive(Default)]
pub struct Coverage {
    queues: HashMap<String, CoveredQueue>,
}

impl Coverage {
    pub fn hear(&mut self, hint: &Hint, now: Instant) {
        if self.queues.len() >= MAX_QUEUES && !self.queues.contains_key(&hint.task_queue) {
            return;
        }
        let queue = self.queues.entry(hint.task_queue.clone()).or_default();
        let known = queue.workers.get(&hint.instance);
        queue.has_lost_hints |= hint.sequence != known.map_or(0, |worker| worker.next_sequence);
        if known.is_some() || queue.workers.len() < MAX_WORKERS {
            let worker = HintingWorker {
                identity: hint.identity.clone(),
                next_sequence: hint.sequence.wrapping_add(1),
                heard_at: now,
                has_stopped: hint.is_last,
            };
            queue.workers.insert(hint.instance.clone(), worker);
        }
    }

    /// The task queues whose pollers to list now.
    pub fn poll_looks(&mut self, now: Instant) -> Vec<String> {
        let mut due = Vec::new();
        for (task_queue, queue) in &mut self.queues {
            if queue.looked_at.is_none_or(|at| now - at >= POLLER_LOOK_INTERVAL) {
                queue.looked_at = Some(now);
                due.push(task_queue.clone());
            }
        }
        due
    }

    /// Each poller with the time of its last poll.
    pub fn see_pollers(&mut self, task_queue: &str, listed: Vec<(String, i64)>, now: Instant) {
        let Some(queue) = self.queues.get_mut(task_queue) else { return };
        let before = queue.pollers.take();
        let poller = |(identity, last_access): (String, i64)| {
            let active_at = match before.as_ref().map(|pollers| pollers.get(&identity)) {
                None => None,
                Some(Some(known)) if known.last_access == last_access => known.active_at,
                Some(_) => Some(now),
            };
            (identity, Poller { last_access, active_at })
        };
        queue.pollers = Some(listed.into_iter().map(poller).collect());
    }

    pub fn poll_doubts(&mut self, now: Instant) -> Vec<Doubt> {
        let mut doubts = Vec::new();
        self.queues.retain(|task_queue, queue| {
            queue.drop_silent_workers(now);
            let is_covered = queue.is_covered(now);
            // While a queue is polled anyway, a loss changes nothing.
            if is_covered != queue.was_covered || (is_covered && queue.has_lost_hints) {
                doubts.push(Doubt { task_queue: task_queue.clone(), is_covered });
            }
            queue.was_covered = is_covered;
            queue.has_lost_hints = false;
            !queue.workers.is_empty()
        });
        doubts
    }

    pub fn covered(&self) -> impl Iterator<Item = &String> {
        self.queues.iter().filter(|(_, queue)| queue.was_covered).map(|(task_queue, _)| task_queue)
    }
}
