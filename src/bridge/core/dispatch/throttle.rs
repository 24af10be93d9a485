//! How many calls a route has open. The limit grows while Temporal answers, and halves when it does not.

use std::time::{Duration, Instant};

use crate::temporal::backoff;
use crate::wire::MAX_ITEM_BYTES;

const FIRST_LIMIT: f64 = 8.0;
/// Each signal in flight exists twice more outside the buffer, as a request and as its encoding.
const MAX_BYTES_IN_FLIGHT: usize = 4 << 20;
/// Calls that fail together are one piece of news.
const CUT_PAUSE: Duration = Duration::from_millis(250);
/// Short, since a few failing lanes on a quiet route look like an outage too.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
const OUTAGE_FAILURES: u32 = 3;
/// Longer than a lane's backoff and its call's timeout.
const OUTAGE_MEMORY: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Throttle {
    limit: f64,
    max: f64,
    calls: usize,
    bytes: usize,
    cut_at: Option<Instant>,
    failures_in_a_row: u32,
    pub paused_until: Option<Instant>,
}

/// One item for external storage would stop all other calls while it is uploaded. The buffer bounds those.
fn counted(bytes: usize) -> usize {
    if bytes > MAX_ITEM_BYTES { 0 } else { bytes }
}

impl Throttle {
    pub fn new(max: u32) -> Self {
        let max = f64::from(max);
        Self { limit: FIRST_LIMIT.min(max), max, ..Self::default() }
    }

    pub fn limit(&self) -> usize {
        self.limit as usize
    }

    /// Whether calls have lately failed one after another, with none between that succeeded.
    pub fn is_failing(&self, now: Instant) -> bool {
        self.failures_in_a_row >= OUTAGE_FAILURES && self.cut_at.is_some_and(|at| now - at < OUTAGE_MEMORY)
    }

    pub fn handle_time(&mut self, now: Instant) {
        self.paused_until.take_if(|until| *until <= now);
    }

    pub fn has_room(&self) -> bool {
        self.calls < self.limit() && self.bytes < MAX_BYTES_IN_FLIGHT && self.paused_until.is_none()
    }

    pub fn begin(&mut self, bytes: usize) {
        self.calls += 1;
        self.bytes += counted(bytes);
    }

    pub fn end(&mut self, bytes: usize) {
        self.calls -= 1;
        self.bytes -= counted(bytes);
    }

    pub fn succeeded(&mut self, now: Instant) {
        let recently_cut = self.cut_at.is_some_and(|at| now - at < Duration::from_secs(10));
        self.limit = (self.limit + if recently_cut { 1.0 / self.limit } else { 1.0 }).min(self.max);
        self.failures_in_a_row = 0;
        self.paused_until = None;
    }

    pub fn overloaded(&mut self, now: Instant, random: &mut fastrand::Rng) {
        if self.cut_at.is_none_or(|at| now - at >= CUT_PAUSE) {
            self.limit = (self.limit / 2.0).max(1.0);
            self.cut_at = Some(now);
        }
        self.failures_in_a_row = self.failures_in_a_row.saturating_add(1);
        if let Some(excess) = self.failures_in_a_row.checked_sub(OUTAGE_FAILURES) {
            self.paused_until = Some(now + backoff(excess, LONGEST_PAUSE, random));
        }
    }
}
