//! A visit's calls, answered by the simulated world. It moves on between any two of them.

use std::time::Instant;

use serde_json::Value;

use super::faults::Fault;
use super::world::{MirrorWorld, StreamRun, TASK_QUEUE};
use crate::config::ACCUMULATOR_TYPE;
use crate::mirror::core::{ChainWrite, Copied, ScanSpan, Servers, WriteError};
use crate::temporal::api::common::v1::{Payload, WorkflowExecution, WorkflowType};
use crate::temporal::api::history::v1::history_event::Attributes;
use crate::temporal::api::history::v1::{
    WorkflowExecutionFailedEventAttributes, WorkflowExecutionTerminatedEventAttributes,
};
use crate::temporal::api::workflow::v1::WorkflowExecutionInfo;
use crate::temporal::{CallError, Cause, Description, Inheritance, PageSize, Polled, RunEnd, Successor};
use crate::wire::checkpoint::{Checkpoint, OUTCOME_TOPIC};
use crate::wire::outcome::{Outcome, Status};
use crate::wire::stream::{Event, POLL, Page, encode_data};
use crate::wire::to_payload;

const PAGE_EVENTS: usize = 3;
/// An event of a task that the server then refuses.
const GHOST: u64 = 0;
const MAX_RECORD_BYTES: usize = 200;
const OUTAGE_MS: i64 = 60_000;

pub struct Calls<'a> {
    world: &'a mut MirrorWorld,
    index: usize,
    /// Two queries in a row that show one end the promise.
    has_shown_ghost: bool,
}

impl<'a> Calls<'a> {
    pub fn new(world: &'a mut MirrorWorld, workflow_id: &str) -> Self {
        let index = world.workflows.iter().position(|workflow| workflow.id == workflow_id).unwrap();
        Self { world, index, has_shown_ghost: false }
    }

    fn run(&mut self, run_id: &str) -> Result<StreamRun, CallError> {
        self.world.act_perhaps();
        if self.world.has_fault(Fault::FailedCall) {
            return Err(Cause::Unreachable.because("no answer"));
        }
        Ok(self.world.workflows[self.index].runs.iter().find(|run| run.run_id == run_id).unwrap().clone())
    }

    fn write(&mut self, record: &Copied) {
        let workflow = &mut self.world.workflows[self.index];
        let value: Value = serde_json::from_slice(&record.value).unwrap();
        if record.stream_topic != OUTCOME_TOPIC {
            return workflow.copied.push(value.as_u64().unwrap());
        }
        let run = workflow.runs.iter().find(|run| value["run_id"] == run.run_id).unwrap();
        let follows_events = run.stream.iter().all(|event| workflow.copied.contains(event));
        assert!(follows_events || !self.world.copy.has_streams(), "an outcome came before its events");
        workflow.outcomes.push((run.run_id.clone(), value["result"].is_null()));
    }

    fn queried(&mut self, run: &Description) -> Result<StreamRun, CallError> {
        self.world.readings += 1;
        let mut run = self.run(run.run_id())?;
        self.has_shown_ghost =
            !self.has_shown_ghost && run.closed_at.is_none() && self.world.has_fault(Fault::Ghost);
        run.stream.extend(self.has_shown_ghost.then_some(GHOST));
        Ok(run)
    }
}

fn page_of(run: &StreamRun, from_offset: u64, most: usize) -> Page {
    let start = (from_offset as usize).clamp(run.base, run.stream.len());
    let end = run.stream.len().min(start.saturating_add(most));
    let event = |offset: usize| Event {
        topic: "t".into(),
        data: encode_data(&to_payload(&run.stream[offset])),
        offset: offset as u64,
    };
    Page {
        items: (start..end).map(event).collect(),
        next_offset: end as u64,
        more_ready: end < run.stream.len(),
    }
}

