//! Joins the core's parts, and is all that the driver sees of them.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::backlog::{CatchUp, Parking, Pauses, Rounds, overflow};
use super::clock::EarlySend;
use super::dispatch::{Answer, Dispatcher, DueCall, Orders};
use super::handover::Handover;
use super::ids::{CaseId, LaneId, PartitionId};
use super::lane::Arrival;
use super::offsets::{
    Bookmark, Commit, Committer, LogFate, LogFinding, LogWatch, Offsets, PartitionState, ResumePoint,
};
use super::running::{Claims, Watch, WatchOrder};
use super::settings::{CaseSettings, Settings};
use crate::kafka::Bounds;
use crate::now::Now;
use crate::wire::WorkflowHash;

/// Whether the consumer may be polled.
#[derive(PartialEq)]
pub enum Room {
    Free,
    /// What is paused may have changed. Apply that first.
    Reviewed,
    Full,
}

pub struct Core {
    logs: BTreeMap<PartitionId, LogWatch>,

    pub(super) dispatcher: Dispatcher,
    pub(super) committer: Committer,
    handover: Option<Handover>,
    /// For each partition, at most how many records a handover found that no next owner will.
    pub(super) lost: Vec<(PartitionId, i64)>,
    catch_up: CatchUp,
    pub(super) parking: Parking,
    rounds: Rounds,
    pub(super) pauses: Pauses,
    /// What the group's consumer may fill of the buffer.
    capacity: usize,
    /// One burst of large records could fill the buffer between two ticks, so this much use brings a review too.
    review_at_bytes: usize,
    pub(super) released_windows: u64,
}

/// Partitions and records.
impl Core {
    pub fn new(settings: Settings, mut random: fastrand::Rng, now: Instant) -> Self {
        Self {
            logs: BTreeMap::new(),

            committer: Committer::new(&settings, random.fork(), now),

            catch_up: CatchUp::new(now),
            parking: Parking::new(now),
            rounds: Rounds::default(),
            capacity: settings.buffer_bytes,
            pauses: Pauses::default(),
            handover: None,
            lost: Vec::new(),
            review_at_bytes: 0,
            released_windows: 0,
            dispatcher: Dispatcher::new(settings, random, now),
        }
    }

    /// The group has given this replica a partition. It gets a position once its offsets are known.
    pub fn adopt(&mut self, id: PartitionId, reuses_offsets: bool) {
        self.logs.insert(id, LogWatch::new(reuses_offsets));
    }

    pub fn handle_offsets(&mut self, id: PartitionId, offsets: Offsets, now: Instant) -> LogFinding {
        let lowest_aside =
            self.dispatcher.partitions.get(id).and_then(|state| state.asides().lowest_offset());
        let loses_asides = lowest_aside.is_some_and(|offset| offset < offsets.bounds.low);
        if loses_asides {
            self.end_refetch(now);
        }
        let log = self.logs.get_mut(&id).expect("the partition was adopted");
        if let Some(state) = self.dispatcher.partitions.get_mut(id) {
            let finding = log.check(&offsets, state, now);
            if loses_asides {
                self.dispatcher.reschedule_all(now);
            }
            return finding.with_loss(self.parking.forget_deleted(id, &mut self.dispatcher, now));
        }
        let mut finding = log.resume(offsets, &self.dispatcher.settings.versions, now);
        if let LogFinding::Positioned(resume) = &mut finding {
            self.rounds.resume(resume);
            let high = log.bounds().high;
            self.assign(id, ResumePoint::clone(resume), now);
            self.dispatcher.partitions[id].high = high;
        }
        finding
    }

    /// Takes in an earlier version of the route's rules, and returns the ID of its first case.
    pub fn learn_rules(&mut self, version: &str, cases: &[CaseSettings]) -> CaseId {
        let settings = &mut self.dispatcher.settings;
        settings.versions.earlier.insert(version.into());
        settings.cases.extend(cases);
        settings.cases.len() - cases.len()
    }

