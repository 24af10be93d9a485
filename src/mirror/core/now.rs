//! The time, as the mirror's core is given it.

use std::time::{Duration, Instant};

use crate::telemetry::now_millis;

#[derive(Clone, Copy)]
pub struct Now {
    pub instant: Instant,
    /// Since 1970.
    pub millis: i64,
}

impl Now {
    pub fn read() -> Self {
        Self { instant: Instant::now(), millis: now_millis() }
    }

    pub fn since(self, millis: i64) -> Duration {
        Duration::from_millis(self.millis.saturating_sub(millis).max(0) as u64)
    }
}
