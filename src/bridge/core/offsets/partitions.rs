//! What a replica knows of each of its partitions, and the memory that undelivered records hold.

use std::collections::BTreeSet;
use std::ops::{Index, IndexMut};
use std::time::{Duration, Instant};

use super::bookmark::Bookmark;
use super::claim::Claim;
use super::grant::Grant;
use super::metadata::Committed;
use super::refused::RefusedOffsets;
use super::watermark::Watermark;
use crate::bridge::core::backlog::Asides;
use crate::bridge::core::clock::LogClock;
use crate::bridge::core::ids::{LaneId, Slot};
use crate::bridge::core::lane::Parcel;
use crate::now::Now;
use crate::wire::WorkflowHash;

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

pub struct Ledger {
    pub claim: Claim,
    pub phase: Phase,
    pub watermark: Watermark,
    pub clock: LogClock,
    pub refused: RefusedOffsets,
    pub grant: Grant,
    pub committed: Committed,
    /// The log's first offset, as Kafka last gave it.
    pub low: i64,
    /// The bytes of undelivered items.
    pub bytes: usize,
    pub fate: LogFate,
}

impl Ledger {
    pub fn new(mut claim: Claim, pause: Duration, now: Instant) -> Self {
        Self {
            phase: Phase::Reading,
            watermark: Watermark::new(&claim, now),
            clock: LogClock::at(claim.fetch_from.clock),
            refused: RefusedOffsets::new(std::mem::take(&mut claim.dead_letters)),
            grant: Grant::new(&claim, pause, now),
            committed: Committed::new(&claim),
            low: 0,
            bytes: 0,
            fate: LogFate::Whole,
            claim,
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

    pub fn asides(&self) -> &Asides {
        &self.watermark.asides
    }

    /// Takes in what was learnt after the claim. The last owner read nothing from `proven_end` on.
    pub fn refine_claim(&mut self, topic_id: &str, proven_end: Option<i64>) {
        self.claim.suspect_until = self.claim.suspect_until.min(proven_end.unwrap_or(i64::MAX));
        if let Some(end) = proven_end.map(|end| end.max(self.next()))
            && !self.claim.earlier.from(end).is_empty()
        {
            self.claim.earlier.cut(end);
            self.committed.has_stale_stretches = true;
            self.grant.give_back_from(end);
        }
        if self.claim.log.topic_id.is_empty() {
            self.claim.log.topic_id = topic_id.into();
        }
    }
}

/// To index it asserts that the partition is there, as it is for every record in a lane.
#[derive(Default)]
pub struct Ledgers {
    by_slot: foldhash::HashMap<Slot, Ledger>,
    used_bytes: usize,
    /// Every partition that has a workflow aside is among these, so that a lane need not look at thousands.
    with_asides: BTreeSet<Slot>,
}

impl Ledgers {
    pub fn insert(&mut self, slot: Slot, ledger: Ledger) {
        self.with_asides.extend((!ledger.asides().is_empty()).then_some(slot));
        self.by_slot.insert(slot, ledger);
    }

    pub fn remove(&mut self, slots: &[Slot]) {
        for slot in slots {
            self.by_slot.remove(slot);
            self.with_asides.remove(slot);
        }
    }

    pub fn len(&self) -> usize {
        self.by_slot.len()
    }

    #[inline]
    pub fn get(&self, slot: Slot) -> Option<&Ledger> {
        self.by_slot.get(&slot)
    }

    #[inline]
    pub fn get_mut(&mut self, slot: Slot) -> Option<&mut Ledger> {
        self.by_slot.get_mut(&slot)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Slot, &Ledger)> {
        self.by_slot.iter().map(|(slot, ledger)| (*slot, ledger))
    }

    /// The ledgers of the partitions that a parcel's records are from.
    pub fn of<'a>(&'a self, parcel: &'a Parcel) -> impl Iterator<Item = &'a Ledger> {
        parcel.parts().iter().map(|part| &self[part.slot])
    }

    /// Whether Kafka could give a parcel's records again.
    pub fn are_in_log(&self, parcel: &Parcel) -> bool {
        parcel.parts().iter().all(|part| part.first >= self[part.slot].low)
    }

    pub fn set_phase(&mut self, slots: &[Slot], phase: Phase) {
        for slot in slots {
            self.by_slot.entry(*slot).and_modify(|ledger| ledger.phase = phase);
        }
    }

    /// Whether nothing more of this partition may be sent.
    pub fn is_given_up(&self, slot: Slot) -> bool {
        self.get(slot).is_none_or(|ledger| ledger.phase == Phase::Abandoned)
    }

    pub fn has_given_up_part_of(&self, parcel: &Parcel) -> bool {
        parcel.parts().iter().any(|part| self.is_given_up(part.slot))
    }

    /// Call while those records are still open.
    pub fn set_aside(&mut self, slot: Slot, workflow: WorkflowHash, lane: LaneId, from: Bookmark, last: i64) {
        self[slot].watermark.set_aside(workflow, lane, from, last);
        self.with_asides.insert(slot);
    }

    /// Those that may have a workflow aside.
    pub fn with_asides(&self) -> impl Iterator<Item = (Slot, &Ledger)> {
        self.with_asides.iter().map(|slot| (*slot, &self[*slot]))
    }

    /// Whether the workflow is aside in a partition that is still this replica's.
    pub fn has_aside(&self, workflow: WorkflowHash) -> bool {
        let is_aside =
            |ledger: &Ledger| !ledger.asides().is_empty() && ledger.asides().get(workflow).is_some();
        self.with_asides().any(|(_, ledger)| ledger.phase != Phase::Abandoned && is_aside(ledger))
    }

    /// All workflows of which [`has_aside`](Self::has_aside) holds, for a walk over many lanes.
    pub fn aside_workflows(&self) -> foldhash::HashSet<WorkflowHash> {
        let kept = self.by_slot.values().filter(|ledger| ledger.phase != Phase::Abandoned);
        kept.flat_map(|ledger| ledger.asides().iter()).map(|(workflow, _)| workflow).collect()
    }

    pub fn aside_count(&self) -> usize {
        self.with_asides().map(|(_, ledger)| ledger.asides().len()).sum()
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

    /// Keeps the watermarks below a parcel's records.
    pub fn open(&mut self, parcel: &Parcel, workflow: WorkflowHash) {
        for part in parcel.parts() {
            let ledger = &mut self[part.slot];
            ledger.watermark.open(part.start(), Some(workflow), parcel.opened_at());
            ledger.bytes += part.bytes;
        }
    }

    pub fn close(&mut self, parcel: &Parcel, workflow: WorkflowHash) {
        for part in parcel.parts() {
            let ledger = &mut self[part.slot];
            ledger.watermark.close(part.first, Some(workflow));
            ledger.bytes -= part.bytes;
        }
    }
}

impl Index<Slot> for Ledgers {
    type Output = Ledger;

    #[inline]
    fn index(&self, slot: Slot) -> &Ledger {
        self.get(slot).expect("the partition is this replica's")
    }
}

impl IndexMut<Slot> for Ledgers {
    #[inline]
    fn index_mut(&mut self, slot: Slot) -> &mut Ledger {
        self.get_mut(slot).expect("the partition is this replica's")
    }
}
