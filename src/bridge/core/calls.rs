//! Chooses each ready lane's next call, and acts on its answer.
//!
//! Before a parcel is sent: what the history is known to hold is dropped; a parcel that may be there is looked
//! up; the history is measured if the lane's credit is spent; and the lease must cover every offset.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::body::Body;
use super::guard::{Credit, HistorySize};
use super::lane::{Destination, Hold, Place};
use super::ledger::Phase;
use super::parcel::Parcel;
use super::{Core, LaneId, SETTLE, Slot, without};
use crate::telemetry::trace;
use crate::temporal::{CALL_TIMEOUT, CallError, Cause, backoff};

const LONGEST_BACKOFF: Duration = Duration::from_secs(10);
const LONGEST_GUARD_PAUSE: Duration = Duration::from_secs(2);
/// A workflow that is closing is busy for a moment. Only a lasting refusal counts as a hold.
const BUSY_TRIES: u32 = 5;

pub struct Order<'a> {
    pub lane: LaneId,
    pub destination: Arc<Destination>,
    pub call: Call<'a>,
}

pub enum Call<'a> {
    Signal(Signal<'a>),
    /// Answer with the open run's history size.
    Measure,
    /// Answer with the last offset of each epoch in any of the workflow's runs since that time, or -1.
    Lookup {
        epochs: Vec<(Slot, Arc<str>)>,
        since: i64,
    },
    /// Write the record, whose item this is, to the dead-letter topic.
    Bury {
        slot: Slot,
        offset: i64,
        item: &'a Body,
    },
}

pub struct Signal<'a> {
    /// The items with commas between them, or none for a flush.
    pub body: Option<&'a Body>,
    pub items: usize,
    pub positions: Vec<Position>,
    /// The call must not reach Temporal after this: the partitions may have another owner.
    pub deadline: Instant,
    pub timestamp: i64,
    pub traces: &'a [trace::Parent],
}

#[derive(Clone)]
pub struct Position {
    pub epoch: Arc<str>,
    pub first: i64,
    pub last: i64,
}

pub enum Answer {
    Accepted {
        started: bool,
    },
    /// The size is zero where no run is open.
    Measured(HistorySize),
    Found(Vec<(Slot, i64)>),
    Buried,
    Failed(CallError),
}

enum Step {
    Send,
    Bury,
    Ask(Call<'static>),
}

impl Core {
    pub fn poll_order(&mut self, now: Instant, wall_millis: i64) -> Option<Order<'_>> {
        self.throttle.paused_until.take_if(|until| *until <= now);
        while let Some(&(_, id)) = self.timers.first().filter(|(at, _)| *at <= now) {
            self.schedule(id, now);
        }
        let (id, step) = loop {
            let &(_, id) = self.ready.first().filter(|_| self.throttle.has_room())?;
            if let Some(step) = self.next_step(id, now, wall_millis) {
                break (id, step);
            }
        };
        self.move_to(id, Place::Calling);
        let lane = self.lanes[id].as_mut()?;
        let destination = lane.destination.clone();
        if let Step::Ask(call) = step {
            self.throttle.begin(0);
            return Some(Order { lane: id, destination, call });
        }
        let parcel = lane.away.insert(lane.parcels.pop_front()?);
        parcel.sealed = true;
        self.throttle.begin(parcel.body.len());
        if let (Step::Bury, [part]) = (step, parcel.parts.as_slice()) {
            return Some(Order {
                lane: id,
                destination,
                call: Call::Bury { slot: part.slot, offset: part.first, item: &parcel.body },
            });
        }
        let position = |part: &super::parcel::Part| {
            let ledger = self.ledgers.get_mut(&part.slot)?;
            ledger.sent_until = ledger.sent_until.max(part.last + 1);
            Some(Position { epoch: ledger.claim.epoch.clone(), first: part.first, last: part.last })
        };
        let signal = Signal {
            body: (!parcel.flush).then_some(&parcel.body),
            items: if parcel.flush { 0 } else { parcel.len() },
            positions: parcel.parts.iter().filter_map(position).collect(),
            deadline: self.committer.lease_until.min(now + CALL_TIMEOUT),
            timestamp: parcel.timestamp,
            traces: &parcel.traces,
        };
        Some(Order { lane: id, destination, call: Call::Signal(signal) })
    }

    /// None where the lane has been moved on instead.
    fn next_step(&mut self, id: LaneId, now: Instant, wall_millis: i64) -> Option<Step> {
        let lane = self.lanes[id].as_ref()?;
        let head = lane.parcels.front()?;
        let is_delivered = |slot, offset| lane.found(slot).is_some_and(|last| offset <= last);
        if head.parts.iter().any(|part| is_delivered(part.slot, part.first)) {
            let rest = head.select(|_, slot, offset| !is_delivered(slot, offset));
            self.already_delivered += (head.len() - rest.as_ref().map_or(0, Parcel::len)) as u64;
            let head = self.lanes[id].as_mut()?.parcels.pop_front()?;
            self.replace(id, head, rest);
            self.schedule(id, now);
            return None;
        }
        let (mut epochs, mut since) = (Vec::new(), wall_millis - (now - head.opened_at).as_millis() as i64);
        let (mut granted, mut follows_dead_letter) = (self.has_lease(now), false);
        for part in &head.parts {
            let Some(ledger) = self.ledgers.get(&part.slot) else { continue };
            let suspect = part.first < ledger.claim.suspect_until && lane.found(part.slot).is_none();
            if suspect {
                since = since.min(ledger.claim.suspect_since);
            }
            if suspect || lane.unsure {
                epochs.push((part.slot, ledger.claim.epoch.clone()));
            }
            granted &= part.last < ledger.granted;
            follows_dead_letter |= ledger.dead_letters.first().is_some_and(|offset| *offset < part.last);
        }
        if !epochs.is_empty() {
            Some(Step::Ask(Call::Lookup { epochs, since }))
        } else if head.too_large {
            Some(Step::Bury)
        } else if !granted || follows_dead_letter {
            // A parcel that went on growing could always be behind some dead letter.
            self.lanes[id].as_mut()?.parcels.front_mut()?.sealed |= follows_dead_letter;
            self.move_to(id, Place::Blocked);
            None
        } else if lane.credit.covers(head.body.len()) {
            Some(Step::Send)
        } else {
            Some(Step::Ask(Call::Measure))
        }
    }

