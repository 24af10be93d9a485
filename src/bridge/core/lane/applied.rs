//! A call that a run has taken and not yet dealt with: an update before its reply, or a standalone activity before its end.
//!
//! The lane keeps the last record of each of the call's partitions at its head, and sends nothing else meanwhile.

use std::time::Instant;

use super::Lane;
use super::chunk::{Chunk, ChunkKind};
use super::guard::Credit;
use super::state::LaneEvent;
use crate::bridge::core::clock::{EarlySend, Ending};
use crate::bridge::core::ids::PartitionId;
use crate::bridge::core::offsets::Partitions;
use crate::wire::Window;

/// A batch that duplicates keep small is cut once its records have this many bytes.
const MOST_GATHERED_BYTES: usize = 2 << 20;

fn applied(chunk: &Chunk, run_id: &str) -> Vec<Chunk> {
    chunk.parts.iter().filter_map(|part| chunk.applied((part.partition, part.last), run_id)).collect()
}

impl Lane {
    fn call(&self) -> &Chunk {
        self.queue.in_flight().expect("only a delivery is applied")
    }

    pub fn handle_applied(
        &mut self,
        fresh_credit: Option<Credit>,
        run_id: &str,
        partitions: &mut Partitions,
    ) {
        self.spend(fresh_credit);
        self.progress.window = Window::Closed;
        self.queue.replace_call(applied(self.call(), run_id), partitions);
        self.forget_head();
    }

    /// Whether the chunk after the open call's can join it, where that is too little for a batch.
    pub fn can_gather(&self) -> bool {
        let is_plain = |chunk: &Chunk| {
            chunk.kind == ChunkKind::Items
                && !chunk.is_half
                && chunk.refusal.is_none()
                && chunk.applied_in.is_none()
        };
        self.ending.close.is_none()
            && matches!(self.ending.window, Window::Open { .. })
            && self
                .queue
                .in_flight()
                .is_some_and(|chunk| is_plain(chunk) && chunk.bytes() < MOST_GATHERED_BYTES)
            && self.queue.head().is_some_and(is_plain)
    }

    /// The call's records are too few for a batch. Returns whether more are there to try with at once.
    pub fn handle_too_few(&mut self, partitions: &mut Partitions) -> bool {
        // A handover may have taken some of them meanwhile.
        let can_gather = self.can_gather() && !partitions.has_given_up_part_of(self.call());
        self.queue.undo_call(partitions);
        if can_gather {
            self.queue.join(2, Chunk::joined, partitions);
        }
        self.on(LaneEvent::HeadChanged);
        self.queue.second().is_some()
    }

    /// The call's first `records` are in that run of the activity. With none they needed no call.
    pub fn handle_batched(
        &mut self,
        records: usize,
        run_id: Option<&str>,
        now: Instant,
        partitions: &mut Partitions,
    ) {
        let mut pieces = self.call().split(records);
        let batch = pieces.remove(0);
        if !pieces.is_empty() {
            self.ending = Ending {
                close: None,
                window: self.ending.window_within(self.progress.window, batch.first_clock()),
            };
        }
        self.take_ending(now, partitions);
        let kept = match run_id {
            Some(run_id) => applied(&batch, run_id),
            None => Vec::from_iter(batch.placeholder(|_, _| self.progress.window == Window::Between)),
        };
        self.queue.replace_call(kept.into_iter().chain(pieces).collect(), partitions);
        self.forget_head();
        (self.not_before, self.progress.early_send, self.was_parked) = (now, EarlySend::None, false);
    }

    /// A handover may have taken the record meanwhile.
    pub fn handle_replied(
        &mut self,
        record: (PartitionId, i64),
        not_before: Instant,
        partitions: &mut Partitions,
    ) {
        if let Some(head) =
            self.queue.head().filter(|head| head.applied_in.is_some() && head.offsets().eq([record]))
        {
            let is_last = self.queue.second().is_none_or(|next| next.applied_in.is_none());
            let placeholder = head.placeholder(|_, _| is_last && self.progress.window == Window::Between);
            self.queue.replace_at(0, Vec::from_iter(placeholder), partitions);
            self.forget_head();
        }
        self.not_before = not_before;
    }
}
