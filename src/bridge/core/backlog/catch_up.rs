//! Says what the second reader fetches for the groups that are set aside, and takes its records.

use std::time::{Duration, Instant};

use super::asides::Aside;
use super::overflow;
use super::pass::Pass;
use crate::bridge::core::dispatch::{Dispatcher, Lanes, Wakeup};
use crate::bridge::core::ids::PartitionId;
use crate::bridge::core::lane::{Arrival, Lane};
use crate::bridge::core::offsets::{Bookmark, Phase};
use crate::bridge::core::settings::Settings;
use crate::now::Now;
use crate::wire::WorkflowHash;

/// How often lanes are looked at while none has room.
const LOOK_PAUSE: Duration = Duration::from_millis(25);
const RETRY_PAUSE: Duration = Duration::from_millis(250);

const IS_IN_PASS: &str = "the second reader fetches only for a pass";

pub struct CatchUp {
    pass: Option<Pass>,
    passes: u64,
    last_id: PartitionId,
    /// Of passes over the partitions in turn.
    rounds: u64,
    /// How many lanes share the room for those that are aside.
    sharing: usize,
    not_before: Instant,
}

impl CatchUp {
    pub fn new(now: Instant) -> Self {
        Self { sharing: 1, pass: None, passes: 0, last_id: 0, rounds: 0, not_before: now }
    }

    /// The partition and offset whose record is wanted next.
    pub fn poll(&mut self, dispatcher: &mut Dispatcher, now: Instant) -> Option<(PartitionId, i64)> {
        if self.pass.as_ref().is_some_and(|pass| pass.is_over(now)) {
            self.end_pass(dispatcher, now);
        }
        if self.pass.is_none() && now >= self.not_before {
            self.not_before = now + LOOK_PAUSE;
            self.pass = self.plan_pass(dispatcher, now);
        }
        self.pass.as_ref().map(|pass| (pass.partition, pass.next.offset))
    }

    /// What a lane is filled to.
    fn share(&self, lane: &Lane, settings: &Settings) -> usize {
        let takes_turns = overflow::takes_turns(lane, settings);
        (if takes_turns { overflow::queue_share } else { overflow::share })(settings, self.sharing)
    }

    fn is_full(&self, lane: &Lane, settings: &Settings) -> bool {
        lane.queue.second().is_some() && (lane.is_stuck() || lane.queue.bytes >= self.share(lane, settings))
    }

    fn needs_records(
        &self,
        (partition, aside): (PartitionId, &Aside),
        lanes: &Lanes,
        settings: &Settings,
    ) -> bool {
        let Some((id, lane)) = aside.lane.map(|id| (id, &lanes[id])) else { return true };
        let runs_low = lane.queue.second().is_none() || lane.queue.bytes < self.share(lane, settings) / 2;
        // Its next record may be the start of a workflow that has a slot.
        let may_be_running =
            aside.is_inherited && settings.max_running.is_some() && !lane.queue.has_records_of(partition);
        may_be_running || lanes.place(id) == Wakeup::Refetch || (runs_low && !lane.is_stuck())
    }

    /// Takes partitions in turn, and in each the group that has gone longest unserved, with those that it will pass.
    fn plan_pass(&mut self, dispatcher: &Dispatcher, now: Instant) -> Option<Pass> {
        let Dispatcher { lanes, partitions, settings, .. } = dispatcher;
        let lane_of = |aside: &Aside| aside.lane.map(|id| &lanes[id]);
        let asides = || {
            let reading = partitions.with_asides().filter(|(_, state)| state.phase == Phase::Reading);
            reading.flat_map(|(partition, state)| {
                state.asides().iter().map(move |(_, aside)| (partition, aside))
            })
        };
        let moving = || asides().filter(|(_, aside)| lane_of(aside).is_some_and(|lane| !lane.is_stuck()));
        self.sharing = moving().count();
        let buffer = settings.buffer_bytes;
        // One that cannot send without more records would never give its bytes back.
        let sending =
            moving().filter_map(|(_, aside)| aside.lane).filter(|id| lanes.place(*id) != Wakeup::Refetch);
        let sending = sending.filter(|id| !lanes.is_queued(*id));
        let filled: usize = sending.map(|id| lanes[id].queue.bytes).sum();
        let budget = (buffer / 2).saturating_sub(filled).min(buffer.saturating_sub(partitions.used_bytes()));
        // Lanes that are aside can fill a small buffer by themselves, and only a pass frees those.
        if budget < buffer / 32 && lanes.will_make_room() {
            return None;
        }
        let budget = budget.max(buffer / 32);
        let in_need = || asides().filter(|it| self.needs_records(*it, lanes, settings));
        let partition = in_need()
            .map(|(partition, _)| partition)
            .min_by_key(|partition| (*partition <= self.last_id, *partition))?;
        let rounds = self.rounds + u64::from(partition <= self.last_id);
        // Every other pass starts with the lowest, which so overtakes the rest and then shares its reading with them.
        let turn = |aside: &Aside| if rounds.is_multiple_of(2) { aside.served_in } else { 0 };
        let of_partition_id = in_need().filter(|(known, _)| *known == partition).map(|(_, aside)| aside);
        let first = of_partition_id.min_by_key(|aside| (turn(aside), aside.from.offset))?;
        let mut pass = Pass::new(partition, first.from, budget, now);
        for (workflow, aside) in partitions[partition].asides().iter() {
            let has_room =
                lane_of(aside).is_some_and(|lane| !lane.is_stuck() && !self.is_full(lane, settings));
            if aside.from.offset >= first.from.offset
                && (has_room || self.needs_records((partition, aside), lanes, settings))
            {
                pass.join(workflow, aside);
            }
        }
        self.passes += 1;
        self.last_id = partition;
        self.rounds = rounds;
        Some(pass)
    }

