//! The bridge's decisions, with no I/O: records, answers and the time come in, and calls and commits go out.
//!
//! This file holds the state and takes records in. `calls` chooses each lane's next call and reads its answer,
//! and `commits` moves the watermarks and keeps the lease.

mod body;
mod calls;
mod claim;
mod commits;
mod guard;
mod lane;
mod ledger;
mod log_end;
mod parcel;
#[cfg(test)]
mod simulation;
mod throttle;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use calls::{Answer, Call, Order, Signal};
pub use claim::{Basis, Claim, LogId, ids_differ};
pub use commits::Commit;
pub use guard::HistorySize;
pub use lane::{Destination, Lane};
pub use ledger::Ledger;
pub use log_end::{LogEnd, Verdict};

use self::guard::Credit;
use self::lane::Place;
use self::ledger::Phase;
use self::parcel::Parcel;
use self::throttle::Throttle;
use crate::config::{Route, SignalFormat};
use crate::record::Target;
use crate::telemetry::trace;
use crate::temporal::UNSENT_LIMIT;

/// One assignment of one partition. Numbers are never reused, so late work of an old one is ignored.
pub type Slot = u32;
pub type LaneId = usize;

/// How long a call that got no answer is given to land before the history is read.
const SETTLE: Duration = UNSENT_LIMIT.saturating_add(Duration::from_secs(1));
/// While calls are scarce, a full signal goes before a part-filled one that has waited up to this much longer.
const PATIENCE: Duration = Duration::from_secs(1);
/// Room for the JSON around a signal's items.
const ENVELOPE_BYTES: usize = 96;

#[derive(Clone)]
pub struct Settings {
    pub rate: f64,
    pub linger: Duration,
    /// The bytes of items in a signal. 0 sends each item alone.
    pub max_bytes: usize,
    pub max_in_flight: u32,
    pub mark: HistorySize,
    /// How long a successful commit proves that the partitions are still this replica's.
    pub lease: Duration,
    /// The group does not keep partitions for that long, so each note tells the next owner to wait.
    pub announces_lease: bool,
}

impl Settings {
    pub fn new(route: &Route, lease: Duration) -> Self {
        let signal = &route.signal;
        let max_bytes = signal.max_bytes.0.min(crate::wire::MAX_BUNDLE_BYTES).saturating_sub(ENVELOPE_BYTES);
        Self {
            rate: signal.rate,
            linger: signal.linger.0,
            max_bytes: if signal.format == SignalFormat::Item { 0 } else { max_bytes },
            max_in_flight: signal.max_in_flight,
            mark: HistorySize {
                bytes: route.guard.max_bytes.0 as i64,
                events: route.guard.max_events.into(),
            },
            lease,
            announces_lease: false,
        }
    }
}

/// A decoded record.
pub struct Arrival<'a> {
    pub slot: Slot,
    pub offset: i64,
    pub workflow_id: &'a str,
    pub target: Target<'a>,
    /// The item as its signal will carry it. None asks for a `flush` signal.
    pub item: Option<&'a [u8]>,
    pub trace: Option<trace::Parent>,
}

pub struct Core {
    settings: Settings,
    random: fastrand::Rng,
    ledgers: foldhash::HashMap<Slot, Ledger>,
    lanes: Vec<Option<Lane>>,
    free_ids: Vec<LaneId>,
    ids: foldhash::HashMap<Arc<str>, LaneId>,
    timers: BTreeSet<(Instant, LaneId)>,
    ready: BTreeSet<(Instant, LaneId)>,
    blocked: BTreeSet<LaneId>,
    throttle: Throttle,
    committer: commits::Committer,
    /// This replica's part of each workflow's rate.
    share: f64,
    used_bytes: usize,
    /// Records dropped because the history already had them, since this was last taken.
    pub already_delivered: u64,
}

