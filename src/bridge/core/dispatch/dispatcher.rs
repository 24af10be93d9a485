//! Says when each lane is due, and begins its next call.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::call::{Call, Destination, DueCall};
use super::lanes::{Lanes, Wakeup};
use super::next_call::{NextCall, NoCall, next_call, outgoing};
use super::orders::Orders;
use super::resends::RecentKeys;
use super::throttle::Throttle;
use super::waiting_room::WaitingRoom;
use crate::bridge::core::backlog::Load;
use crate::bridge::core::clock::{Cut, Ending};
use crate::bridge::core::ids::LaneId;
use crate::bridge::core::lane::{Arrival, Credit, Lane};
use crate::bridge::core::offsets::{Partitions, Phase, ResumePoint};
use crate::bridge::core::running::{Cap, Runs};
use crate::bridge::core::settings::{SETTLE, Settings};
use crate::now::Now;
use crate::record::Target;
use crate::temporal::CALL_TIMEOUT;

/// While calls are scarce, a full signal goes before a part-filled one that has waited up to this much longer.
const PATIENCE: Duration = Duration::from_secs(1);

/// A lane that has been ready for this long is waiting for Temporal.
const CALL_WAIT: Duration = Duration::from_millis(100);
const SPARE_AFTER: Duration = Duration::from_secs(1);

/// Records that were settled without a delivery.
#[derive(Default)]
pub struct Dropped {
    /// The history had them.
    pub already_delivered: u64,
    /// Starts whose ID was taken, and resends.
    pub duplicates: u64,
    /// Signals whose workflow never came, and that are skipped.
    pub without_workflow: u64,
}

pub struct Dispatcher {
    pub settings: Settings,
    /// Every change to a lane is entered here.
    pub partitions: Partitions,
    pub(super) random: fastrand::Rng,
    pub lanes: Lanes,
    pub throttle: Throttle,
    /// Lanes with a call open that the throttle does not count.
    pub(super) waiting_long: BTreeSet<LaneId>,
    pub waiting_room: WaitingRoom,
    pub(super) keys: RecentKeys,
    pub runs: Runs,
    pub orders: Orders,
    /// Only with `max_running`.
    pub cap: Option<Cap>,
    /// How many lanes have joined a line for slots.
    pub(super) slot_turns: u64,
    /// This replica's part of each workflow's rate.
    pub(super) share: f64,
    /// When lanes last waited for something that they all share.
    crowded_at: Instant,
    /// Since this was last taken.
    pub dropped: Dropped,
}

impl Dispatcher {
    pub fn new(settings: Settings, random: fastrand::Rng, now: Instant) -> Self {
        Self {
            throttle: Throttle::new(settings.max_in_flight),
            keys: RecentKeys::new(settings.resends),
            runs: Runs::default(),
            orders: Orders::default(),
            cap: settings.max_running.map(|most| Cap::new(most, now)),
            slot_turns: 0,
            settings,
            random,
            partitions: Partitions::default(),
            lanes: Lanes::default(),
            waiting_long: BTreeSet::new(),
            waiting_room: WaitingRoom::default(),
            share: 1.0,
            crowded_at: now,
            dropped: Dropped::default(),
        }
    }

    pub fn set_share(&mut self, share: f64) {
        self.share = share.clamp(1e-6, 1.0);
    }

    /// The pause between an answer and the lane's next signal. Counted from the answer, it holds at the
    /// server however calls are delayed.
    pub(super) fn interval(&self) -> Duration {
        let mut rate = self.settings.rate * self.share;
        // Three replicas at 1.33 a second could put 6 signals into one second; at 1 they cannot.
        if self.share < 1.0 && rate > 1.0 {
            rate = (rate + 1e-9).floor();
        }
        Duration::from_secs_f64(rate.recip())
    }

    /// How long a partition's new owner waits before it sends, once the last one's lease is over.
    pub fn takeover_pause(&self, resume: &ResumePoint) -> Duration {
        let mut pause = Duration::ZERO;
        if resume.is_inherited() {
            pause += self.interval().min(Duration::from_secs_f64(self.settings.rate.recip().max(5.0)));
        }
        if resume.suspect_until > resume.start {
            pause += SETTLE;
        }
        pause
    }

    pub fn review_load(&mut self, has_lease: bool, now: Instant) -> Load {
        let is_healthy = !self.throttle.is_failing(now) && !self.orders.is_route_paused;
        let waits_for_call = self.lanes.first_ready().is_some_and(|(turn, _)| turn + CALL_WAIT < now);
        let waits_for_takeover = self.partitions.iter().any(|(_, state)| state.grant.opens_at > now);
        if !is_healthy || !has_lease || waits_for_call || waits_for_takeover {
            self.crowded_at = now;
        }
        Load { is_healthy, has_spare_calls: now - self.crowded_at >= SPARE_AFTER }
    }

