//! The lanes that wait for their workflows, and whether that is worth the buffer that they fill.
//!
//! A backlog for more gone workflows than the buffer holds would pay the wait at each filling. But its workflows may
//! be starting from a backlog too, so waits are cut short only once they have been seen to be in vain.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use crate::bridge::core::ids::LaneId;

/// This many in a row show more than a few unknown groups.
const TELLING_STREAK: u32 = 8;
/// What a streak has shown holds for this long after its last lane.
const MEMORY: Duration = Duration::from_secs(10);
/// Thousands of lanes that each tried every few seconds would take all of their neighbours' calls.
const MOST_TRIES_A_SECOND: f64 = 100.0;

#[derive(Default)]
pub struct WaitingRoom {
    pub lanes: BTreeSet<LaneId>,
    /// This replica's part of `max_calls_per_second`.
    call_rate: Option<f64>,
    is_crowded: bool,
    /// Lanes that gave up while it was crowded, since one last found its workflow.
    in_vain: u32,
    last_in_vain_at: Option<Instant>,
}

impl WaitingRoom {
    pub fn set(&mut self, id: LaneId, is_waiting: bool) {
        if is_waiting {
            self.lanes.insert(id);
        } else {
            self.lanes.remove(&id);
        }
    }

    pub fn set_call_rate(&mut self, per_second: f64) {
        self.call_rate = Some(per_second);
    }

    /// Between two tries of one lane, so that all of them take at most a quarter of a limited route's calls.
    pub fn least_pause(&self) -> Duration {
        let tries =
            self.call_rate.map_or(MOST_TRIES_A_SECOND, |rate| (rate / 4.0).clamp(0.001, MOST_TRIES_A_SECOND));
        Duration::from_secs_f64(self.lanes.len() as f64 / tries)
    }

    pub fn note_found(&mut self) {
        self.in_vain = 0;
    }

    pub fn note_given_up(&mut self, now: Instant) {
        if self.is_crowded || self.in_vain >= TELLING_STREAK {
            self.in_vain = self.in_vain.saturating_add(1);
            self.last_in_vain_at = Some(now);
        }
    }

    /// Returns whether to cut the waits short.
    pub fn review(&mut self, is_crowded: bool, now: Instant) -> bool {
        self.is_crowded = is_crowded;
        if self.last_in_vain_at.is_none_or(|at| now - at > MEMORY) {
            self.in_vain = 0;
        }
        is_crowded && self.in_vain >= TELLING_STREAK
    }
}