    pub fn handle_record<'a>(
        &mut self,
        (offset, timestamp): (i64, i64),
        arrivals: impl IntoIterator<Item = Arrival<'a>>,
        dispatcher: &mut Dispatcher,
        now: Now,
    ) {
        let pass = self.pass.as_mut().expect(IS_IN_PASS);
        let timestamp = dispatcher.partitions[pass.partition].clock.usable_again(timestamp);
        let Some(place) = pass.read(offset, timestamp, now.instant) else { return };
        for arrival in arrivals {
            self.take(&arrival, place.clock, dispatcher, now);
        }
    }

    fn take(&mut self, arrival: &Arrival, clock: i64, dispatcher: &mut Dispatcher, now: Now) {
        let pass = self.pass.as_mut().expect(IS_IN_PASS);
        let workflow = WorkflowHash::of(arrival.workflow_id);
        if !pass.serves(workflow, arrival.offset) {
            return;
        }
        let used_before = dispatcher.partitions.used_bytes();
        let id = dispatcher.lane_for(arrival, now.instant);
        let (lane, state) = (&mut dispatcher.lanes[id], &mut dispatcher.partitions[arrival.partition]);
        let (asides, offset) = (&mut state.watermark.asides, arrival.offset);
        let aside = asides.get_mut(workflow).expect("a pass serves only workflows that are aside");
        let read_at = state.read_times.first(Bookmark { offset, clock }, aside.read_at(offset), now);
        let (was_parked, is_settled) = (aside.is_unparking(), aside.placeholder == Some(offset));
        lane.take_back(was_parked, std::mem::take(&mut aside.window));
        asides.note_refetched(workflow, id, dispatcher.settings.takes_turns(arrival.case));
        asides.serve(workflow, pass.next, self.passes);
        let rest = asides.get(workflow);
        let (has_caught_up, is_unparked) =
            (rest.is_none(), was_parked && !rest.is_some_and(Aside::is_unparking));
        if !is_settled {
            dispatcher.suspect_run(id, arrival, clock, now.instant);
            dispatcher.enqueue(id, arrival, (clock, read_at), now);
        } else if lane.queue.undelivered().next().is_none() {
            lane.push(arrival, (clock, read_at), &dispatcher.settings, &mut dispatcher.partitions, now);
            lane.restore_placeholder(&mut dispatcher.partitions);
        }
        // The group's consumer may have filled what was free when the pass began.
        let used = dispatcher.partitions.used_bytes();
        pass.spend(if used < dispatcher.settings.buffer_bytes {
            used.saturating_sub(used_before)
        } else {
            usize::MAX
        });
        let leaves = has_caught_up || self.is_full(&dispatcher.lanes[id], &dispatcher.settings);
        self.pass.iter_mut().filter(|_| leaves).for_each(|pass| pass.leave(workflow));
        if leaves || is_unparked || is_settled {
            dispatcher.reschedule(id, now.instant);
        }
    }

    /// The partition has no record for this reader before `position`.
    pub fn handle_gap(&mut self, position: i64) {
        self.pass.as_mut().expect(IS_IN_PASS).skip_to(position);
    }

    /// The workflow is now aside from an earlier offset, which the pass has left behind.
    pub fn handle_trimmed(&mut self, workflow: WorkflowHash) {
        if let Some(pass) = &mut self.pass {
            pass.leave(workflow);
        }
    }

    /// The next record cannot be had now.
    pub fn interrupt(&mut self, dispatcher: &mut Dispatcher, now: Instant) {
        self.end_pass(dispatcher, now);
        self.not_before = now + RETRY_PAUSE;
    }

    pub fn end_pass(&mut self, dispatcher: &mut Dispatcher, now: Instant) {
        let Some(pass) = self.pass.take() else { return };
        self.not_before = now;
        for workflow in pass.workflows() {
            let asides = &mut dispatcher.partitions[pass.partition].watermark.asides;
            let lane = asides.get(workflow).and_then(|aside| aside.lane);
            asides.serve(workflow, pass.next, self.passes);
            if let Some(id) = lane {
                dispatcher.reschedule(id, now);
            }
        }
    }
}