    /// `is_full` says that reading is about to stop.
    pub fn review_waiting(&mut self, is_full: bool, now: Instant) {
        let waiting = self.waiting_room.lanes.iter().map(|id| &self.lanes[*id]);
        let is_crowded =
            is_full && waiting.map(Lane::whole_footprint).sum::<usize>() > self.partitions.used_bytes() / 4;
        if self.waiting_room.review(is_crowded, now) {
            for id in self.waiting_room.lanes.clone() {
                self.lanes[id].cut_wait_short();
                self.reschedule(id, now);
            }
        }
    }

    /// The next time at which a call may become due by itself.
    pub fn next_wake(&self) -> Option<Instant> {
        let timer = self.lanes.first_timer().map(|(at, _)| at);
        let of_cap = self.cap.as_ref().and_then(Cap::next_wake);
        [timer, self.throttle.paused_until, self.runs.next_wake(), of_cap].into_iter().flatten().min()
    }

    /// The lane of an arrival's workflow, which is opened where there is none.
    #[inline]
    pub fn lane_for(&mut self, arrival: &Arrival, now: Instant) -> LaneId {
        self.lanes.find(arrival.workflow_id).unwrap_or_else(|| self.open_lane(arrival, now))
    }

    #[cold]
    pub fn open_lane(&mut self, arrival: &Arrival, now: Instant) -> LaneId {
        let Target { group, topic, shard, timestamp, .. } = arrival.target;
        let destination = Destination {
            workflow_id: arrival.workflow_id.into(),
            group: group.into(),
            topic: topic.into(),
            shard,
            timestamp,
        };
        let credit = Credit::unknown(self.settings.mark, &mut self.random);
        let mut lane = Lane::new(destination, credit, now);
        lane.call_bytes = self.settings.cases[arrival.case].policy.call_bytes();
        self.lanes.insert(lane, &mut self.partitions)
    }

    /// `times` are the log's clock at the record, and when that was first read.
    #[inline]
    pub fn enqueue(&mut self, id: LaneId, arrival: &Arrival, times: (i64, Instant), now: Now) {
        if self.lanes[id].push(arrival, times, &self.settings, &mut self.partitions, now) {
            self.reschedule(id, now.instant);
        }
    }

    /// Puts a lane where it belongs now, unless it has a call open.
    pub fn reschedule(&mut self, id: LaneId, now: Instant) {
        if self.lanes.place(id) != Wakeup::Calling {
            self.schedule(id, now);
        }
    }

    pub fn reschedule_all(&mut self, now: Instant) {
        let ids: Vec<LaneId> = self.lanes.iter().map(|(id, _)| id).collect();
        for id in ids {
            self.reschedule(id, now);
        }
    }

    /// Lets the lanes that wait for a commit or a dead letter try again.
    pub fn wake_blocked(&mut self, now: Instant) {
        while let Some(id) = self.lanes.first_blocked() {
            self.schedule(id, now);
        }
    }

    pub(super) fn schedule(&mut self, id: LaneId, now: Instant) {
        self.waiting_room.set(id, self.lanes[id].waits_for_workflow());
        if self.runs.has(id) {
            self.review_run(id, now);
        }
        match self.place_by_orders(id, now).or_else(|| self.place_for(id, now)) {
            Some(place) => self.lanes.move_to(id, place),
            None => self.lanes.remove(id, &mut self.partitions),
        }
    }

    /// None where the lane is of no more use.
    fn place_for(&self, id: LaneId, now: Instant) -> Option<Wakeup> {
        let lane = &self.lanes[id];
        let Some(head) = lane.queue.head() else {
            if self.partitions.has_aside(lane.hash()) {
                return Some(Wakeup::Refetch);
            } else if self.runs.has(id) {
                return Some(Wakeup::RunEnd);
            }
            // An empty lane is all that remembers when its workflow may be signalled again.
            return (lane.not_before > now).then_some(Wakeup::Timer(lane.not_before));
        };
        if self.keeps_waiting(id) {
            return Some(self.lanes.place(id));
        } else if lane.awaits_unparking(&self.partitions) {
            return Some(Wakeup::Refetch);
        }
        if !lane.must_filter(&self.settings, &self.partitions) {
            match lane.cut(&self.settings, &self.partitions, now) {
                Cut::Wait { partition, deadline, send_at } => {
                    return Some(Wakeup::Window { partition, deadline, send_at });
                }
                Cut::WaitForRefetch => return Some(Wakeup::Refetch),
                Cut::Send { .. } | Cut::Discard => {}
            }
        }
        let is_hurried = head.is_sealed
            || self.settings.windows_of(head).is_some()
            || self.partitions.of(head).any(|state| state.phase == Phase::Draining);
        let linger = if is_hurried { Duration::ZERO } else { self.settings.linger };
        let own_time = lane.not_before.max(head.opened_at + linger);
        let due = lane.opens_at(&self.settings, &self.partitions).map_or(own_time, |at| at.max(own_time));
        let turn = if is_hurried { now } else { now + PATIENCE };
        Some(match self.lanes.place(id) {
            _ if due > now => Wakeup::Timer(due),
            Wakeup::Ready(earlier) => Wakeup::Ready(earlier.min(turn)),
            _ => Wakeup::Ready(turn),
        })
    }

