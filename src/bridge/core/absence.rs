//! What a lane knows while its workflow has no open run, and how long its signals wait for one.
//!
//! A record waits until the workflow has been missed for all of `wait`, and until it is that old itself. So a
//! workflow's backlog pays the wait once, and an outage of Temporal does not use it up.

use std::time::{Duration, Instant};

use super::now::Now;
use super::parcel::Parcel;

const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// Thousands of lanes that each tried every few seconds would take all of their neighbours' calls.
const PAUSE_FOR_EACH_WAITING: Duration = Duration::from_millis(10);

pub struct Absence {
    /// When the first and the latest call began that found no run.
    first_missed_at: Instant,
    last_missed_at: Instant,
    /// Only the records' own age counts.
    is_cut_short: bool,
}

/// When a record that is read now is `wait` old. One with no usable timestamp is new.
pub fn old_at(timestamp: i64, wait: Duration, now: Now) -> Instant {
    let age = if timestamp > 0 { now.wall_millis.saturating_sub(timestamp).max(0) } else { 0 };
    now.instant + wait.saturating_sub(Duration::from_millis(age as u64))
}

impl Absence {
    pub fn new(missed_at: Instant) -> Self {
        Self { first_missed_at: missed_at, last_missed_at: missed_at, is_cut_short: false }
    }

    pub fn note_missed(&mut self, at: Instant) {
        self.last_missed_at = at;
    }

    pub fn cut_short(&mut self) {
        self.is_cut_short = true;
    }

    fn deadline(&self, parcel: &Parcel, wait: Duration) -> Instant {
        if self.is_cut_short { parcel.old_at() } else { parcel.old_at().max(self.first_missed_at + wait) }
    }

    /// Whether a call has found no run since the parcel's wait ended.
    pub fn has_outlasted(&self, parcel: &Parcel, wait: Duration) -> bool {
        self.last_missed_at >= self.deadline(parcel, wait)
    }

    /// The pauses double. `waiting` is how many of the route's lanes wait.
    pub fn next_try(&self, parcel: &Parcel, wait: Duration, waiting: usize, now: Instant) -> Instant {
        let pause = (now - self.first_missed_at).clamp(SHORTEST_PAUSE, LONGEST_PAUSE.max(wait / 12));
        let pause = pause.max(PAUSE_FOR_EACH_WAITING * waiting as u32);
        (now + pause).min(self.deadline(parcel, wait))
    }
}