impl Core {
    pub fn new(settings: Settings, random: fastrand::Rng, now: Instant) -> Self {
        Self {
            throttle: Throttle::new(settings.max_in_flight),
            committer: commits::Committer::new(now),
            settings,
            random,
            ledgers: Default::default(),
            lanes: Vec::new(),
            free_ids: Vec::new(),
            ids: Default::default(),
            timers: BTreeSet::new(),
            ready: BTreeSet::new(),
            blocked: BTreeSet::new(),
            share: 1.0,
            used_bytes: 0,
            already_delivered: 0,
        }
    }

    pub fn set_share(&mut self, share: f64) {
        self.share = share.clamp(1e-6, 1.0);
    }

    /// The pause between an answer and the lane's next signal. Counted from the answer, it holds at the
    /// server however calls are delayed.
    fn interval(&self) -> Duration {
        let rate = self.settings.rate * self.share;
        // Three replicas at 1.33 a second could put 6 signals into one second; at 1 they cannot.
        Duration::from_secs_f64(
            1.0 / if self.share < 1.0 && rate > 1.0 { (rate + 1e-9).floor() } else { rate },
        )
    }

    pub fn assign(&mut self, slot: Slot, claim: Claim, now: Instant) {
        let pause = if claim.is_inherited() {
            self.interval().min(Duration::from_secs_f64(self.settings.rate.recip().max(5.0)))
        } else {
            Duration::ZERO
        };
        let settle = if claim.suspect_until > claim.start { SETTLE } else { Duration::ZERO };
        let free_at = now + claim.last_lease;
        self.ledgers.insert(slot, Ledger::new(claim, free_at, free_at + pause + settle));
    }

    /// Takes in what was learnt of a partition after its claim. The last owner read nothing from `proven_end` on.
    pub fn refine_claim(&mut self, slot: Slot, topic_id: &str, proven_end: Option<i64>) {
        let Some(Ledger { claim, .. }) = self.ledgers.get_mut(&slot) else { return };
        claim.suspect_until = claim.suspect_until.min(proven_end.unwrap_or(i64::MAX));
        if claim.log.topic_id.is_empty() {
            claim.log.topic_id = topic_id.into();
        }
    }

    pub fn ledger(&self, slot: Slot) -> Option<&Ledger> {
        self.ledgers.get(&slot)
    }

    pub fn used_bytes(&self) -> usize {
        self.used_bytes
    }

    pub fn call_limit(&self) -> usize {
        self.throttle.limit()
    }

    /// Whether Temporal, rather than a rate or a hold, is what lanes wait for.
    pub fn is_saturated(&self) -> bool {
        !self.ready.is_empty()
    }

    pub fn lanes_mut(&mut self) -> impl Iterator<Item = &mut Lane> {
        self.lanes.iter_mut().flatten()
    }

    /// Moves past offsets that need no delivery: skipped records, and gaps in the log.
    pub fn advance(&mut self, slot: Slot, next: i64) {
        if let Some(ledger) = self.ledgers.get_mut(&slot) {
            ledger.next = ledger.next.max(next);
        }
    }

    /// Keeps the watermark below a record until its dead letter is written.
    pub fn begin_dead_letter(&mut self, slot: Slot, offset: i64, bytes: usize, now: Instant) {
        self.advance(slot, offset + 1);
        self.used_bytes += bytes;
        if let Some(ledger) = self.ledgers.get_mut(&slot) {
            ledger.open(offset, now);
            ledger.dead_letters.insert(offset);
        }
    }

    pub fn end_dead_letter(&mut self, slot: Slot, offset: i64, bytes: usize) {
        self.used_bytes -= bytes;
        if let Some(ledger) = self.ledgers.get_mut(&slot) {
            ledger.close(offset);
            ledger.dead_letters.remove(&offset);
        }
    }

    /// Lets the lanes that wait for a commit or a dead letter try again.
    pub fn wake_blocked(&mut self, now: Instant) {
        while let Some(&id) = self.blocked.first() {
            self.schedule(id, now);
        }
    }

