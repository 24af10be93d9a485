//! The ledgers of a replica's partitions, and the memory that undelivered records hold.

use std::collections::BTreeSet;

use super::bookmark::Bookmark;
use super::ledger::{Ledger, Phase};
use crate::bridge::core::ids::{LaneId, Slot};
use crate::bridge::core::lane::Parcel;
use crate::wire::WorkflowHash;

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
        parcel.parts().iter().filter_map(|part| self.get(part.slot))
    }

    /// Whether Kafka could give a parcel's records again.
    pub fn are_in_log(&self, parcel: &Parcel) -> bool {
        parcel
            .parts()
            .iter()
            .all(|part| self.get(part.slot).is_some_and(|ledger| ledger.is_in_log(part.first)))
    }

    pub fn set_phase(&mut self, slots: &[Slot], phase: Phase) {
        for slot in slots {
            self.by_slot.entry(*slot).and_modify(|ledger| ledger.set_phase(phase));
        }
    }

    /// Whether nothing more of this partition may be sent.
    pub fn is_given_up(&self, slot: Slot) -> bool {
        self.get(slot).is_none_or(|ledger| ledger.phase() == Phase::Abandoned)
    }

    pub fn has_given_up_part_of(&self, parcel: &Parcel) -> bool {
        parcel.parts().iter().any(|part| self.is_given_up(part.slot))
    }

    /// Call while those records are still open.
    pub fn set_aside(&mut self, slot: Slot, workflow: WorkflowHash, lane: LaneId, from: Bookmark, last: i64) {
        if let Some(ledger) = self.by_slot.get_mut(&slot) {
            ledger.set_aside(workflow, lane, from, last);
            self.with_asides.insert(slot);
        }
    }

    /// Those that may have a workflow aside.
    pub fn with_asides(&self) -> impl Iterator<Item = (Slot, &Ledger)> {
        self.with_asides.iter().filter_map(|slot| Some((*slot, self.get(*slot)?)))
    }

    /// Whether the workflow is aside in a partition that is still this replica's.
    pub fn has_aside(&self, workflow: WorkflowHash) -> bool {
        let is_aside =
            |ledger: &Ledger| !ledger.asides().is_empty() && ledger.asides().get(workflow).is_some();
        self.with_asides().any(|(_, ledger)| ledger.phase() != Phase::Abandoned && is_aside(ledger))
    }

    /// All workflows of which [`has_aside`](Self::has_aside) holds, for a walk over many lanes.
    pub fn aside_workflows(&self) -> foldhash::HashSet<WorkflowHash> {
        let kept = self.by_slot.values().filter(|ledger| ledger.phase() != Phase::Abandoned);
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
            if let Some(ledger) = self.get_mut(part.slot) {
                ledger.open(part.start(), Some(workflow), parcel.opened_at());
                ledger.add_bytes(part.bytes);
            }
        }
    }

    pub fn close(&mut self, parcel: &Parcel, workflow: WorkflowHash) {
        for part in parcel.parts() {
            if let Some(ledger) = self.get_mut(part.slot) {
                ledger.close(part.first, Some(workflow), part.bytes);
            }
        }
    }
}
