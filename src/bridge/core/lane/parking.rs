//! When a lane can give all of its records back to Kafka, and how it takes them up again.

use super::Lane;
use super::chunk::{Chunk, ChunkKind};
use super::state::LaneState;
use crate::bridge::core::clock::EarlySend;
use crate::bridge::core::offsets::Partitions;
use crate::wire::Window;

impl Lane {
    pub fn window(&self) -> Window {
        self.progress.window
    }

    pub fn was_parked(&self) -> bool {
        self.was_parked
    }

    /// Whether its offsets and its window are all that must be remembered of it.
    pub fn can_be_parked(&self, partitions: &Partitions) -> bool {
        let Some(head) = self.queue.head() else { return false };
        let is_plain = |(index, chunk): (usize, &Chunk)| {
            let is_of_window = chunk.parts.iter().all(|part| part.partition == head.parts[0].partition);
            let kind_fits = match chunk.kind {
                ChunkKind::Items | ChunkKind::Flush => true,
                ChunkKind::Placeholder => index == 0 && self.window() == Window::Between,
                ChunkKind::Orphans | ChunkKind::Abandoned => false,
            };
            kind_fits
                && (is_of_window || self.window() == Window::Closed)
                && chunk.refusal.is_none()
                && chunk.applied_in.is_none()
                && !self.has_delivered(chunk)
                && partitions.are_in_log(chunk)
        };
        self.state == LaneState::Sending
            && self.failures == 0
            && !self.has_missed_workflow()
            && self.queue.queued().enumerate().all(is_plain)
            && !partitions.has_aside(self.hash())
    }

    /// For each record that the second reader brings. The first of a group that was parked has the window as it was.
    pub fn take_back(&mut self, was_parked: bool, window: Window) {
        self.was_parked |= was_parked;
        if self.progress.window == Window::Closed {
            self.progress.window = window;
        }
    }

    /// Its only record was settled before it was parked.
    pub fn restore_placeholder(&mut self, partitions: &mut Partitions) {
        let placeholder = self.head().placeholder(|_, _| true);
        self.queue.replace_at(0, Vec::from_iter(placeholder), partitions);
    }

    /// Whether more of its head is on its way back from Kafka.
    pub fn awaits_unparking(&self, partitions: &Partitions) -> bool {
        !self.head().is_sealed
            && self.progress.early_send == EarlySend::None
            && partitions.is_unparking(self.hash())
    }
}
