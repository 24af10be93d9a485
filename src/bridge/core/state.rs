//! Joins the core's parts, and is all that the driver sees of them.

use std::collections::BTreeMap;
use std::time::Instant;

use super::arrival::Arrival;
use super::call::{Answer, Order};
use super::claim::Claim;
use super::committer::{Commit, Committer};
use super::dispatcher::Dispatcher;
use super::ids::{LaneId, Slot};
use super::lane::Lane;
use super::ledger::{Ledger, Phase};
use super::ledgers::Ledgers;
use super::log_watch::{Finding, LogWatch, Offsets};
use super::pauses::Pauses;
use super::settings::Settings;

/// Whether the consumer may be polled.
#[derive(PartialEq)]
pub enum Room {
    Free,
    /// What is paused may have changed. Apply that, and ask again.
    Reviewed,
    Full,
}

pub struct Core {
    buffer_bytes: usize,
    logs: BTreeMap<Slot, LogWatch>,
    ledgers: Ledgers,
    dispatcher: Dispatcher,
    committer: Committer,
    pauses: Pauses,
    /// One burst of large records could fill the buffer between two ticks, so this much use brings a review too.
    review_at_bytes: usize,
}

/// Partitions and records.
impl Core {
    pub fn new(settings: Settings, mut random: fastrand::Rng, now: Instant) -> Self {
        Self {
            buffer_bytes: settings.buffer_bytes,
            logs: BTreeMap::new(),
            ledgers: Ledgers::default(),
            committer: Committer::new(&settings, random.fork(), now),
            dispatcher: Dispatcher::new(settings, random),
            pauses: Pauses::default(),
            review_at_bytes: 0,
        }
    }

    /// The group has given this replica a partition. It is claimed once its offsets are known.
    pub fn adopt(&mut self, slot: Slot, reuses_offsets: bool) {
        self.logs.insert(slot, LogWatch::new(reuses_offsets));
    }

    pub fn handle_offsets(&mut self, slot: Slot, offsets: Offsets, now: Instant) -> Finding {
        let Some(log) = self.logs.get_mut(&slot) else { return Finding::Unchanged };
        if let Some(ledger) = self.ledgers.get_mut(slot) {
            return log.check(&offsets, ledger, now);
        }
        let Some(claim) = log.claim(offsets, now) else { return Finding::Unchanged };
        self.assign(slot, claim.clone(), now);
        Finding::Claimed(claim)
    }

    pub fn assign(&mut self, slot: Slot, claim: Claim, now: Instant) {
        let pause = self.dispatcher.takeover_pause(&claim);
        self.ledgers.insert(slot, Ledger::new(claim, pause, now));
    }

    /// Whether the next look at the offsets should go to another broker.
    pub fn wants_second_opinion(&self) -> bool {
        self.logs.values().any(|log| log.end().wants_second_opinion())
    }

    /// The partition's end, as Kafka last gave it.
    pub fn log_end(&self, slot: Slot) -> i64 {
        self.logs.get(&slot).map_or(0, |log| log.end().latest())
    }

    #[inline]
    pub fn ledger(&self, slot: Slot) -> Option<&Ledger> {
        self.ledgers.get(slot)
    }

    pub fn set_share(&mut self, share: f64) {
        self.dispatcher.set_share(share);
    }

    #[inline]
    pub fn handle_arrival(&mut self, arrival: Arrival, now: Instant) {
        let Some(ledger) = self.ledgers.get_mut(arrival.slot) else { return };
        ledger.advance(arrival.offset + 1);
        let id = self.dispatcher.lane_for(&arrival, &mut self.ledgers, now);
        self.dispatcher.enqueue(id, &arrival, &mut self.ledgers, now);
    }

    /// Moves past offsets that need no delivery: skipped records, and gaps in the log.
    pub fn advance(&mut self, slot: Slot, next: i64) {
        if let Some(ledger) = self.ledgers.get_mut(slot) {
            ledger.advance(next);
        }
    }

    /// Keeps the watermark below a record until its dead letter is written.
    pub fn begin_dead_letter(&mut self, slot: Slot, offset: i64, bytes: usize, now: Instant) {
        self.ledgers.charge(bytes);
        if let Some(ledger) = self.ledgers.get_mut(slot) {
            ledger.begin_dead_letter(offset, now);
        }
    }

    pub fn end_dead_letter(&mut self, slot: Slot, offset: i64, bytes: usize) {
        self.ledgers.refund(bytes);
        if let Some(ledger) = self.ledgers.get_mut(slot) {
            ledger.end_dead_letter(offset);
        }
    }

    /// Lets the lanes that wait for a dead letter try again.
    pub fn wake_blocked(&mut self, now: Instant) {
        self.dispatcher.wake_blocked(&mut self.ledgers, now);
    }
}