impl Servers for Calls<'_> {
    fn now(&self) -> Instant {
        self.world.now.instant
    }

    async fn describe(&mut self, run_id: &str) -> Result<Option<Description>, CallError> {
        self.world.looks += 1;
        let run = self.run(run_id)?;
        let workflow = &self.world.workflows[self.index];
        let kind = if workflow.is_accumulator { ACCUMULATOR_TYPE } else { "Publisher" };
        let time = |millis: i64| prost_wkt_types::Timestamp {
            seconds: millis / 1000,
            nanos: (millis % 1000) as i32 * 1_000_000,
        };
        let info = WorkflowExecutionInfo {
            execution: Some(WorkflowExecution { workflow_id: workflow.id.clone(), run_id: run.run_id }),
            r#type: Some(WorkflowType { name: kind.into() }),
            task_queue: TASK_QUEUE.into(),
            first_run_id: run.first_run_id,
            close_time: run.closed_at.map(time),
            history_length: run.history_length,
            history_size_bytes: if run.is_large { 1 << 20 } else { 1 << 10 },
            ..Default::default()
        };
        Ok(Some(Description { info, ..Description::default() }))
    }

    async fn first_run_id(&mut self, run: &Description) -> Result<String, CallError> {
        Ok(run.info.first_run_id.clone())
    }

    async fn runs_since(&mut self, millis: i64) -> Result<Vec<String>, CallError> {
        let listed = self.world.list(&ScanSpan { changed_since: millis, ..ScanSpan::default() }).into_iter();
        let own = listed
            .filter(|run| run.workflow_id == self.world.workflows[self.index].id && run.started_at >= millis);
        Ok(own.map(|run| run.run_id).collect())
    }

    async fn successor(&mut self, closed: &Description) -> Result<Option<Successor>, CallError> {
        Ok(self.run(closed.run_id())?.successor)
    }

    async fn inheritance(&mut self, run_id: &str) -> Result<Inheritance, CallError> {
        Ok(self.run(run_id)?.inheritance)
    }

    async fn may_carry_stream(&mut self, run_id: &str) -> Result<bool, CallError> {
        Ok(self.run(run_id)?.inherited > 0)
    }

    async fn have_same_input(&mut self, _: [&str; 2]) -> Result<bool, CallError> {
        panic!("each checkpoint here knows where its run began")
    }

    async fn run_end(&mut self, run_id: &str, _: bool) -> Result<Option<RunEnd>, CallError> {
        self.world.looks += 1;
        let run = self.run(run_id)?;
        let close_event = if run.is_followed_by(Inheritance::Reset) {
            let identity = "history-resetter".into();
            let event = WorkflowExecutionTerminatedEventAttributes { identity, ..Default::default() };
            Attributes::WorkflowExecutionTerminatedEventAttributes(event)
        } else {
            let new_execution_run_id = run.successor.map(|next| next.run_id).unwrap_or_default();
            let event = WorkflowExecutionFailedEventAttributes { new_execution_run_id, ..Default::default() };
            Attributes::WorkflowExecutionFailedEventAttributes(event)
        };
        let StreamRun { run_id, first_run_id, closed_at, .. } = run;
        Ok(closed_at.map(|closed_at| RunEnd {
            run_id,
            first_run_id,
            closed_at,
            close_event,
            source_header: None,
            may_have_lost_header: true,
        }))
    }

    async fn source_header(&mut self, end: &RunEnd) -> Result<Option<Payload>, CallError> {
        self.run(&end.first_run_id).map(|_| None)
    }

    async fn outcome(&mut self, end: RunEnd) -> Result<Outcome, CallError> {
        let (run, now) = (self.run(&end.run_id)?, self.world.now.wall_millis);
        let has_outage = !self.world.copy.has_streams() && self.world.has_fault(Fault::UnreadableResults);
        let workflow = &mut self.world.workflows[self.index];
        if has_outage {
            workflow.unreadable_until = workflow.unreadable_until.max(now + OUTAGE_MS);
        }
        if now < workflow.unreadable_until {
            return Err(Cause::ExternalStorage.because("no such object"));
        }
        let result = "x".repeat(if run.has_large_result { MAX_RECORD_BYTES } else { 1 });
        Ok(Outcome::new(Status::Completed, &workflow.id, &run.run_id).with_result(&to_payload(&result)))
    }

    async fn head(&mut self, run: &Description) -> Result<u64, CallError> {
        Ok(self.queried(run)?.stream.len() as u64)
    }

    async fn page(
        &mut self,
        run: &Description,
        from_offset: u64,
        _: &mut PageSize,
    ) -> Result<Page, CallError> {
        if self.world.workflows[self.index].lacks_poll_query {
            return Err(Cause::Rejected.because(format_args!("unknown queryType {POLL}")));
        }
        Ok(page_of(&self.queried(run)?, from_offset, PAGE_EVENTS))
    }

    async fn poll(
        &mut self,
        run: &Description,
        from_offset: u64,
        update_id: String,
    ) -> Result<Polled, CallError> {
        self.world.readings += 1;
        let mut run = self.run(run.run_id())?;
        let name = (run.run_id.clone(), update_id);
        match self.world.updates.get(&name) {
            Some(length) => run.stream.truncate(*length),
            None if run.closed_at.is_some() => return Err(Cause::NotFound.because("already completed")),
            None if from_offset != 0 && (from_offset as usize) < run.base => {}
            None if run.stream.len() <= run.base.max(from_offset as usize) => return Ok(Polled::NotYet),
            None => {}
        }
        self.world.updates.insert(name, run.stream.len());
        if from_offset != 0 && (from_offset as usize) < run.base {
            return Ok(Polled::Truncated);
        }
        Ok(Polled::Page(page_of(&run, from_offset, PAGE_EVENTS)))
    }

    async fn replay(&mut self, run: &Description, from_offset: u64) -> Result<Option<Page>, CallError> {
        self.world.readings += 1;
        let run = self.run(run.run_id())?;
        Ok((!self.world.has_fault(Fault::FailedReplay)).then(|| page_of(&run, from_offset, usize::MAX)))
    }

    async fn stored(&mut self, reference: Payload) -> Result<Payload, CallError> {
        Ok(reference)
    }

    async fn acknowledge(&mut self, _: &Description, _: &str, _: u64) -> Result<(), CallError> {
        panic!("the mirror has no ack_signal")
    }

    async fn commit(&mut self, chains: Vec<ChainWrite>) -> Result<(), WriteError> {
        let sizes = chains.iter().flat_map(|chain| &chain.events).map(|event| event.value.len());
        if let Some(largest_event) = sizes.max().filter(|size| *size > MAX_RECORD_BYTES) {
            return Err(WriteError::Refused { largest_event, why: "too large".into() });
        }
        let has_failed = self.world.has_fault(Fault::FailedCommit);
        if !has_failed || self.world.random.bool() {
            for ChainWrite { checkpoint, events } in chains {
                events.iter().for_each(|record| self.write(record));
                self.world.checkpoints.insert(checkpoint.first_run_id.clone(), checkpoint);
            }
        }
        if has_failed { Err(WriteError::Broken) } else { Ok(()) }
    }

    fn report_gap(&mut self, _: &Checkpoint, gap: &str) {
        assert!(gap.contains("is left out"), "a gap: {gap}");
    }

    fn warn(&mut self, _: &str) {}
}
