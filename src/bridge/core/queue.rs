//! One lane's parcels, in order. Every change to them is entered in the ledgers.

use std::collections::VecDeque;
use std::time::Instant;

use super::arrival::Arrival;
use super::ledgers::Ledgers;
use super::parcel::Parcel;

pub struct Queue {
    parcels: VecDeque<Parcel>,
    /// The parcel that the open call is about.
    in_flight: Option<Parcel>,
}

impl Queue {
    pub fn new() -> Self {
        Self { parcels: VecDeque::with_capacity(1), in_flight: None }
    }

    /// The parcel that goes next.
    pub fn head(&self) -> Option<&Parcel> {
        self.parcels.front()
    }

    pub fn in_flight(&self) -> Option<&Parcel> {
        self.in_flight.as_ref()
    }

    pub fn undelivered(&self) -> impl Iterator<Item = &Parcel> {
        self.in_flight.iter().chain(&self.parcels)
    }

    pub fn items(&self) -> usize {
        self.undelivered().map(Parcel::len).sum()
    }

    /// Returns whether the head is new or has just filled, which changes when the lane is due.
    #[inline]
    pub fn push(&mut self, arrival: &Arrival, max_bytes: usize, ledgers: &mut Ledgers, now: Instant) -> bool {
        let joins = self.parcels.back().is_some_and(|last| last.has_room_for(arrival, max_bytes));
        if !joins {
            self.begin_parcel(Parcel::new(now, arrival.target.timestamp, arrival.item.is_none()));
        }
        let (Some(parcel), Some(ledger)) = (self.parcels.back_mut(), ledgers.get_mut(arrival.slot)) else {
            return false;
        };
        let before = if joins { parcel.footprint() } else { 0 };
        if parcel.add(arrival, max_bytes) {
            ledger.open(arrival.offset, now);
        }
        ledger.add_bytes(arrival.item.map_or(0, <[u8]>::len));
        ledgers.charge(parcel.footprint() - before);
        !joins && self.parcels.len() <= 2
    }

    fn begin_parcel(&mut self, parcel: Parcel) {
        if let Some(last) = self.parcels.back_mut() {
            last.seal();
        }
        self.parcels.push_back(parcel);
    }

    pub fn seal_head(&mut self) {
        if let Some(head) = self.parcels.front_mut() {
            head.seal();
        }
    }

    /// Settles the head's offsets, but for those in `rest`, which take its place.
    pub fn replace_head(&mut self, rest: Vec<Parcel>, ledgers: &mut Ledgers) {
        if let Some(head) = self.parcels.pop_front() {
            self.replace(head, rest, ledgers);
        }
    }

    pub fn begin_call(&mut self) -> Option<&Parcel> {
        self.seal_head();
        self.in_flight = self.parcels.pop_front();
        self.in_flight.as_ref()
    }

    /// The call's parcel is delivered, or is a dead letter.
    pub fn settle_call(&mut self, ledgers: &mut Ledgers) {
        if let Some(parcel) = self.in_flight.take() {
            self.replace(parcel, Vec::new(), ledgers);
        }
    }

    /// The call's parcel goes again.
    pub fn undo_call(&mut self, ledgers: &mut Ledgers) {
        if let Some(parcel) = self.in_flight.take() {
            self.put_back(parcel, ledgers);
        }
    }

    /// The call's parcel was too large. It goes again in halves, or is marked where it has one item.
    pub fn halve_call(&mut self, ledgers: &mut Ledgers) {
        let Some(mut parcel) = self.in_flight.take() else { return };
        if parcel.len() == 1 {
            parcel.mark_too_large();
            self.put_back(parcel, ledgers);
        } else {
            let halves = parcel.split(parcel.len() / 2);
            self.replace(parcel, halves, ledgers);
        }
    }

    fn replace(&mut self, parcel: Parcel, rest: Vec<Parcel>, ledgers: &mut Ledgers) {
        ledgers.close(&parcel);
        ledgers.refund(parcel.footprint());
        for kept in rest.into_iter().rev() {
            ledgers.open(&kept);
            ledgers.charge(kept.footprint());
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
        if !parcel.parts().iter().any(|part| ledgers.is_given_up(part.slot)) {
            return Some(parcel);
        }
        let rest = parcel.select(|_, slot, _| !ledgers.is_given_up(slot));
        ledgers.refund(parcel.footprint());
        ledgers.charge(rest.as_ref().map_or(0, Parcel::footprint));
        rest
    }
}