    #[inline]
    pub fn push(&mut self, arrival: Arrival, now: Instant) {
        let id = match self.ids.get(arrival.workflow_id) {
            Some(id) => *id,
            None => self.open_lane(&arrival, now),
        };
        let (Some(lane), Some(ledger)) = (&mut self.lanes[id], self.ledgers.get_mut(&arrival.slot)) else {
            return;
        };
        let (item, max_bytes) = (arrival.item.unwrap_or_default(), self.settings.max_bytes);
        let fits = |last: &Parcel| {
            !last.sealed && arrival.item.is_some() && last.body.len() + item.len() < max_bytes
        };
        let joins = lane.parcels.back().is_some_and(fits);
        if !joins {
            if let Some(last) = lane.parcels.back_mut() {
                last.sealed = true;
            }
            lane.parcels.push_back(Parcel::new(now, arrival.target.timestamp, arrival.item.is_none()));
        }
        let Some(parcel) = lane.parcels.back_mut() else { return };
        let before = if joins { parcel.footprint() } else { 0 };
        if parcel.push(arrival.slot, arrival.offset, item) {
            ledger.open(arrival.offset, now);
        }
        if let Some(parent) = arrival.trace {
            parcel.add_trace(parent);
        }
        parcel.sealed = parcel.flush || parcel.body.len() >= max_bytes;
        self.used_bytes += parcel.footprint() - before;
        (ledger.next, ledger.bytes) = (arrival.offset + 1, ledger.bytes + item.len());
        lane.arrivals += 1;
        // Only a new first parcel, or one that has just filled, changes when the lane is due.
        if !joins && lane.parcels.len() <= 2 && lane.place != Place::Calling {
            self.schedule(id, now);
        }
    }

    #[cold]
    fn open_lane(&mut self, arrival: &Arrival, now: Instant) -> LaneId {
        let Target { group, topic, shard, timestamp, .. } = arrival.target;
        let workflow_id: Arc<str> = arrival.workflow_id.into();
        let destination = Destination {
            workflow_id: workflow_id.clone(),
            group: group.into(),
            topic: topic.into(),
            shard,
            timestamp,
        };
        let lane = Lane::new(destination, Credit::unknown(self.settings.mark, &mut self.random), now);
        self.used_bytes += lane.footprint();
        let id = self.free_ids.pop().unwrap_or_else(|| {
            self.lanes.push(None);
            self.lanes.len() - 1
        });
        self.lanes[id] = Some(lane);
        self.ids.insert(workflow_id, id);
        self.move_to(id, Place::Timer(now));
        id
    }

    fn move_to(&mut self, id: LaneId, place: Place) {
        let Some(lane) = &mut self.lanes[id] else { return };
        match std::mem::replace(&mut lane.place, place) {
            Place::Timer(at) => self.timers.remove(&(at, id)),
            Place::Ready(turn) => self.ready.remove(&(turn, id)),
            Place::Blocked => self.blocked.remove(&id),
            Place::Calling => false,
        };
        match place {
            Place::Timer(at) => self.timers.insert((at, id)),
            Place::Ready(turn) => self.ready.insert((turn, id)),
            Place::Blocked => self.blocked.insert(id),
            Place::Calling => false,
        };
    }