    pub fn assign(&mut self, id: PartitionId, mut resume: ResumePoint, now: Instant) {
        resume.slots.take_if(|_| self.dispatcher.cap.is_none());
        let pause = self.dispatcher.takeover_pause(&resume);
        self.dispatcher.partitions.insert(id, PartitionState::new(resume, pause, now));
    }

    /// Whether some records that are not committed keep earlier rules.
    pub fn has_earlier_rules(&self) -> bool {
        self.dispatcher
            .partitions
            .iter()
            .any(|(_, state)| !state.resume.earlier.from(state.committed.offset).is_empty())
    }

    /// Whether the next look at the offsets should go to another broker.
    pub fn wants_second_opinion(&self) -> bool {
        self.logs.values().any(|log| log.end.wants_second_opinion())
    }

    /// Whether a window would end if its partition's end turned out not to have moved.
    pub fn wants_offsets(&self, now: Instant) -> bool {
        let is_due = |id| self.dispatcher.lanes.first_idle_end(id).is_some_and(|at| at <= now);
        self.dispatcher
            .partitions
            .iter()
            .any(|(id, state)| is_due(id) && state.clock.may_be_idle(state.next()))
    }

    /// As Kafka last gave them.
    pub fn log_bounds(&self, id: PartitionId) -> Bounds {
        self.logs.get(&id).map_or(Bounds { low: 0, high: 0 }, LogWatch::bounds)
    }

    /// How far `offset` is from the partition's end, which reading may have passed since Kafka gave it.
    pub fn lag_from(&self, id: PartitionId, offset: i64) -> i64 {
        let next = self.state_of(id).map_or(0, PartitionState::next);
        self.log_bounds(id).high.max(next) - offset
    }

    #[inline]
    pub fn state_of(&self, id: PartitionId) -> Option<&PartitionState> {
        self.dispatcher.partitions.get(id)
    }

    /// Give them before a new partition's offsets.
    pub fn handle_orders(&mut self, orders: Orders, now: Instant) {
        if orders != self.dispatcher.orders {
            let known = &self.dispatcher.orders.abandoned;
            let new = orders.abandoned.iter().filter(|(group, ends)| known.get(*group) != Some(ends));
            self.parking.parked.make_due(new.map(|(group, _)| group.as_str()));
            self.dispatcher.handle_orders(orders, now);
        }
    }

    pub fn orders(&self) -> &Orders {
        &self.dispatcher.orders
    }

    pub fn set_share(&mut self, share: f64) {
        self.dispatcher.set_share(share);
    }

    /// What `take_turn` will allow.
    pub fn set_call_rate(&mut self, per_second: f64) {
        self.dispatcher.waiting_room.set_call_rate(per_second);
    }

    /// A record may have one for each workflow. Give all of them before any other call.
    #[inline]
    pub fn handle_arrival(&mut self, arrival: Arrival, now: Now) {
        let Self { dispatcher, parking, .. } = self;
        let (lane, offset) = (dispatcher.lanes.find(arrival.workflow_id), arrival.offset);
        let workflow =
            lane.map_or_else(|| WorkflowHash::of(arrival.workflow_id), |id| dispatcher.lanes[id].hash());
        let state = &mut dispatcher.partitions[arrival.partition];
        let clock = state.read(offset, arrival.target.timestamp, now);
        let mut read_at = now.instant;
        if dispatcher.settings.cases[arrival.case].windows.is_some() {
            state.read_times.note(Bookmark { offset, clock }, now);
            read_at = state.read_times.first(Bookmark { offset, clock }, read_at, now);
        }
        let is_aside = !state.asides().is_empty() && state.asides().get(workflow).is_some();
        if !is_aside
            && parking.is_in_use(state)
            && parking.take((workflow, lane), &arrival, (clock, read_at), dispatcher)
        {
            return;
        }
        let id = lane.unwrap_or_else(|| dispatcher.open_lane(&arrival, now.instant));
        dispatcher.lanes[id].arrivals += 1;
        dispatcher.suspect_run(id, &arrival, clock, now.instant);
        if is_aside {
            dispatcher.partitions[arrival.partition].watermark.asides.leave(workflow, id, offset, read_at);
        } else {
            dispatcher.enqueue(id, &arrival, (clock, read_at), now);
        }
    }

