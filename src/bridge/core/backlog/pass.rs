//! One stretch of a partition that is read again, for the workflows whose lanes have room.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::asides::Aside;
use crate::bridge::core::ids::PartitionId;
use crate::bridge::core::offsets::Bookmark;
use crate::wire::WorkflowHash;

/// After this much reading, other groups have their turn.
const TURN: Duration = Duration::from_secs(1);
/// The same for a partition that gives no record at all.
const FIRST_RECORD_WAIT: Duration = Duration::from_secs(5);

/// To read through fewer offsets than this is quicker than to seek.
const LONGEST_STRIDE: i64 = if cfg!(test) { 10 } else { 5000 };

pub struct Pass {
    pub partition: PartitionId,
    pub next: Bookmark,
    /// It never goes past this offset, which the group's consumer has read. That one takes all that follows.
    last: i64,
    /// The workflows that it serves, each from its own offset.
    served: foldhash::HashMap<WorkflowHash, i64>,
    by_offset: BTreeSet<(i64, WorkflowHash)>,
    /// The memory that it may still fill.
    budget: usize,
    ends_at: Instant,
}

impl Pass {
    pub fn new(partition: PartitionId, start: Bookmark, budget: usize, now: Instant) -> Self {
        Self {
            partition,
            next: start,
            last: -1,
            served: Default::default(),
            by_offset: BTreeSet::new(),
            budget,
            ends_at: now + FIRST_RECORD_WAIT,
        }
    }

    pub fn join(&mut self, workflow: WorkflowHash, aside: &Aside) {
        self.last = self.last.max(aside.last);
        self.served.insert(workflow, aside.from.offset);
        self.by_offset.insert((aside.from.offset, workflow));
    }

    pub fn leave(&mut self, workflow: WorkflowHash) {
        if let Some(offset) = self.served.remove(&workflow) {
            self.by_offset.remove(&(offset, workflow));
        }
    }

    pub fn serves(&self, workflow: WorkflowHash, offset: i64) -> bool {
        self.served.get(&workflow).is_some_and(|from| *from <= offset)
    }

    pub fn workflows(&self) -> impl Iterator<Item = WorkflowHash> {
        self.by_offset.iter().map(|(_, workflow)| *workflow)
    }

    /// Moves past a record, and returns its place. None for one outside the stretch.
    pub fn read(&mut self, offset: i64, timestamp: i64, now: Instant) -> Option<Bookmark> {
        self.ends_at = self.ends_at.min(now + TURN);
        if (self.next.offset..=self.last).contains(&offset) {
            return Some(self.next.pass(offset, timestamp));
        }
        self.skip_to(offset);
        None
    }

    pub fn skip_to(&mut self, offset: i64) {
        self.next.skip_to(offset.min(self.last + 1));
    }

    pub fn spend(&mut self, bytes: usize) {
        self.budget = self.budget.saturating_sub(bytes);
    }

    pub fn is_over(&self, now: Instant) -> bool {
        // Where all that remain start much further on, a new pass jumps there.
        let serves_none_here =
            self.by_offset.first().is_none_or(|(from, _)| *from > self.next.offset + LONGEST_STRIDE);
        serves_none_here || self.next.offset > self.last || self.budget == 0 || now >= self.ends_at
    }
}
