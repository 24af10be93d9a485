//! The time, as the cores are given it.

use std::time::{Duration, Instant};

use crate::telemetry::now_millis;

/// How far the clocks of producers, brokers, weir and Temporal may differ, in milliseconds.
pub const CLOCK_SKEW: i64 = 60_000;

#[derive(Clone, Copy)]
pub struct Now {
    pub instant: Instant,
    /// Since 1970.
    pub wall_millis: i64,
}

impl Now {
    /// A core never asks.
    pub fn read() -> Self {
        Self { instant: Instant::now(), wall_millis: now_millis() }
    }

    pub fn since(self, millis: i64) -> Duration {
        Duration::from_millis(self.wall_millis.saturating_sub(millis).max(0) as u64)
    }

    /// The wall clock's time at an earlier instant.
    pub fn wall_millis_at(self, earlier: Instant) -> i64 {
        self.wall_millis - (self.instant - earlier).as_millis() as i64
    }
}
