//! What the answer to a lane's call changes.

use std::time::Duration;

use super::call::Answer;
use super::dispatcher::Dispatcher;
use super::lanes::Wakeup;
use crate::bridge::core::ids::LaneId;
use crate::bridge::core::lane::{ChunkKind, Credit, HistorySize, RetryTerms};
use crate::bridge::core::settings::CallPolicy;
use crate::now::Now;
use crate::temporal::Cause;

const CLOSING: &str = "its run is closing, and the next run takes its records";

impl Dispatcher {
    pub fn handle_long_wait(&mut self, id: LaneId) {
        if self.waiting_long.insert(id) {
            self.throttle.end(self.lanes[id].queue.in_flight().map_or(0, |chunk| chunk.bytes()));
        }
    }

    pub fn handle_answer(&mut self, id: LaneId, answer: Answer, time: Now) {
        let policy = self.lanes[id].queue.undelivered().next().map(|chunk| self.settings.policy_of(chunk));
        let is_activity = policy.is_some_and(CallPolicy::is_activity);
        // The rate spares a workflow, and an activity has none.
        let (pause, now) = (self.interval(), time.instant);
        let interval = if is_activity { Duration::ZERO } else { pause };
        self.tell_runs(id, &answer, now);
        let credit_at = |size| Credit::measured(size, self.settings.mark, self.share);
        assert!(self.lanes.place(id) == Wakeup::Calling, "an answer to no call");
        let (lane, partitions) = (&mut self.lanes[id], &mut self.partitions);
        if !self.waiting_long.remove(&id) {
            self.throttle.end(lane.queue.in_flight().map_or(0, |chunk| chunk.bytes()));
        }
        match &answer {
            Answer::Failed(error) if error.cause.is_widespread() => {
                self.throttle.overloaded(now, &mut self.random)
            }
            Answer::Failed(_)
            | Answer::Refused(_)
            | Answer::Replied(..)
            | Answer::TooFew
            | Answer::Batched { run_id: None, .. }
            | Answer::Found(_)
            | Answer::DeadLettered(_) => {}
            _ => self.throttle.succeeded(now),
        }
        let is_start = is_activity || policy.is_some_and(|it| it.starts_run);
        if let Answer::Accepted { .. } | Answer::Applied { .. } | Answer::Batched { .. } = answer {
            self.keys.handle_accepted(lane, is_start, time);
        }
        // To count them is dear where many partitions have groups aside.
        let is_retried =
            !matches!(answer, Answer::Accepted { .. } | Answer::Batched { .. } | Answer::Replied(..));
        let retry = RetryTerms {
            now,
            aside_count: if is_retried { partitions.aside_count() } else { 0 },
            random: &mut self.random,
        };
        match answer {
            Answer::Accepted { started } => {
                if lane.has_missed_workflow() {
                    self.waiting_room.note_found();
                }
                let fresh_credit = if started { credit_at(HistorySize::default()) } else { None };
                // The rate spares one run, and the next in a queue is another.
                let is_queued =
                    lane.queue.in_flight().is_some_and(|it| self.settings.policy_of(it).awaits_last_run);
                lane.handle_accepted(fresh_credit, if is_queued { now } else { now + interval }, partitions);
            }
            Answer::Applied { started, run_id } => {
                if lane.has_missed_workflow() {
                    self.waiting_room.note_found();
                }
                let fresh_credit = if started { credit_at(HistorySize::default()) } else { None };
                lane.handle_applied(fresh_credit, &run_id, partitions);
                // Where a handover has taken the update, no reply follows to pace the lane.
                if lane.queue.head().is_none_or(|head| head.applied_in.is_none()) {
                    lane.not_before = now + interval;
                }
            }
            Answer::Batched { records, run_id } => {
                lane.handle_batched(records, run_id.as_deref(), now, partitions)
            }
            Answer::TooFew => {
                lane.not_before = if lane.handle_too_few(partitions) { now } else { now + pause }
            }
            Answer::Replied(partition, offset) => {
                lane.handle_replied((partition, offset), now + interval, partitions)
            }
            Answer::Void => lane.handle_duplicate(now + interval, partitions),
            Answer::StillOpen => lane.handle_still_open(partitions),
            Answer::Duplicate => {
                self.dropped.duplicates += 1;
                lane.handle_duplicate(now + interval, partitions);
            }
            Answer::NoWorkflow => {
                lane.handle_no_workflow(&self.settings, self.waiting_room.least_pause(), partitions, now);
            }
            Answer::DeadLettered(written) if written.contains(&false) => {
                let error = Cause::Rejected
                    .because("its records were given up, and their dead letters cannot be written");
                lane.handle_failure(error, interval, retry);
                lane.queue.undo_call_for(|index| written.get(index) != Some(&true), partitions);
            }
            Answer::DeadLettered(_) => {
                let is_abandoned = lane.queue.in_flight().is_some_and(|it| it.kind == ChunkKind::Abandoned);
                lane.handle_dead_lettered(if is_abandoned { now } else { now + interval }, partitions)
            }
            Answer::Measured(size) => lane.handle_measured(size, credit_at(size), retry),
            Answer::Closing => lane.wait_for_next_run(CLOSING.into(), retry),
            Answer::Keys(keys) => self.keys.handle_history(lane, keys, is_start),
            Answer::Found(found) => lane.handle_found(found, &self.settings),
            Answer::Failed(error) if error.cause == Cause::TooLarge && lane.queue.in_flight().is_some() => {
                lane.handle_refusal(error, partitions);
            }
            Answer::Refused(error) => lane.handle_refusal(error, partitions),
            Answer::Failed(error) => {
                lane.handle_failure(error, interval, retry);
                lane.undo_failed_call(partitions);
            }
        }
        self.schedule(id, now);
    }
}
