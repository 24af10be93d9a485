//! One lane's parcels, in order. Every change to them is entered in the ledgers.

use std::collections::VecDeque;
use std::time::Instant;

use super::arrival::Arrival;
use super::parcel::{Kind, Parcel};
use crate::bridge::core::ids::LaneId;
use crate::bridge::core::offsets::{Bookmark, Ledgers};
use crate::kafka::OwnedRecord;
use crate::temporal::CallError;
use crate::wire::WorkflowHash;

/// How an item goes into a queue.
pub struct Fit {
    /// The log's, at its record.
    pub clock: i64,
    /// It goes into the last parcel, and not into a new one.
    pub joins: bool,
    pub max_bytes: usize,
    pub notes_reads: bool,
    /// For a signal that may have to wait for its workflow: when its record is as old as that wait.
    pub old_at: Option<Instant>,
    pub keeps_record: bool,
}

pub struct Queue {
    workflow: WorkflowHash,
    parcels: VecDeque<Parcel>,
    /// The parcel that the open call is about.
    in_flight: Option<Parcel>,
    /// The memory that all of them hold.
    bytes: usize,
}

impl Queue {
    pub fn new(workflow: WorkflowHash) -> Self {
        Self { workflow, parcels: VecDeque::with_capacity(1), in_flight: None, bytes: 0 }
    }

