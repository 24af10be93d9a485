//! What a replica knows of each of its partitions, and the memory that undelivered records hold.

use std::collections::BTreeSet;
use std::ops::{Index, IndexMut};
use std::time::{Duration, Instant};

use super::grant::Grant;
use super::metadata::Committed;
use super::refused::RefusedOffsets;
use super::resume::ResumePoint;
use super::watermark::Watermark;
use crate::bridge::core::backlog::{Aside, Asides};
use crate::bridge::core::clock::{LogClock, ReadTimes};
use crate::bridge::core::ids::{LaneId, PartitionId};
use crate::bridge::core::lane::Chunk;
use crate::bridge::core::running::Slots;
use crate::now::Now;
use crate::wire::{QueueCounts, WorkflowHash};

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Reading,
    /// On its way to another owner: what is read goes out without lingering.
    Draining,
    /// Nothing more is sent. What is left stays uncommitted.
    Abandoned,
}

#[derive(Clone, Copy, PartialEq)]
pub enum LogFate {
    Whole,
    /// Its topic was deleted, so nothing more will come.
    Deleted,
    CutAt(i64),
}

impl LogFate {
    /// No next owner will find the records from this offset on.
    pub fn lost_from(self) -> Option<i64> {
        match self {
            Self::Whole => None,
            Self::Deleted => Some(0),
            Self::CutAt(offset) => Some(offset),
        }
    }
}

pub struct PartitionState {
    pub resume: ResumePoint,
    pub phase: Phase,
    pub watermark: Watermark,
    pub clock: LogClock,
    pub read_times: ReadTimes,
    pub refused: RefusedOffsets,
    pub grant: Grant,
    pub slots: Slots,
    /// As they were last counted.
    pub queue: QueueCounts,
    pub committed: Committed,
    /// The log's first offset and its end, as Kafka last gave them.
    pub low: i64,
    pub high: i64,
    /// The bytes of undelivered items.
    pub bytes: usize,
    pub fate: LogFate,
}

impl PartitionState {
    pub fn new(mut resume: ResumePoint, pause: Duration, now: Instant) -> Self {
        Self {
            phase: Phase::Reading,
            watermark: Watermark::new(&resume, now),
            clock: LogClock::at(resume.fetch_from.clock),
            read_times: ReadTimes::new(&resume),
            refused: RefusedOffsets::new(std::mem::take(&mut resume.dead_letters)),
            grant: Grant::new(&resume, pause, now),
            slots: Slots::new(resume.slots),
            queue: QueueCounts::default(),
            committed: Committed::new(&resume),
            low: 0,
            high: 0,
            bytes: 0,
            fate: LogFate::Whole,
            resume,
        }
    }

    /// The offset after the last that was read.
    pub fn next(&self) -> i64 {
        self.watermark.next()
    }

    /// Moves past a record, and returns its time on the log's clock.
    #[inline]
    pub fn read(&mut self, offset: i64, timestamp: i64, now: Now) -> i64 {
        let time = self.clock.pass(timestamp, self.next(), now);
        self.watermark.advance(offset + 1);
        time
    }

    pub fn read_to_end_at(&self) -> Option<Instant> {
        self.clock.ended_before_at(self.next())
    }

    pub fn has_unread(&self) -> bool {
        self.next() < self.high
    }

    pub fn asides(&self) -> &Asides {
        &self.watermark.asides
    }

    /// Takes in what was learnt after it was adopted. The last owner read nothing from `proven_end` on.
    pub fn refine_resume(&mut self, topic_id: &str, proven_end: Option<i64>) {
        self.resume.suspect_until = self.resume.suspect_until.min(proven_end.unwrap_or(i64::MAX));
        if let Some(end) = proven_end.map(|end| end.max(self.next()))
            && !self.resume.earlier.from(end).is_empty()
        {
            self.resume.earlier.cut(end);
            self.committed.has_stale_stretches = true;
            self.grant.give_back_from(end);
        }
        if self.resume.log.topic_id.is_empty() {
            self.resume.log.topic_id = topic_id.into();
        }
    }
}

/// To index it asserts that the partition is there, as it is for every record in a lane.
#[derive(Default)]
pub struct Partitions {
    by_id: foldhash::HashMap<PartitionId, PartitionState>,
    used_bytes: usize,
    /// Every partition that has a workflow aside is among these, so that a lane need not look at thousands.
    with_asides: BTreeSet<PartitionId>,
}

impl Partitions {
    pub fn insert(&mut self, id: PartitionId, state: PartitionState) {
        self.with_asides.extend((!state.asides().is_empty()).then_some(id));
        self.by_id.insert(id, state);
    }

    pub fn remove(&mut self, ids: &[PartitionId]) {
        for id in ids {
            self.by_id.remove(id);
            self.with_asides.remove(id);
        }
    }

    pub fn len(&self) -> usize {
        self.by_id.len()
    }

    #[inline]
    pub fn get(&self, id: PartitionId) -> Option<&PartitionState> {
        self.by_id.get(&id)
    }

