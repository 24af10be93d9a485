//! Which partitions to pause while the buffer is full.

use std::time::{Duration, Instant};

use crate::bridge::core::ids::PartitionId;
use crate::bridge::core::offsets::Partitions;

/// Pausing throws librdkafka's prefetched records away, so a full buffer is first given this long to make room.
const PAUSE_AFTER: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Pauses {
    full_since: Option<Instant>,
    are_all_paused: bool,
    /// The partition that is paused for holding most of the buffer.
    crowding: Option<PartitionId>,
}

impl Pauses {
    pub fn is_paused(&self, id: PartitionId) -> bool {
        self.are_all_paused || self.crowding == Some(id)
    }

    pub fn is_any_paused(&self) -> bool {
        self.are_all_paused || self.crowding.is_some()
    }

    /// With every partition paused, polling goes on: it keeps this member in the group.
    #[inline]
    pub fn may_poll(&mut self, is_full: bool, now: Instant) -> bool {
        if !is_full {
            self.full_since = None;
        } else if !self.are_all_paused {
            self.full_since.get_or_insert(now);
            return false;
        }
        true
    }

    /// `is_saturated` says that Temporal, rather than a rate or a hold, is what lanes wait for.
    pub fn review(&mut self, partitions: &Partitions, capacity: usize, is_saturated: bool, now: Instant) {
        let used = partitions.used_bytes();
        self.are_all_paused = if self.are_all_paused {
            used >= capacity / 16 * 15
        } else {
            used >= capacity && self.full_since.is_some_and(|since| now - since >= PAUSE_AFTER)
        };
        // Where Temporal is the bottleneck every partition waits, and one with a mere majority is not to blame.
        let tenths = if is_saturated { 9 } else { 6 };
        let most = partitions.iter().map(|(_, state)| state.bytes).sum::<usize>() / 10 * tenths;
        let largest = partitions.iter().find(|(_, state)| state.bytes > most).map(|(id, _)| id);
        let stays = largest == self.crowding && used > capacity / 4 * 3;
        let begins = used > capacity / 8 * 7 && partitions.iter().count() > 1;
        self.crowding = if stays || begins { largest } else { None };
    }
}