    pub fn workflow(&self) -> WorkflowHash {
        self.workflow
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn second(&self) -> Option<&Parcel> {
        self.parcels.get(1)
    }

    #[inline]
    fn charge(&mut self, bytes: usize, ledgers: &mut Ledgers) {
        self.bytes += bytes;
        ledgers.charge(bytes);
    }

    fn refund(&mut self, bytes: usize, ledgers: &mut Ledgers) {
        self.bytes -= bytes;
        ledgers.refund(bytes);
    }

    /// The parcel that goes next.
    pub fn head(&self) -> Option<&Parcel> {
        self.parcels.front()
    }

    pub fn last(&self) -> Option<&Parcel> {
        self.parcels.back()
    }

    pub fn in_flight(&self) -> Option<&Parcel> {
        self.in_flight.as_ref()
    }

    /// Without the one in flight.
    pub fn queued(&self) -> impl Iterator<Item = &Parcel> {
        self.parcels.iter()
    }

    pub fn undelivered(&self) -> impl Iterator<Item = &Parcel> {
        self.in_flight.iter().chain(&self.parcels)
    }

    pub fn items(&self) -> usize {
        self.undelivered().map(Parcel::len).sum()
    }

    /// Returns whether the head is new or has just filled, which changes when the lane is due.
    #[inline]
    pub fn push(&mut self, arrival: &Arrival, fit: Fit, ledgers: &mut Ledgers, now: Instant) -> bool {
        let Fit { clock, joins, max_bytes, notes_reads, old_at, keeps_record } = fit;
        if !joins {
            let kind = if arrival.item.is_some() { Kind::Items } else { Kind::Flush };
            self.begin_parcel(Parcel::new(now, arrival.target.timestamp, kind, arrival.case));
        }
        let parcel = self.parcels.back_mut().expect("a parcel was joined or begun");
        let ledger = &mut ledgers[arrival.slot];
        let before = if joins { parcel.footprint() } else { 0 };
        let place = Bookmark { offset: arrival.offset, clock };
        if parcel.add(arrival, place, max_bytes) {
            ledger.watermark.open(place, Some(self.workflow), now);
        }
        if notes_reads {
            parcel.note_read(now);
        }
        if let Some(old_at) = old_at {
            parcel.note_wait(old_at, keeps_record.then(|| OwnedRecord::new(&arrival.record)));
        }
        ledger.bytes += arrival.bytes();
        let growth = parcel.footprint() - before;
        self.charge(growth, ledgers);
        !joins && self.parcels.len() <= 2
    }

    fn begin_parcel(&mut self, parcel: Parcel) {
        if let Some(last) = self.parcels.back_mut() {
            last.seal();
        }
        self.parcels.push_back(parcel);
    }

    pub fn seal_head(&mut self) {
        self.parcels[0].seal();
    }

    /// Settles a parcel's offsets, but for those in `rest`, which take its place. The head's `index` is 0.
    pub fn replace_at(&mut self, index: usize, rest: Vec<Parcel>, ledgers: &mut Ledgers) {
        let parcel = self.remove(index);
        let before: Vec<Parcel> = self.parcels.drain(..index).collect();
        self.replace(parcel, rest, ledgers);
        before.into_iter().rev().for_each(|parcel| self.parcels.push_front(parcel));
    }

    /// Its records must be the queue's first of their partitions.
    pub fn bring_forward(&mut self, index: usize) {
        let mut parcel = self.remove(index);
        parcel.seal();
        self.parcels.push_front(parcel);
    }

    fn remove(&mut self, index: usize) -> Parcel {
        self.parcels.remove(index).expect("the queue has that parcel")
    }

    fn end_call(&mut self) -> Parcel {
        self.in_flight.take().expect("the call carried a parcel")
    }

    /// Makes the first `count` parcels one parcel of orphans.
    pub fn orphan(&mut self, count: usize, ledgers: &mut Ledgers) {
        let orphans = Parcel::orphans(&self.parcels.make_contiguous()[..count]);
        (1..count).for_each(|_| self.replace_at(0, Vec::new(), ledgers));
        self.replace_at(0, vec![orphans], ledgers);
    }

    /// Makes a parcel's first `count` items a parcel of their own.
    pub fn split_at(&mut self, index: usize, count: usize, ledgers: &mut Ledgers) {
        if let Some(parcel) = self.parcels.get(index).filter(|parcel| parcel.len() > count) {
            self.replace_at(index, parcel.split(count), ledgers);
        }
    }

    /// Keeps `kept_parcels`, and more up to `kept_bytes`. Leaves the rest to Kafka, and returns whether there was any.
    pub fn set_aside_after(
        &mut self,
        kept_parcels: usize,
        kept_bytes: usize,
        lane: LaneId,
        ledgers: &mut Ledgers,
    ) -> bool {
        let count = self.parcels.len();
        while self.parcels.len() > kept_parcels
            && self.parcels.back().is_some_and(|last| self.bytes - last.footprint() >= kept_bytes)
            && self.parcels.back().is_some_and(|last| ledgers.are_in_log(last))
            && let Some(last) = self.parcels.pop_back()
        {
            for part in last.parts() {
                ledgers.set_aside(part.slot, self.workflow, lane, part.start(), part.last);
            }
            self.replace(last, Vec::new(), ledgers);
        }
        if self.parcels.len() < count {
            self.parcels.shrink_to_fit();
        }
        self.parcels.len() < count
    }

    pub fn begin_call(&mut self) -> &Parcel {
        self.seal_head();
        let head = self.remove(0);
        self.in_flight.insert(head)
    }

    /// The call's parcel is delivered, or is a dead letter.
    pub fn settle_call(&mut self, leaves_placeholder: bool, ledgers: &mut Ledgers) {
        let parcel = self.end_call();
        let placeholder = if leaves_placeholder { parcel.placeholder(|_, _| true) } else { None };
        self.replace(parcel, Vec::from_iter(placeholder), ledgers);
    }

    /// The call's parcel goes again, where it carried one.
    pub fn undo_call(&mut self, ledgers: &mut Ledgers) {
        if let Some(parcel) = self.in_flight.take() {
            self.put_back(parcel, ledgers);
        }
    }

    /// The same for only some of its items, by index. The others are settled.
    pub fn undo_call_for(&mut self, goes_again: impl Fn(usize) -> bool, ledgers: &mut Ledgers) {
        let parcel = self.end_call();
        if (0..parcel.len()).all(&goes_again) {
            return self.put_back(parcel, ledgers);
        }
        let rest = parcel.select(|index, _, _| goes_again(index));
        self.replace(parcel, Vec::from_iter(rest), ledgers);
    }

    /// The call's parcel was refused. It goes again in halves, or is marked where it has one item.
    pub fn halve_call(&mut self, error: CallError, ledgers: &mut Ledgers) {
        let mut parcel = self.end_call();
        if parcel.len() == 1 {
            parcel.refusal = Some(error.into());
            self.put_back(parcel, ledgers);
        } else {
            let halves = parcel.split(parcel.len() / 2);
            self.replace(parcel, halves, ledgers);
        }
    }

    fn replace(&mut self, parcel: Parcel, rest: Vec<Parcel>, ledgers: &mut Ledgers) {
        ledgers.close(&parcel, self.workflow);
        self.refund(parcel.footprint(), ledgers);
        for kept in rest.into_iter().rev() {
            ledgers.open(&kept, self.workflow);
            self.charge(kept.footprint(), ledgers);
            self.put_back(kept, ledgers);
        }
    }

    fn put_back(&mut self, parcel: Parcel, ledgers: &mut Ledgers) {
        if let Some(parcel) = self.without_given_up(parcel, ledgers) {
            self.parcels.push_front(parcel);
        }
    }

    /// Forgets the items of partitions that were given up. Their offsets stay open, for the next owner.
    pub fn forget_given_up(&mut self, ledgers: &mut Ledgers) {
        for parcel in std::mem::take(&mut self.parcels).into_iter().rev() {
            self.put_back(parcel, ledgers);
        }
    }

    fn without_given_up(&mut self, parcel: Parcel, ledgers: &mut Ledgers) -> Option<Parcel> {
        if !ledgers.has_given_up_part_of(&parcel) {
            return Some(parcel);
        }
        let rest = parcel.select(|_, slot, _| !ledgers.is_given_up(slot));
        self.refund(parcel.footprint(), ledgers);
        self.charge(rest.as_ref().map_or(0, Parcel::footprint), ledgers);
        rest
    }
}
