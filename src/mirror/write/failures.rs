//! Tells shards that keep failing from those that had to start again once, as after a broker's crash or a rebalance.
//!
//! A shard that cannot write its events still opens well between its failures, so opening proves nothing.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::kafka::{in_words, needs_mending};
use crate::telemetry::lock;
use crate::telemetry::problems::{Component, GRACE};

const CAUSE: &str = "checkpoints";
/// Longer than a write takes to time out.
const QUIET: Duration = Duration::from_secs(60);

struct FailureStreak {
    first_at: Instant,
    last_at: Instant,
    /// Whether a transaction with events was among those that failed.
    of_events: bool,
}

pub struct Failures {
    component: Component,
    /// By partition of the checkpoint topic.
    streaks: Mutex<HashMap<i32, FailureStreak>>,
}

impl Failures {
    pub fn new(component: Component) -> Self {
        Self { component, streaks: Mutex::default() }
    }

    pub fn add(&self, shard: i32, error: &anyhow::Error, of_events: bool) {
        let (mut streaks, now) = (lock(&self.streaks), Instant::now());
        let streak = streaks.entry(shard).or_insert(FailureStreak { first_at: now, last_at: now, of_events });
        streak.last_at = now;
        streak.of_events |= of_events;
        if needs_mending(error) || now - streak.first_at >= GRACE {
            self.component.report(CAUSE, in_words(error));
        } else if streak.first_at == now {
            self.component.warn(CAUSE, in_words(error));
        }
    }

    pub fn note_commit(&self, shard: i32, had_events: bool) {
        self.end_where(|known, streak| known == shard && (had_events || !streak.of_events));
    }

    pub fn end_quiet_ones(&self) {
        self.end_where(|_, streak| streak.last_at.elapsed() > QUIET);
    }

    fn end_where(&self, is_over: impl Fn(i32, &FailureStreak) -> bool) {
        let mut streaks = lock(&self.streaks);
        streaks.retain(|shard, streak| !is_over(*shard, streak));
        // The writer from before a reload may have reported it.
        if streaks.is_empty() {
            self.component.clear(CAUSE);
        }
    }
}