    /// `lease` is the end of the lease, where enough of it is left for a call.
    pub fn poll_call(
        &mut self,
        lease: Option<Instant>,
        time: Now,
        take_turn: impl FnOnce() -> Result<(), Duration>,
    ) -> Option<DueCall<'_>> {
        let now = time.instant;
        self.throttle.handle_time(now);
        while let Some((_, id)) = self.lanes.first_timer().filter(|(at, _)| *at <= now) {
            self.schedule(id, now);
        }
        if self.settings.windows().is_some() {
            self.wake_windows(now);
        }
        let (id, step) = loop {
            self.give_slots(time);
            if !self.throttle.has_room() {
                return None;
            }
            let (_, id) = self.lanes.first_ready()?;
            if self.orders.pause(&self.lanes[id]) {
                self.schedule(id, now);
                continue;
            }
            let is_abandoning = self.orders.abandoning(&self.lanes[id]).is_some();
            let turn = if is_abandoning { None } else { self.wait_for_turn(id, now) };
            let terms = (lease.is_some(), turn, self.orders.abandoning(&self.lanes[id]));
            match next_call(
                &mut self.lanes[id],
                &self.settings,
                &mut self.partitions,
                &mut self.keys,
                terms,
                time,
            ) {
                Ok(step) => break (id, step),
                Err(NoCall::Blocked) => {
                    self.lanes.move_to(id, Wakeup::Blocked);
                    continue;
                }
                Err(NoCall::Queued(place)) => {
                    self.lanes.move_to(id, place);
                    continue;
                }
                Err(NoCall::NotDue) => {}
                Err(NoCall::Delivered(count)) => self.dropped.already_delivered += count as u64,
                Err(NoCall::Duplicates(count)) => self.dropped.duplicates += count as u64,
                Err(NoCall::GivenUp { skipped, was_waiting }) => {
                    self.dropped.without_workflow += skipped as u64;
                    if was_waiting {
                        self.waiting_room.note_given_up(now);
                    }
                }
            }
            self.schedule(id, now);
        };
        if let NextCall::Send(_) = step
            && let Err(pause) = take_turn()
        {
            self.throttle.paused_until = Some(now + pause);
            return None;
        }
        self.lanes.move_to(id, Wakeup::Calling);
        let lane = &mut self.lanes[id];
        let (destination, case) = (lane.destination.clone(), lane.head().case);
        let ending = match step {
            NextCall::Ask(call) => {
                self.throttle.begin(0);
                return Some(DueCall { lane: id, destination, case, call });
            }
            NextCall::Reply => {
                self.waiting_long.insert(id);
                let call = Call::Reply(outgoing(lane, Ending::default(), &mut self.partitions, now, time));
                return Some(DueCall { lane: id, destination, case, call });
            }
            NextCall::Send(ending) => ending,
            NextCall::DeadLetter => Ending::default(),
        };

        lane.begin_call(ending, now);
        let chunk = lane.queue.in_flight().expect("the call has just begun");
        self.throttle.begin(chunk.bytes());
        let call = if chunk.is_given_up() || chunk.refusal.is_some() {
            let may_be_skipped = chunk.refusal.is_none() || self.settings.windows_of(chunk).is_none();
            let epoch_of =
                |(partition, _)| may_be_skipped.then(|| self.partitions[partition].resume.epoch.clone());
            Call::DeadLetter { chunk, epochs: chunk.offsets().map(epoch_of).collect() }
        } else {
            let deadline = lease.unwrap_or(now).min(now + CALL_TIMEOUT);
            Call::Deliver(outgoing(lane, ending, &mut self.partitions, deadline, time))
        };
        Some(DueCall { lane: id, destination, case, call })
    }

    fn wake_windows(&mut self, now: Instant) {
        let ends: Vec<_> = self
            .partitions
            .iter()
            .map(|(partition, it)| (partition, it.clock.millis(), it.read_to_end_at()))
            .collect();
        for (partition, clock, read_to_end_at) in ends {
            while let Some(id) = self.lanes.window_passed_by(partition, clock, read_to_end_at) {
                self.schedule(id, now);
            }
        }
    }
}
