//! How the simulated Temporal answers each call, and the promises that it checks then.

use std::time::Duration;

use super::replica::ModelRequest;
use super::workflow::{RecordId, Sent};
use super::world::{PAYLOAD_LIMIT, World};
use crate::bridge::core::{Answer, DeliveredKeys, Lookup};
use crate::bridge::deliver::Trail;
use crate::config::{Delivery, WhenOpen};
use crate::temporal::Cause;

impl World {
    pub fn serve(&mut self, group: usize, request: ModelRequest) -> Answer {
        let (goes_wrong, workflow) = (self.goes_wrong(), &mut self.workflows[group]);
        match request {
            ModelRequest::Measure => Answer::Measured(workflow.size),
            ModelRequest::Lookup { epochs, since } => {
                Answer::Found(workflow.look_up(Trail::new(epochs, since)))
            }
            ModelRequest::Keys { partitions, since } => {
                let keys = workflow.keys.iter().rev().copied().filter(|(_, at)| *at >= since).collect();
                Answer::Keys(DeliveredKeys { partitions, keys })
            }
            ModelRequest::Reply { .. } if self.stuck_group == Some(group) => {
                Answer::Failed(Cause::SlowHandler.because("stuck"))
            }
            ModelRequest::Reply { record: (number, offset), partition } => {
                if let Some(answer) = self.await_activity(group, (number, offset), partition) {
                    return answer;
                }
                let record = self.partitions[number].log.get_mut(&offset).unwrap();
                assert!(record.is_delivered, "{number}@{offset} has a reply, and was never applied");
                record.is_settled = true;
                Answer::Replied(partition, offset)
            }
            ModelRequest::DeadLetter(_) if goes_wrong => Answer::Failed(Cause::Rejected.because("unwritten")),
            ModelRequest::DeadLetter((partition, offset)) => {
                let record = self.partitions[partition].log.get_mut(&offset).unwrap();
                assert!(record.size > Some(PAYLOAD_LIMIT), "a deliverable record became a dead letter");
                record.is_settled = true;
                Answer::DeadLettered(vec![true])
            }
            ModelRequest::GiveUp(records) => {
                let mut write = |record| {
                    let is_written = !self.goes_wrong();
                    if is_written {
                        self.orphan(record);
                    }
                    is_written
                };
                Answer::DeadLettered(records.into_iter().map(&mut write).collect())
            }
            ModelRequest::Signal(_) if self.stuck_group == Some(group) => {
                Answer::Failed(Cause::Rejected.because("stuck"))
            }
            ModelRequest::Signal(sent) if self.settings.cases[sent.case].policy.is_activity() => {
                self.start_activity(group, sent)
            }
            ModelRequest::Signal(sent) if sent.bytes > PAYLOAD_LIMIT => {
                Answer::Failed(Cause::TooLarge.because("simulated"))
            }
            ModelRequest::Signal(sent) => self.deliver(group, sent),
        }
    }

    fn orphan(&mut self, (partition, offset): RecordId) {
        let now = self.now().wall_millis;
        let record = self.partitions[partition].log.get_mut(&offset).unwrap();
        let missing = self.settings.cases[record.case].policy.missing_workflow;
        assert!(
            record.is_abandoned
                || missing.is_some_and(|it| now + 1 - record.timestamp >= it.wait.as_millis() as i64),
            "{partition}@{offset} did not wait"
        );
        assert!(!record.is_delivered, "{partition}@{offset} was delivered, and became a dead letter");
        record.is_settled = true;
        record.is_orphan = true;
    }

    fn deliver(&mut self, group: usize, sent: Sent) -> Answer {
        let now = self.now();
        let (delivery, when_open) =
            self.deliveries.get(sent.case).copied().unwrap_or((Delivery::Signal, WhenOpen::Skip));
        if let Some(answer) = self.turn_away(group, &sent, delivery, when_open) {
            return answer;
        }
        let workflow = &mut self.workflows[group];
        let is_duplicate = match self.settings.cases[sent.case].policy.lookup {
            Lookup::WorkflowId => workflow.runs > 0,
            Lookup::AllRuns => workflow.is_open && when_open == WhenOpen::Skip,
            Lookup::Histories | Lookup::Activities => false,
        };
        let is_slow = delivery.sends_updates() && self.random.bool();
        for (partition, offset) in &sent.records {
            let record = self.partitions[*partition].log.get_mut(offset).unwrap();
            let may_repeat = is_duplicate || (sent.is_flush && self.settings.windows().is_some());
            assert!(!record.is_delivered || may_repeat, "promise 5: {partition}@{offset} came twice");
            record.is_settled |= !is_slow;
            record.is_delivered |= !is_duplicate;
        }
        if is_duplicate {
            return Answer::Duplicate;
        } else if delivery.runs_each_record() {
            workflow.close();
            workflow.closes_at =
                self.run_millis.clone().map(|it| now.instant + Duration::from_millis(self.random.u64(it)));
        }
        let started = workflow.take(sent, delivery, now);
        if delivery.ends_workflows() {
            (workflow.is_open, workflow.closes_at) = (false, None);
        }
        let running = self.workflows.iter().filter(|it| it.closes_at.is_some()).count() as u32;
        assert!(
            self.settings.max_running.is_none_or(|most| running <= most),
            "promise 10: {running} are running"
        );
        self.most_running = self.most_running.max(running);
        if is_slow { Answer::Applied { started, run_id: "run".into() } } else { Answer::Accepted { started } }
    }

    /// The answer to a call that changes nothing in its workflow.
    fn turn_away(
        &mut self,
        group: usize,
        sent: &Sent,
        delivery: Delivery,
        when_open: WhenOpen,
    ) -> Option<Answer> {
        let (now, workflow) = (self.now().wall_millis, &self.workflows[group]);
        let needs_run = self.settings.cases[sent.case].policy.missing_workflow.is_some();
        let record =
            sent.records.first().and_then(|(number, offset)| self.partitions[*number].log.get_mut(offset));
        match record {
            Some(record)
                if delivery.ends_workflows()
                    && workflow.runs > 0
                    && (!workflow.is_open || record.void_at.is_some()) =>
            {
                assert!(!record.is_delivered, "a termination is sent again");
                // The delivery spares a later run only where the core has told it of an earlier try.
                let is_told =
                    record.void_at.is_none_or(|at| sent.sent_since.is_some_and(|since| since <= at + 1));
                assert!(
                    is_told || !workflow.is_open,
                    "a termination that was read again could hit a later run"
                );
                (record.is_settled, record.void_at) = (true, record.void_at.or(Some(now)));
                Some(Answer::Void)
            }
            _ if needs_run && !workflow.is_open => Some(Answer::NoWorkflow),
            _ if when_open == WhenOpen::Queue && workflow.is_open => Some(Answer::StillOpen),
            Some(record) if record.is_invalid => {
                record.is_settled = true;
                Some(Answer::Void)
            }
            _ => None,
        }
    }
}