/// The buffer.
impl Core {
    pub fn used_bytes(&self) -> usize {
        self.ledgers.used_bytes()
    }

    #[inline]
    pub fn poll_room(&mut self, now: Instant) -> Room {
        if self.used_bytes() > self.review_at_bytes {
            self.review_buffer(now);
            return Room::Reviewed;
        }
        let is_full = self.used_bytes() >= self.buffer_bytes;
        if self.pauses.may_poll(is_full, now) { Room::Free } else { Room::Full }
    }

    /// Call at each tick.
    pub fn review_buffer(&mut self, now: Instant) {
        let capacity = self.buffer_bytes;
        let is_saturated = self.dispatcher.lanes().first_ready().is_some();
        self.pauses.review(&self.ledgers, capacity, is_saturated, now);
        self.review_at_bytes = (self.used_bytes() + capacity / 32).max(capacity / 4 * 3);
    }

    pub fn is_paused(&self, slot: Slot) -> bool {
        self.pauses.is_paused(slot)
    }
}

/// Calls and commits.
impl Core {
    /// The next time at which a call may become due by itself.
    pub fn next_wake(&self) -> Option<Instant> {
        self.dispatcher.next_wake()
    }

    pub fn poll_order(&mut self, now: Instant, wall_millis: i64) -> Option<Order<'_>> {
        self.dispatcher.poll_order(&mut self.ledgers, self.committer.usable_lease(now), now, wall_millis)
    }

    pub fn handle_answer(&mut self, id: LaneId, answer: Answer, now: Instant) {
        self.dispatcher.handle_answer(id, answer, &mut self.ledgers, now);
    }

    pub fn poll_commit(&mut self, now: Instant, wall_millis: i64) -> Option<Commit> {
        let slots = self.committer.poll_due(&self.ledgers, now);
        if slots.is_empty() {
            return None;
        }
        self.begin_commit(&slots, now, wall_millis)
    }

    /// Commits these partitions now, as a handover does last. No other commit may be open.
    pub fn begin_commit(&mut self, slots: &[Slot], now: Instant, wall_millis: i64) -> Option<Commit> {
        self.committer.begin(slots, &mut self.ledgers, now, wall_millis)
    }

    pub fn handle_commit(&mut self, commit: Commit, succeeded: bool, now: Instant) {
        if succeeded {
            self.committer.handle_success(commit, &mut self.ledgers);
            self.wake_blocked(now);
        } else {
            self.committer.handle_failure(now);
        }
    }

    pub fn is_committing(&self) -> bool {
        self.committer.is_committing()
    }

    /// More time may have passed than the clock shows.
    pub fn void_lease(&mut self, now: Instant) {
        self.committer.void_lease(now);
    }
}

/// A handover, in its order.
impl Core {
    /// These partitions' items go out as soon as the rate allows.
    pub fn drain(&mut self, slots: &[Slot], now: Instant) {
        self.ledgers.set_phase(slots, Phase::Draining);
        self.dispatcher.reschedule_all(&mut self.ledgers, now);
    }

    /// Whether waiting longer would deliver more of these partitions. Held lanes are not waited for.
    pub fn is_draining(&self, slots: &[Slot]) -> bool {
        let mut free = self.dispatcher.lanes().iter().filter(|(_, lane)| lane.hold().is_none());
        free.any(|(_, lane)| lane.queue.undelivered().any(|parcel| parcel.touches(slots)))
    }

    /// Forgets these partitions' queued items. Their next owner reads them again.
    pub fn abandon(&mut self, slots: &[Slot], now: Instant) {
        self.ledgers.set_phase(slots, Phase::Abandoned);
        for lane in self.dispatcher.lanes_mut().iter_mut() {
            lane.forget_given_up(&mut self.ledgers);
        }
        self.dispatcher.reschedule_all(&mut self.ledgers, now);
    }

    /// Whether an open call carries these partitions' items. A handover must wait for it.
    pub fn is_calling(&self, slots: &[Slot]) -> bool {
        let mut in_flight = self.dispatcher.lanes().iter().filter_map(|(_, lane)| lane.queue.in_flight());
        in_flight.any(|parcel| parcel.touches(slots))
    }

    /// After the final commit.
    pub fn release(&mut self, slots: &[Slot]) {
        self.ledgers.remove(slots);
        self.logs.retain(|slot, _| !slots.contains(slot));
    }
}

/// For reports.
impl Core {
    pub fn call_limit(&self) -> usize {
        self.dispatcher.call_limit()
    }

    pub fn lanes_mut(&mut self) -> impl Iterator<Item = &mut Lane> {
        self.dispatcher.lanes_mut().iter_mut()
    }

    /// Records dropped because the history already had them, since this was last asked.
    pub fn take_already_delivered(&mut self) -> u64 {
        self.dispatcher.take_already_delivered()
    }
}
