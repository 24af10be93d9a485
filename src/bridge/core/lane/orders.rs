//! What an operator's pause or abandonment does to one lane.

use std::time::Instant;

use super::chunk::{Chunk, ChunkKind, Part};
use super::state::LaneEvent;
use super::{Lane, Presence};
use crate::bridge::core::dispatch::Ends;
use crate::bridge::core::ids::PartitionId;
use crate::bridge::core::offsets::Partitions;

/// The records that one write fetches again, by their items' bytes, unless one chunk is more.
const MOST_BYTES: usize = 1 << 20;
const MOST_RECORDS: usize = 2000;

fn is_below(ends: &Ends, partition: PartitionId, offset: i64) -> bool {
    ends.get(&partition).is_some_and(|end| offset < *end)
}

impl Lane {
    /// A placeholder stands for a settled record, so the chunk after it counts.
    pub fn has_abandoned_head(&self, ends: &Ends) -> bool {
        let first = self.queue.queued().find(|chunk| chunk.kind != ChunkKind::Placeholder);
        first.is_some_and(|chunk| {
            chunk.applied_in.is_none()
                && chunk.parts.iter().any(|part| is_below(ends, part.partition, part.first))
        })
    }

    /// It may have a placeholder.
    pub fn has_no_records(&self) -> bool {
        self.queue.queued().all(|chunk| chunk.kind == ChunkKind::Placeholder)
    }

    pub fn is_delivering(&self) -> bool {
        self.queue.in_flight().is_some_and(|chunk| !chunk.is_given_up() && chunk.refusal.is_none())
    }

    /// `is_alone` says that its neighbours go on.
    pub fn set_paused(&mut self, is_alone: bool, is_paused: bool) {
        self.is_paused_alone = is_alone;
        // A pause does not use up the wait for a missing workflow.
        if let (Presence::Missing(absence), true) = (&mut self.presence, is_paused) {
            absence.note_outage();
        }
    }

    /// A call that may yet land keeps its pause.
    pub fn end_backoff(&mut self, now: Instant) {
        if !self.state.needs_lookup() {
            self.not_before = self.not_before.min(now);
        }
    }

    /// For a head that the history is known to lack. Returns whether it is then a chunk for the dead letters.
    pub fn abandon(&mut self, ends: &Ends, partitions: &mut Partitions) -> bool {
        let head = self.head();
        let is_whole =
            |chunk: &Chunk| chunk.parts.iter().all(|part| is_below(ends, part.partition, part.last));
        if head.kind == ChunkKind::Abandoned {
            return true;
        } else if head.kind == ChunkKind::Placeholder || !is_whole(head) {
            let pieces = [true, false].map(|is_given_up| {
                head.select(|_, id, offset| is_below(ends, id, offset) == is_given_up)
                    .filter(|_| head.kind != ChunkKind::Placeholder)
            });
            self.queue.replace_at(0, pieces.into_iter().flatten().collect(), partitions);
            self.on(LaneEvent::HeadChanged);
            return false;
        }
        // Only the head's partitions are known not to need a lookup.
        let is_checked = |part: &Part| head.touches(&[part.partition]);
        let (mut bytes, mut records) = (0, 0);
        let goes_along = |chunk: &&Chunk| {
            (bytes, records) = (bytes + chunk.bytes(), records + chunk.len());
            let is_alike = chunk.case == head.case && chunk.kind == head.kind && chunk.applied_in.is_none();
            bytes <= MOST_BYTES
                && records <= MOST_RECORDS
                && is_alike
                && is_whole(chunk)
                && chunk.parts.iter().all(is_checked)
        };
        let count = self.queue.queued().take_while(goes_along).count().max(1);
        self.queue.join(count, Chunk::abandoned, partitions);
        self.on(LaneEvent::HeadChanged);
        true
    }
}
