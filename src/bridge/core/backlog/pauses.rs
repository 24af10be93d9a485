//! Which partitions to pause, while the buffer is full or their starts wait for slots.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use crate::bridge::core::dispatch::Lanes;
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
    /// Those whose starts have their part of the buffer, and wait for slots.
    long_queues: BTreeSet<PartitionId>,
}

impl Pauses {
    pub fn is_paused(&self, id: PartitionId) -> bool {
        self.are_all_paused || self.crowding == Some(id) || self.has_long_queue(id)
    }

    pub fn has_long_queue(&self, id: PartitionId) -> bool {
        self.long_queues.contains(&id)
    }

    /// Starts that wait for slots get half of the room that all else leaves, in equal parts, so that every partition is
    /// read. One whose running workflows are still to be found goes first, since it keeps its slots until then.
    pub fn review_queues(&mut self, lanes: &Lanes, partitions: &Partitions, capacity: usize) {
        // What a lane keeps where the rest of its records are set aside.
        let kept = |id| lanes[id].footprint() + lanes[id].queue.bytes.min(2 * lanes[id].head().footprint());
        let with_bytes = |id| (id, lanes.slot_line(id).map(kept).sum());
        let lines: Vec<(PartitionId, usize)> =
            lanes.partitions_with_slot_lines().into_iter().map(with_bytes).collect();
        let waiting: usize = lines.iter().map(|(_, bytes)| bytes).sum();
        let room = (capacity + waiting).saturating_sub(partitions.used_bytes());
        let is_any_recovering = partitions.iter().any(|(_, state)| state.slots.inherited.is_some());
        let is_long = |(id, bytes): &(PartitionId, usize)| {
            let part = room / if self.has_long_queue(*id) { 4 } else { 2 } / partitions.len();
            (is_any_recovering || *bytes > part) && partitions[*id].slots.inherited.is_none()
        };
        self.long_queues = lines.into_iter().filter(is_long).map(|(id, _)| id).collect();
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

    /// `is_saturated` says that Temporal, rather than a rate or a hold, is what lanes wait for. `is_held` stops reading
    /// as a full buffer does.
    pub fn review(
        &mut self,
        partitions: &Partitions,
        capacity: usize,
        (is_saturated, is_held): (bool, bool),
        now: Instant,
    ) {
        let used = partitions.used_bytes();
        self.are_all_paused = if self.are_all_paused {
            is_held || used >= capacity / 16 * 15
        } else {
            (is_held || used >= capacity) && self.full_since.is_some_and(|since| now - since >= PAUSE_AFTER)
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