    /// Moves past a record that gives no item.
    pub fn handle_skipped(&mut self, id: PartitionId, offset: i64, timestamp: i64, now: Now) {
        self.dispatcher.partitions[id].read(offset, timestamp, now);
    }

    /// Moves past offsets that have no record to deliver, such as transaction markers.
    pub fn advance(&mut self, id: PartitionId, next: i64) {
        self.dispatcher.partitions[id].watermark.advance(next);
    }

    /// Keeps the watermark below a record until its dead letter is written.
    pub fn begin_dead_letter(&mut self, id: PartitionId, offset: i64, bytes: usize, now: Instant) {
        self.dispatcher.partitions.charge(bytes);
        let state = &mut self.dispatcher.partitions[id];
        // One that is read again has an earlier clock, which the records after it restore.
        let clock = if offset < state.next() { 0 } else { state.clock.millis() };
        state.watermark.open(Bookmark { offset, clock }, None, now);
        state.refused.add(offset);
    }

    /// The partition may have been handed over since.
    pub fn end_dead_letter(&mut self, id: PartitionId, offset: i64, bytes: usize) {
        self.dispatcher.partitions.refund(bytes);
        if let Some(state) = self.dispatcher.partitions.get_mut(id) {
            state.watermark.close(offset, None);
            state.refused.mark_written(offset);
        }
    }

    /// Lets the lanes that wait for a dead letter try again.
    pub fn wake_blocked(&mut self, now: Instant) {
        self.dispatcher.wake_blocked(now);
    }
}

/// The buffer.
impl Core {
    pub fn used_bytes(&self) -> usize {
        self.dispatcher.partitions.used_bytes()
    }

    /// What the group's consumer may still fill.
    pub fn free_bytes(&self) -> usize {
        if self.parking.holds_reading() { 0 } else { self.capacity.saturating_sub(self.used_bytes()) }
    }

    /// It holds from the next review. What is over a smaller size leaves as it is sent or set aside.
    pub fn resize_buffer(&mut self, bytes: usize) {
        self.dispatcher.settings.buffer_bytes = bytes;
    }

    #[inline]
    pub fn poll_room(&mut self, now: Instant) -> Room {
        let is_review_due = self.used_bytes() > self.review_at_bytes;
        if is_review_due {
            self.review_buffer(now);
        }
        let is_full = self.used_bytes() >= self.capacity || self.parking.holds_reading();
        match self.pauses.may_poll(is_full, now) {
            true if is_review_due => Room::Reviewed,
            true => Room::Free,
            false => Room::Full,
        }
    }

    /// Call at each tick.
    pub fn review_buffer(&mut self, now: Instant) {
        let buffer = self.dispatcher.settings.buffer_bytes;
        // The rest is kept for the second reader.
        let has_asides = self.dispatcher.partitions.review_asides();
        let capacity = if has_asides || self.parking.parked.len() > 0 { buffer / 8 * 7 } else { buffer };
        self.capacity = capacity;
        let load = self.dispatcher.review_load(self.committer.usable_lease(now).is_some(), now);
        if self.used_bytes() > capacity / 4 * 3 {
            self.set_aside(load, capacity / 2, now);
        }
        if self.used_bytes() > capacity / 4 * 3 {
            self.parking.park_lanes(&mut self.dispatcher, load, capacity, now);
        }
        self.parking.review(&mut self.dispatcher, now);
        if self.used_bytes() > capacity / 16 * 15 {
            self.send_windows_early(load.has_spare_calls && self.pauses.is_any_paused(), now);
        }
        self.dispatcher.review_waiting(self.used_bytes() > capacity / 4 * 3, now);
        let is_saturated = self.dispatcher.lanes.first_ready().is_some();
        self.pauses.review(
            &self.dispatcher.partitions,
            capacity,
            (is_saturated, self.parking.holds_reading()),
            now,
        );
        let mut least = capacity / 4 * 3;
        if self.dispatcher.cap.is_some() {
            self.pauses.review_queues(&self.dispatcher.lanes, &self.dispatcher.partitions, capacity);
            // Reading alone can end a takeover.
            self.dispatcher.note_turns_changed();
            least = 0;
        }
        self.review_at_bytes = (self.used_bytes() + capacity / 32).max(least);
    }

