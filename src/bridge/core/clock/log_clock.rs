//! A partition's time: the highest timestamp that was read, and the latest moment at which it had no unread record.
//!
//! An empty poll proves nothing: a broker may be away, or this process frozen. An end that Kafka gave does.

use std::time::{Duration, Instant};

use crate::now::Now;

/// How far a producer's clock may run ahead, and how far on a partition that was lately read to its end.
const LONGEST_LEAD_MS: i64 = 2000;
const LONGEST_LIVE_LEAD_MS: i64 = 30_000;
const LIVE_WITHIN: Duration = Duration::from_secs(5);

pub struct LogClock {
    millis: i64,
    /// An end that was reached, and when Kafka was asked for it.
    reached: Option<(i64, Instant)>,
    /// A later one, which may not be reached yet.
    heard: Option<(i64, Instant)>,
}

impl LogClock {
    pub fn at(millis: i64) -> Self {
        Self { millis, reached: None, heard: None }
    }

    pub fn millis(&self) -> i64 {
        self.millis
    }

    /// Moves past a record, and returns its time. `next` is the offset that reading had reached.
    #[inline]
    pub fn pass(&mut self, timestamp: i64, next: i64, now: Now) -> i64 {
        let usable =
            if timestamp <= now.wall_millis { timestamp } else { self.in_place_of(timestamp, next, now) };
        self.millis = self.millis.max(usable);
        self.millis
    }

    /// A timestamp from the future counts as the real time, or not at all: in a backlog the real time would close
    /// every window.
    #[cold]
    fn in_place_of(&self, timestamp: i64, next: i64, now: Now) -> i64 {
        let is_live = self.ended_before_at(next).is_some_and(|at| now.instant - at < LIVE_WITHIN);
        let longest_lead = if is_live { LONGEST_LIVE_LEAD_MS } else { LONGEST_LEAD_MS };
        if timestamp - now.wall_millis <= longest_lead { now.wall_millis } else { 0 }
    }

    /// The same for a record that is read again, and so cannot be later than the clock.
    pub fn usable_again(&self, timestamp: i64) -> i64 {
        if timestamp <= self.millis.saturating_add(LONGEST_LEAD_MS) { timestamp.min(self.millis) } else { 0 }
    }

    /// The latest time at which the partition is known not to have had this offset.
    pub fn ended_before_at(&self, offset: i64) -> Option<Instant> {
        let mut ends = self.heard.iter().chain(&self.reached);
        ends.find(|(end, _)| *end <= offset).map(|(_, asked_at)| *asked_at)
    }

    /// Whether reading has reached the last end that was heard of, so that another answer could prove more.
    pub fn may_be_idle(&self, next: i64) -> bool {
        self.heard.is_none_or(|(end, _)| end <= next)
    }

    /// An end that is not reached yet is kept: with open transactions, each new one could be out of reach.
    pub fn hear_end(&mut self, end: i64, asked_at: Instant, next: i64) {
        if self.may_be_idle(next) {
            self.reached = self.heard.replace((end, asked_at));
        }
    }
}
