//! The time, as the core is given it.

use std::time::Instant;

use crate::telemetry::now_millis;

#[derive(Clone, Copy)]
pub struct Now {
    pub instant: Instant,
    /// Since 1970.
    pub wall_millis: i64,
}

impl Now {
    /// For the driver. The core never asks.
    pub fn read() -> Self {
        Self { instant: Instant::now(), wall_millis: now_millis() }
    }

    /// The wall clock's time at an earlier instant.
    pub fn wall_millis_at(self, earlier: Instant) -> i64 {
        self.wall_millis - (self.instant - earlier).as_millis() as i64
    }
}