    fn set_aside(&mut self, load: overflow::Load, target: usize, now: Instant) {
        for id in overflow::set_aside(&mut self.dispatcher, load, target) {
            self.catch_up.handle_trimmed(self.dispatcher.lanes[id].hash());
            self.dispatcher.reschedule(id, now);
        }
    }

    fn send_windows_early(&mut self, is_held_up: bool, now: Instant) {
        let (ids, early_send) = overflow::send_windows_early(&mut self.dispatcher, self.capacity, is_held_up);
        for id in ids {
            let is_window = self.dispatcher.settings.windows_of(self.dispatcher.lanes[id].head()).is_some();
            self.released_windows += u64::from(is_window && early_send == EarlySend::Release);
            self.dispatcher.reschedule(id, now);
        }
    }

    pub fn is_paused(&self, id: PartitionId) -> bool {
        self.pauses.is_paused(id)
    }
}

/// The second reader, which serves the groups that are set aside.
impl Core {
    /// The partition and offset whose record is wanted next.
    pub fn poll_refetch(&mut self, now: Instant) -> Option<(PartitionId, i64)> {
        self.catch_up.poll(&mut self.dispatcher, now)
    }

    /// The first record from the offset that was asked for. It has at most one arrival for each workflow.
    pub fn handle_refetched<'a>(
        &mut self,
        offset: i64,
        timestamp: i64,
        arrivals: impl IntoIterator<Item = Arrival<'a>>,
        now: Now,
    ) {
        self.catch_up.handle_record((offset, timestamp), arrivals, &mut self.dispatcher, now);
    }

    /// There is no record between the offset that was asked for and `position`.
    pub fn handle_refetch_gap(&mut self, position: i64) {
        self.catch_up.handle_gap(position);
    }

    /// The record that was asked for cannot be had now.
    pub fn interrupt_refetch(&mut self, now: Instant) {
        self.catch_up.interrupt(&mut self.dispatcher, now);
    }

    pub(super) fn end_refetch(&mut self, now: Instant) {
        self.catch_up.end_pass(&mut self.dispatcher, now);
    }
}

/// Calls and commits.
impl Core {
    /// The next time at which a call may become due by itself.
    pub fn next_wake(&self) -> Option<Instant> {
        self.dispatcher.next_wake()
    }

