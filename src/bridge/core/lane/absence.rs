//! What a lane knows while its workflow has no open run, and how long its signals wait for one.
//!
//! A record waits until the workflow has been missed for all of `wait`, and until it is that old itself. So a
//! workflow's backlog pays the wait once, and an outage of Temporal does not use it up.

use std::time::{Duration, Instant};

use super::chunk::{Chunk, ChunkKind, Part};
use super::queue::Queue;
use crate::bridge::core::offsets::Partitions;
use crate::bridge::core::settings::Settings;
use crate::config::{GiveUp, MissingWorkflow};
use crate::now::Now;

const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// What goes to the dead-letter topic in one write, unless one chunk is more.
const MOST_ORPHAN_BYTES: usize = 1 << 20;

#[derive(Clone, Copy)]
pub struct Absence {
    /// When the first and the latest call began that found no run.
    first_missed_at: Instant,
    last_missed_at: Instant,
    /// Only the records' own age counts.
    is_cut_short: bool,
    /// Since the latest of those calls, Temporal has been away for its starter too.
    has_seen_outage: bool,
}

/// When a record that is read now is `wait` old. One with no usable timestamp is new.
pub fn old_at(timestamp: i64, wait: Duration, now: Now) -> Instant {
    let age = if timestamp > 0 { now.wall_millis.saturating_sub(timestamp).max(0) } else { 0 };
    now.instant + wait.saturating_sub(Duration::from_millis(age as u64))
}

/// The index of a start that may go before the signals at the head: none of them is from its own partition.
pub fn overtaker(queue: &Queue, settings: &Settings) -> Option<usize> {
    let is_signal = |chunk: &Chunk| settings.policy_of(chunk).missing_workflow.is_some();
    queue.head().filter(|head| is_signal(head))?;
    let mut passed = Vec::new();
    queue.queued().position(|chunk| {
        let can_go = !is_signal(chunk) && !chunk.touches(&passed);
        for part in &chunk.parts {
            if !passed.contains(&part.partition) {
                passed.push(part.partition);
            }
        }
        can_go
    })
}

impl Absence {
    pub fn new(missed_at: Instant) -> Self {
        Self {
            first_missed_at: missed_at,
            last_missed_at: missed_at,
            is_cut_short: false,
            has_seen_outage: false,
        }
    }

    pub fn note_missed(&mut self, at: Instant) {
        if std::mem::take(&mut self.has_seen_outage) {
            self.first_missed_at += at - self.last_missed_at;
        }
        self.last_missed_at = at;
    }

    pub fn note_outage(&mut self) {
        self.has_seen_outage = true;
    }

    pub fn cut_short(&mut self) {
        self.is_cut_short = true;
    }

    fn deadline(&self, chunk: &Chunk, wait: Duration) -> Instant {
        if self.is_cut_short { chunk.old_at } else { chunk.old_at.max(self.first_missed_at + wait) }
    }

    /// None unless a call has found no run since the chunk's wait ended.
    fn fate_of(&self, chunk: &Chunk, settings: &Settings) -> Option<GiveUp> {
        let MissingWorkflow { wait, then } = settings.policy_of(chunk).missing_workflow?;
        (self.last_missed_at >= self.deadline(chunk, wait.0)).then_some(then)
    }

    /// Where the head's wait is over: drops it and returns its records' count, or makes it orphans and returns 0.
    pub fn give_up(
        &self,
        queue: &mut Queue,
        settings: &Settings,
        partitions: &mut Partitions,
    ) -> Option<usize> {
        let head = queue.head().filter(|head| !head.is_given_up())?;
        if self.fate_of(head, settings)? == GiveUp::Skip {
            let skipped = head.len();
            queue.replace_at(0, Vec::new(), partitions);
            return Some(skipped);
        }
        // Only the head's partitions are known not to need a lookup.
        let is_checked = |part: &Part| head.touches(&[part.partition]);
        let mut bytes = 0;
        let goes_along = |chunk: &&Chunk| {
            bytes += chunk.footprint();
            bytes <= MOST_ORPHAN_BYTES
                && chunk.kind != ChunkKind::Abandoned
                && self.fate_of(chunk, settings) == Some(GiveUp::DeadLetter)
                && chunk.parts.iter().all(is_checked)
        };
        let count = queue.queued().take_while(goes_along).count().max(1);
        queue.join(count, Chunk::orphans, partitions);
        Some(0)
    }

    /// The pauses double. None is under `least_pause`, but the last.
    pub fn next_try(&self, chunk: &Chunk, wait: Duration, least_pause: Duration, now: Instant) -> Instant {
        let pause = (now - self.first_missed_at).clamp(SHORTEST_PAUSE, LONGEST_PAUSE.max(wait / 12));
        let pause = pause.max(least_pause);
        (now + pause).min(self.deadline(chunk, wait))
    }
}