    /// Puts a lane with no open call where it belongs now, or drops it.
    fn schedule(&mut self, id: LaneId, now: Instant) {
        let Some(lane) = &self.lanes[id] else { return };
        let Some(head) = lane.parcels.front() else {
            // An empty lane is all that remembers when its workflow may be signalled again.
            return if lane.not_before > now {
                self.move_to(id, Place::Timer(lane.not_before))
            } else {
                self.drop_lane(id)
            };
        };
        let ledgers = || head.parts.iter().filter_map(|part| self.ledgers.get(&part.slot));
        let hurried = head.sealed || ledgers().any(|ledger| ledger.phase == Phase::Draining);
        let filled_at = if hurried { head.opened_at } else { head.opened_at + self.settings.linger };
        let due = ledgers().map(|ledger| ledger.opens_at).fold(lane.not_before.max(filled_at), Instant::max);
        let turn = if hurried { now } else { now + PATIENCE };
        let place = match lane.place {
            _ if due > now => Place::Timer(due),
            Place::Ready(earlier) => Place::Ready(earlier.min(turn)),
            _ => Place::Ready(turn),
        };
        self.move_to(id, place);
    }

    fn drop_lane(&mut self, id: LaneId) {
        self.move_to(id, Place::Calling);
        if let Some(lane) = self.lanes[id].take() {
            self.ids.remove(&lane.destination.workflow_id);
            self.used_bytes -= lane.footprint();
            self.free_ids.push(id);
        }
    }

    fn schedule_all(&mut self, now: Instant) {
        for id in 0..self.lanes.len() {
            if self.lanes[id].as_ref().is_some_and(|lane| lane.place != Place::Calling) {
                self.schedule(id, now);
            }
        }
    }

    /// The next time at which a call may become due by itself.
    pub fn next_wake(&self) -> Option<Instant> {
        self.timers.first().map(|(at, _)| *at).into_iter().chain(self.throttle.paused_until).min()
    }

    fn set_phase(&mut self, slots: &[Slot], phase: Phase) {
        for (_, ledger) in self.ledgers.iter_mut().filter(|(slot, _)| slots.contains(slot)) {
            ledger.phase = phase;
        }
    }

    /// The first step of a handover: these partitions' items go out as soon as the rate allows.
    pub fn drain(&mut self, slots: &[Slot], now: Instant) {
        self.set_phase(slots, Phase::Draining);
        self.schedule_all(now);
    }

    /// Whether waiting longer would deliver more of these partitions. Held lanes are not waited for.
    pub fn is_draining(&self, slots: &[Slot]) -> bool {
        self.lanes
            .iter()
            .flatten()
            .any(|lane| lane.hold.is_none() && lane.all_parcels().any(|parcel| touches(parcel, slots)))
    }

    /// The second step: forgets these partitions' queued items. Their next owner reads them again.
    pub fn abandon(&mut self, slots: &[Slot], now: Instant) {
        self.set_phase(slots, Phase::Abandoned);
        for lane in self.lanes.iter_mut().flatten() {
            lane.found.retain(|(slot, _)| !slots.contains(slot));
            let parcels = std::mem::take(&mut lane.parcels).into_iter();
            lane.parcels =
                parcels.filter_map(|parcel| without(parcel, slots, &mut self.used_bytes)).collect();
        }
        self.schedule_all(now);
    }

    /// Whether an open call carries these partitions' items. A handover must wait for it.
    pub fn is_calling(&self, slots: &[Slot]) -> bool {
        self.lanes
            .iter()
            .flatten()
            .any(|lane| lane.away.as_ref().is_some_and(|parcel| touches(parcel, slots)))
    }

    /// The last step, after the final commit.
    pub fn release(&mut self, slots: &[Slot]) {
        self.ledgers.retain(|slot, _| !slots.contains(slot));
    }
}

fn touches(parcel: &Parcel, slots: &[Slot]) -> bool {
    parcel.parts.iter().any(|part| slots.contains(&part.slot))
}

/// Takes partitions' items out of a parcel, and leaves their offsets open in their ledgers.
fn without(parcel: Parcel, slots: &[Slot], used_bytes: &mut usize) -> Option<Parcel> {
    if !touches(&parcel, slots) {
        return Some(parcel);
    }
    let rest = parcel.select(|_, slot, _| !slots.contains(&slot));
    *used_bytes = *used_bytes - parcel.footprint() + rest.as_ref().map_or(0, Parcel::footprint);
    rest
}
