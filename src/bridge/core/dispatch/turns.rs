//! Whose turn it is to start a workflow, on a route with `when_open: queue` or `max_running`.

use std::time::Instant;

use super::call::Answer;
use super::dispatcher::Dispatcher;
use super::lanes::Wakeup;
use crate::bridge::core::ids::{LaneId, PartitionId};
use crate::bridge::core::lane::{Arrival, Chunk};
use crate::bridge::core::offsets::Bookmark;
use crate::bridge::core::running::{Watch, WatchOrder};
use crate::bridge::core::settings::SETTLE;
use crate::now::Now;

fn position_of(start: &Chunk) -> (PartitionId, i64) {
    (start.parts[0].partition, start.parts[0].first)
}

impl Dispatcher {
    /// Where a lane waits whose head may not be started yet.
    pub(super) fn wait_for_turn(&mut self, id: LaneId, now: Instant) -> Option<Wakeup> {
        let lane = &self.lanes[id];
        let (head, is_given_slot) = (lane.head(), self.runs.starting(id).is_some());
        if head.refusal.is_some() || !self.settings.takes_turns(head.case) || is_given_slot {
            return None;
        } else if self.settings.policy_of(head).awaits_last_run && self.runs.has(id) {
            return Some(Wakeup::RunEnd);
        }
        let (cap, (partition, offset)) = (self.cap.as_mut()?, position_of(head));
        cap.note_change();
        let slots = &mut self.partitions[partition].slots;
        if !self.runs.has_slot(id, partition) {
            self.slot_turns += 1;
            return Some(Wakeup::Slot { partition, turn: self.slot_turns });
        } else if !slots.may_reuse(offset) {
            slots.asked_until = slots.asked_until.max(offset + 1);
            return Some(Wakeup::Blocked);
        }
        self.runs.reserve(id, lane.hash(), head, &mut self.partitions, now);
        None
    }

    /// A lane keeps its place in a line while it has the same reason to be there.
    pub(super) fn keeps_waiting(&self, id: LaneId) -> bool {
        let lane = &self.lanes[id];
        let Some(head) = lane.queue.head().filter(|head| self.settings.takes_turns(head.case)) else {
            return false;
        };
        let (own, _) = position_of(head);
        matches!(self.lanes.place(id), Wakeup::Slot { partition, .. } if partition == own)
            && !self.runs.has(id)
    }

    /// Gives the slots that are free to the lanes that have waited longest.
    pub(super) fn give_slots(&mut self, now: Now) {
        for partition in self.lanes.partitions_with_slot_lines() {
            loop {
                let Some(id) = self.lanes.slot_line(partition).next() else { break };
                let (lane, slots) = (&self.lanes[id], &mut self.partitions[partition].slots);
                if !slots.may_take(position_of(lane.head()).1) {
                    break;
                }
                slots.last_taken_at = now.wall_millis;
                self.runs.reserve(id, lane.hash(), lane.head(), &mut self.partitions, now.instant);
                self.note_turns_changed();
                self.reschedule(id, now.instant);
            }
        }
    }

    /// Call for each record, also one that is left in Kafka.
    #[inline]
    pub fn suspect_run(&mut self, id: LaneId, arrival: &Arrival, clock: i64, now: Instant) {
        let Arrival { partition, offset, case, .. } = *arrival;
        if self.cap.is_some()
            && self.settings.takes_turns(case)
            && self.partitions[partition].slots.inherited.is_some_and(|claim| offset < claim.until)
        {
            let (of, place) = ((self.lanes[id].hash(), case), Bookmark { offset, clock });
            self.runs.suspect(id, of, (partition, place), &mut self.partitions, now);
        }
    }

    /// Call before the lane takes the answer.
    pub(super) fn tell_runs(&mut self, id: LaneId, answer: &Answer, now: Instant) {
        let (lane, partitions) = (&self.lanes[id], &mut self.partitions);
        let start = lane.queue.in_flight().filter(|chunk| self.settings.takes_turns(chunk.case));
        let of = |start: &Chunk| (lane.hash(), start.case);
        let has_slot = self.runs.starting(id).is_some();
        match (answer, start) {
            (Answer::Accepted { .. }, Some(start)) if has_slot => {
                self.runs.handle_started(id, start, partitions, now)
            }
            (Answer::Accepted { .. }, Some(start)) => {
                if lane.queue.head().is_some_and(|next| self.settings.policy_of(next).awaits_last_run) {
                    self.runs.watch(id, of(start), now, partitions);
                }
            }
            (Answer::Failed(error), Some(start)) if has_slot && error.cause.may_have_landed() => {
                let settle = if error.cause.may_be_under_way() { SETTLE } else { Default::default() };
                self.runs.watch(id, of(start), now + settle, partitions);
            }
            (Answer::StillOpen, Some(start)) => {
                self.runs.handle_not_started(id, partitions, now);
                self.runs.watch(id, of(start), now, partitions);
            }
            (Answer::Failed(_), _) | (_, Some(_)) => self.runs.handle_not_started(id, partitions, now),
            _ => return,
        }
        self.note_turns_changed();
    }

    /// For a lane with no call open. Its head may have been dropped, or handed over.
    pub(super) fn review_run(&mut self, id: LaneId, now: Instant) {
        let head = self.lanes[id].queue.head().map(position_of);
        if self.runs.starting(id).is_some_and(|starting| Some(starting) != head) {
            self.runs.handle_dropped(id, &mut self.partitions, now);
        }
        if head.is_none() {
            self.runs.forget_if_needless(id, &mut self.partitions);
        }
    }

    pub fn poll_watch(&mut self, now: Instant) -> Option<WatchOrder> {
        self.runs.poll(|id| self.lanes[id].destination.workflow_id.clone(), now)
    }

    pub fn handle_run_ended(&mut self, watch: Watch, is_taken: bool, now: Instant) {
        if self.runs.handle_ended(watch, &mut self.partitions) {
            // After a takeover, finished starts must leave the buffer without a slot, since none is given until all are read.
            if is_taken {
                self.lanes[watch.lane].note_taken();
            }
            self.note_turns_changed();
            self.reschedule(watch.lane, now);
        }
    }

    pub fn note_turns_changed(&mut self) {
        self.cap.iter_mut().for_each(|cap| cap.note_change());
    }
}