    /// `take_turn` is asked before a delivery, and fails with the time until the route may make one.
    pub fn poll_call(
        &mut self,
        now: Now,
        take_turn: impl FnOnce() -> Result<(), Duration>,
    ) -> Option<DueCall<'_>> {
        self.dispatcher.poll_call(self.committer.usable_lease(now.instant), now, take_turn)
    }

    pub fn handle_answer(&mut self, id: LaneId, answer: Answer, now: Now) {
        self.dispatcher.handle_answer(id, answer, now);
    }

    /// The lane's call goes on, but waits for the visibility store or a worker, and so leaves its place to another.
    pub fn handle_long_wait(&mut self, id: LaneId) {
        self.dispatcher.handle_long_wait(id);
    }

    pub fn poll_watch(&mut self, now: Instant) -> Option<WatchOrder> {
        self.dispatcher.poll_watch(now)
    }

    /// At some time since the watch began, its workflow ID has had no open run. With `is_taken` it has a closed one.
    pub fn handle_run_ended(&mut self, watch: Watch, is_taken: bool, now: Instant) {
        self.dispatcher.handle_run_ended(watch, is_taken, now);
    }

    pub(super) fn poll_routine_commit(&mut self, now: Now) -> Option<Commit> {
        let read_to = self.dispatcher.orders.read_to;
        if self.committer.obeyed() != read_to && self.dispatcher.obeys() {
            self.committer.set_obeyed(read_to);
        }
        let Dispatcher { cap, partitions, .. } = &mut self.dispatcher;
        self.committer.poll(partitions, cap.as_ref(), now)
    }

    /// It also moves a handover on.
    pub fn poll_commit(&mut self, now: Now) -> Option<Commit> {
        let Dispatcher { cap, lanes, settings, partitions, .. } = &mut self.dispatcher;
        cap.iter_mut().for_each(|cap| cap.plan(lanes, settings, partitions, now));
        let Some(mut handover) = self.handover.take() else { return self.poll_routine_commit(now) };
        let commit = handover.poll(self, now);
        match handover.released() {
            Some(ids) => {
                self.rounds.remember(ids.iter().filter_map(|id| self.dispatcher.partitions.get(*id)));
                self.dispatcher.partitions.remove(ids);
                self.dispatcher.lanes.forget_partitions(ids);
                self.parking.forget_partitions(ids);
                self.logs.retain(|id, _| !ids.contains(id));
            }
            None => self.handover = Some(handover),
        }
        commit
    }

    pub fn handle_commit(&mut self, commit: Commit, succeeded: bool, now: Instant) {
        if succeeded {
            self.committer.handle_success(commit, &mut self.dispatcher.partitions);
            self.wake_blocked(now);
        } else {
            self.committer.handle_failure(now);
        }
    }

    /// Call before [`handle_commit`](Self::handle_commit), for one that reads them. None where that failed.
    pub fn handle_claims(&mut self, claims: Option<Claims>, now: Instant) {
        let Dispatcher { cap, partitions, .. } = &mut self.dispatcher;
        cap.as_mut().expect("only a route with a cap reads claims").handle_claims(claims, partitions, now);
    }

    /// The brokers take less metadata than a commit had. Returns false where commits cannot be shorter.
    pub fn shorten_metadata(&mut self) -> bool {
        self.committer.shorten_metadata()
    }

    /// More time may have passed than the clock shows.
    pub fn void_lease(&mut self, now: Instant) {
        self.committer.void_lease(now);
    }
}

/// Partitions that go.
impl Core {
    /// Nothing may be read until it is over. See [`Handover::begin`].
    pub fn hand_over(&mut self, ids: &[PartitionId], drain: Option<Duration>, commits: bool, now: Instant) {
        assert!(!self.is_handing_over(), "two handovers at once");
        self.handover = Some(Handover::begin(self, ids, drain, commits, now));
    }

    /// Those that had too many open windows, and whose first round is over. Hand them over, and adopt them again.
    pub fn finished_rounds(&self) -> Vec<PartitionId> {
        Rounds::finished(&self.parking, &self.dispatcher)
    }

    pub fn is_handing_over(&self) -> bool {
        self.handover.is_some()
    }

    pub fn take_lost(&mut self) -> Vec<(PartitionId, i64)> {
        std::mem::take(&mut self.lost)
    }

    /// These partitions' topic is gone. Their open windows close, since only this replica still has their records.
    pub fn end_logs(&mut self, ids: &[PartitionId], now: Instant) {
        for id in ids {
            self.dispatcher
                .partitions
                .get_mut(*id)
                .into_iter()
                .for_each(|state| state.fate = LogFate::Deleted);
        }
        self.dispatcher.reschedule_all(now);
    }
}