    #[inline]
    pub fn get_mut(&mut self, id: PartitionId) -> Option<&mut PartitionState> {
        self.by_id.get_mut(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (PartitionId, &PartitionState)> {
        self.by_id.iter().map(|(id, state)| (*id, state))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut PartitionState> {
        self.by_id.values_mut()
    }

    /// The partitions that a chunk's records are from.
    pub fn of<'a>(&'a self, chunk: &'a Chunk) -> impl Iterator<Item = &'a PartitionState> {
        chunk.parts.iter().map(|part| &self[part.partition])
    }

    /// Whether Kafka could give a chunk's records again.
    pub fn are_in_log(&self, chunk: &Chunk) -> bool {
        chunk
            .parts
            .iter()
            .all(|part| part.first >= self[part.partition].low && self[part.partition].fate == LogFate::Whole)
    }

    pub fn set_phase(&mut self, ids: &[PartitionId], phase: Phase) {
        for id in ids {
            self.by_id.entry(*id).and_modify(|state| state.phase = phase);
        }
    }

    /// Whether nothing more of this partition may be sent.
    pub fn is_given_up(&self, id: PartitionId) -> bool {
        self.get(id).is_none_or(|state| state.phase == Phase::Abandoned)
    }

    pub fn has_given_up_part_of(&self, chunk: &Chunk) -> bool {
        chunk.parts.iter().any(|part| self.is_given_up(part.partition))
    }

    pub fn set_aside(&mut self, chunk: &Chunk, workflow: WorkflowHash, lane: LaneId) {
        for part in &chunk.parts {
            let aside = Aside {
                lane: Some(lane),
                records: chunk.records_of(part.partition),
                ..Aside::new(part.start(), part.last, chunk.opened_at..chunk.last_read_at())
            };
            self.add_aside(part.partition, workflow, aside);
        }
    }

    pub fn add_aside(&mut self, id: PartitionId, workflow: WorkflowHash, aside: Aside) {
        self[id].watermark.asides.add(workflow, aside);
        self.with_asides.insert(id);
    }

    /// Returns whether any still has one.
    pub fn review_asides(&mut self) -> bool {
        self.with_asides.retain(|id| !self.by_id[id].asides().is_empty());
        !self.with_asides.is_empty()
    }

    /// Those that may have a workflow aside.
    pub fn with_asides(&self) -> impl Iterator<Item = (PartitionId, &PartitionState)> {
        self.with_asides.iter().map(|id| (*id, &self[*id]))
    }

    /// Whether the workflow is aside in a partition that is still this replica's.
    pub fn has_aside(&self, workflow: WorkflowHash) -> bool {
        self.asides_of(workflow).next().is_some()
    }

    /// Whether records that it had parked are still on their way back.
    pub fn is_unparking(&self, workflow: WorkflowHash) -> bool {
        self.asides_of(workflow).any(|(state, aside)| aside.is_unparking() && state.fate == LogFate::Whole)
    }

    fn asides_of(&self, workflow: WorkflowHash) -> impl Iterator<Item = (&PartitionState, &Aside)> {
        let kept = self.with_asides().filter(|(_, state)| state.phase != Phase::Abandoned);
        kept.filter_map(move |(_, state)| Some((state, state.asides().get(workflow)?)))
    }

    /// The workflows that are behind their neighbours, for a walk over many lanes.
    pub fn aside_workflows(&self) -> foldhash::HashSet<WorkflowHash> {
        let kept = self.by_id.values().filter(|state| state.phase != Phase::Abandoned);
        kept.flat_map(|state| state.asides().behind()).map(|(workflow, _)| workflow).collect()
    }

    pub fn aside_count(&self) -> usize {
        self.with_asides().map(|(_, state)| state.asides().behind().count()).sum()
    }

    pub fn used_bytes(&self) -> usize {
        self.used_bytes
    }

    #[inline]
    pub fn charge(&mut self, bytes: usize) {
        self.used_bytes += bytes;
    }

    pub fn refund(&mut self, bytes: usize) {
        self.used_bytes -= bytes;
    }

    /// Keeps the watermarks below a chunk's records.
    pub fn open(&mut self, chunk: &Chunk, workflow: WorkflowHash) {
        for part in &chunk.parts {
            let state = &mut self[part.partition];
            state.watermark.open(part.start(), Some(workflow), chunk.opened_at);
            state.bytes += part.bytes;
        }
    }

    pub fn close(&mut self, chunk: &Chunk, workflow: WorkflowHash) {
        for part in &chunk.parts {
            let state = &mut self[part.partition];
            state.watermark.close(part.first, Some(workflow));
            state.bytes -= part.bytes;
        }
    }
}

impl Index<PartitionId> for Partitions {
    type Output = PartitionState;

    #[inline]
    fn index(&self, id: PartitionId) -> &PartitionState {
        self.get(id).expect("the partition is this replica's")
    }
}

impl IndexMut<PartitionId> for Partitions {
    #[inline]
    fn index_mut(&mut self, id: PartitionId) -> &mut PartitionState {
        self.get_mut(id).expect("the partition is this replica's")
    }
}