    /// Settles a parcel's offsets, but for those in `rest`, which go back to the front of the lane.
    fn replace(
        &mut self,
        id: LaneId,
        parcel: Parcel,
        rest: impl IntoIterator<Item = Parcel, IntoIter: DoubleEndedIterator>,
    ) {
        self.used_bytes -= parcel.footprint();
        for part in &parcel.parts {
            if let Some(ledger) = self.ledgers.get_mut(&part.slot) {
                ledger.close(part.first);
                ledger.bytes -= part.bytes;
            }
        }
        for kept in rest.into_iter().rev() {
            self.used_bytes += kept.footprint();
            for part in &kept.parts {
                if let Some(ledger) = self.ledgers.get_mut(&part.slot) {
                    ledger.open(part.first, kept.opened_at);
                    ledger.bytes += part.bytes;
                }
            }
            self.put_back(id, kept);
        }
    }

    /// Returns a parcel to its lane, less the partitions that were given up while it was away.
    fn put_back(&mut self, id: LaneId, parcel: Parcel) {
        let is_gone =
            |slot: &Slot| self.ledgers.get(slot).is_none_or(|ledger| ledger.phase == Phase::Abandoned);
        let gone: Vec<Slot> = parcel.parts.iter().map(|part| part.slot).filter(is_gone).collect();
        if let (Some(parcel), Some(lane)) =
            (without(parcel, &gone, &mut self.used_bytes), &mut self.lanes[id])
        {
            lane.parcels.push_front(parcel);
        }
    }

    pub fn handle_answer(&mut self, id: LaneId, answer: Answer, now: Instant) {
        let (interval, mark, share) = (self.interval(), self.settings.mark, self.share);
        let Some(lane) = &mut self.lanes[id] else { return };
        let away = lane.away.take();
        self.throttle.end(away.as_ref().map_or(0, |parcel| parcel.body.len()));
        match answer {
            Answer::Failed(error) => self.handle_failure(id, away, error, now),
            Answer::Accepted { .. } | Answer::Buried => {
                if let (Answer::Accepted { started }, Some(parcel)) = (answer, &away) {
                    if started {
                        lane.credit =
                            Credit::measured(HistorySize::default(), mark, share).unwrap_or(Credit::none());
                    }
                    lane.credit.spend(parcel.body.len());
                    self.throttle.succeeded(now);
                }
                (lane.not_before, lane.failures, lane.hold) = (now + interval, 0, None);
                if let Some(parcel) = away {
                    self.replace(id, parcel, None);
                }
            }
            Answer::Measured(size) => {
                self.throttle.succeeded(now);
                if let Some(credit) = Credit::measured(size, mark, share) {
                    lane.credit = credit;
                } else {
                    let detail = format!(
                        "its history has {} KiB in {} events, and its run must end before it takes more; is its worker running?",
                        size.bytes >> 10,
                        size.events
                    );
                    lane.hold = Some(Hold { reason: "history", detail });
                    lane.failures = lane.failures.saturating_add(1);
                    lane.not_before = now + backoff(lane.failures, LONGEST_GUARD_PAUSE, &mut self.random);
                }
            }
            Answer::Found(found) => {
                lane.unsure = false;
                lane.found.retain(|(slot, _)| found.iter().all(|(again, _)| again != slot));
                lane.found.extend(found);
            }
        }
        self.schedule(id, now);
    }

    /// `away` is the parcel, where the call was a signal or a burial.
    fn handle_failure(&mut self, id: LaneId, away: Option<Parcel>, error: CallError, now: Instant) {
        let interval = self.interval();
        let Some(lane) = &mut self.lanes[id] else { return };
        if error.cause == Cause::TooLarge
            && let Some(mut parcel) = away
        {
            let half = parcel.len() / 2;
            if half == 0 {
                parcel.too_large = true;
                return self.put_back(id, parcel);
            }
            let halves =
                [parcel.select(|index, _, _| index < half), parcel.select(|index, _, _| index >= half)];
            return self.replace(id, parcel, halves.into_iter().flatten());
        }
        lane.failures = lane.failures.saturating_add(1);
        lane.not_before = now + backoff(lane.failures, LONGEST_BACKOFF, &mut self.random);
        // Temporal's frontend retries inside, so even a refusal for load may follow a write that landed.
        if away.is_some() && matches!(error.cause, Cause::Unreachable | Cause::Overloaded | Cause::Busy) {
            let settle = if error.cause == Cause::Unreachable { SETTLE } else { Duration::ZERO };
            lane.not_before = lane.not_before.max(now + settle + interval);
            (lane.unsure, lane.credit) = (true, Credit::none());
        }
        if error.cause != Cause::Busy || lane.failures > BUSY_TRIES {
            lane.hold = Some(Hold { reason: error.cause.label(), detail: error.message });
        }
        if error.cause.is_widespread() {
            self.throttle.overloaded(now, &mut self.random);
        }
        if let Some(parcel) = away {
            self.put_back(id, parcel);
        }
    }
}
