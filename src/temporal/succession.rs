//! How the runs of a chain follow one another, as their histories tell it.

use super::api::common::v1::{Payload, Payloads};
use super::api::enums::v1::{ContinueAsNewInitiator, HistoryEventFilterType};
use super::api::history::v1::WorkflowExecutionStartedEventAttributes as Started;
use super::api::history::v1::history_event::Attributes;
use super::{CallResult, Cause, Description, Temporal};
use crate::wire::JSON_PLAIN;

/// What a run can have of the state of the run before it. State travels only in a run's input.
#[derive(Clone, Copy, PartialEq)]
pub enum Inheritance {
    /// It has no input.
    Nothing,
    /// It is a retry or a cron run, and so begins where the run before began.
    Rerun,
    /// It continues with the very input that the run before had, and so begins there too.
    SameInput,
    /// Its input may hold the state in which the run before ended.
    Perhaps,
    /// It is the run before, reset to some point of its history.
    Reset,
}

impl Inheritance {
    /// The stream offsets at which the next run begins, and from which it is unread. The arguments are the last run's.
    pub fn offsets(self, began_at: Option<u64>, read_until: u64) -> (Option<u64>, u64) {
        match (self, began_at) {
            (Self::Nothing, _) => (Some(0), 0),
            (Self::Rerun | Self::SameInput, Some(offset)) => (began_at, offset),
            // To read again what was carried into it loses nothing.
            (Self::Rerun, None) => (None, 0),
            (Self::SameInput | Self::Perhaps, _) => (Some(read_until), read_until),
            (Self::Reset, _) => (began_at, read_until),
        }
    }
}

/// The run that follows a closed one.
#[derive(Clone)]
pub struct Successor {
    pub run_id: String,
    pub inheritance: Inheritance,
}

pub(super) fn is_rerun(initiator: ContinueAsNewInitiator) -> bool {
    matches!(initiator, ContinueAsNewInitiator::Retry | ContinueAsNewInitiator::CronSchedule)
}

fn is_empty(input: &[Payload]) -> bool {
    input.iter().all(|payload| payload.data.is_empty())
}

impl Temporal {
    pub async fn started(&self, workflow_id: &str, run_id: &str) -> CallResult<Started> {
        Ok(self.timed_start(workflow_id, run_id).await?.1)
    }

    /// A run's first event, after its time in milliseconds since 1970.
    pub async fn timed_start(&self, workflow_id: &str, run_id: &str) -> CallResult<(i64, Started)> {
        match self.end_of_history(workflow_id, run_id, HistoryEventFilterType::AllEvent).await? {
            (time, Attributes::WorkflowExecutionStartedEventAttributes(started)) => Ok((time, started)),
            _ => {
                Err(Cause::Unreachable.because("Temporal gave a history that does not begin with its start"))
            }
        }
    }

    /// Names the run's chain. Only where an older server's description lacks it is that a call.
    pub async fn first_run_id(&self, workflow_id: &str, run: &Description) -> CallResult<String> {
        if !run.info.first_run_id.is_empty() {
            return Ok(run.info.first_run_id.clone());
        }
        Ok(self.started(workflow_id, run.run_id()).await?.first_execution_run_id)
    }

    /// For a run whose predecessor's history is gone.
    pub async fn inheritance(&self, workflow_id: &str, run_id: &str) -> CallResult<Inheritance> {
        let started = self.started(workflow_id, run_id).await?;
        Ok(if is_rerun(started.initiator()) {
            Inheritance::Rerun
        } else if is_empty(&self.plain(started.input).await?) {
            Inheritance::Nothing
        } else {
            Inheritance::Perhaps
        })
    }

    /// A codec that encrypts makes equal inputs differ, and so does external storage.
    pub async fn plain(&self, input: Option<Payloads>) -> CallResult<Vec<Payload>> {
        self.inbound(input.unwrap_or_default().payloads).await
    }

    async fn input_of(&self, workflow_id: &str, run_id: &str) -> CallResult<Vec<Payload>> {
        self.plain(self.started(workflow_id, run_id).await?.input).await
    }

    /// False where the run's input is JSON that holds no stream's state. Each SDK's has the base offset.
    pub async fn may_carry_stream(&self, workflow_id: &str, run_id: &str) -> CallResult<bool> {
        let may_hold_state = |payload: &Payload| {
            let text = String::from_utf8_lossy(&payload.data).to_lowercase();
            let is_json = payload.metadata.get("encoding").is_some_and(|it| it == JSON_PLAIN.as_bytes());
            (!is_json && !text.is_empty()) || text.contains("base_offset") || text.contains("baseoffset")
        };
        Ok(self.input_of(workflow_id, run_id).await?.iter().any(may_hold_state))
    }

    /// False also where one of the runs is deleted.
    pub async fn have_same_input(&self, workflow_id: &str, runs: [&str; 2]) -> CallResult<bool> {
        match tokio::try_join!(self.input_of(workflow_id, runs[0]), self.input_of(workflow_id, runs[1])) {
            Err(error) if error.cause == Cause::NotFound => Ok(false),
            inputs => inputs.map(|(one, other)| one == other),
        }
    }

    /// None where the closed run is the last of its chain.
    pub async fn successor(&self, workflow_id: &str, closed: &Description) -> CallResult<Option<Successor>> {
        let (_, close_event) =
            self.end_of_history(workflow_id, closed.run_id(), HistoryEventFilterType::CloseEvent).await?;
        self.successor_by(workflow_id, closed, close_event).await
    }

    /// The same, where the run's last event is at hand.
    pub async fn successor_by(
        &self,
        workflow_id: &str,
        closed: &Description,
        close_event: Attributes,
    ) -> CallResult<Option<Successor>> {
        let (run_id, inheritance) = match close_event {
            Attributes::WorkflowExecutionContinuedAsNewEventAttributes(event) => {
                let inheritance = if closed.is_accumulator() {
                    Inheritance::Perhaps
                } else if is_rerun(event.initiator()) {
                    Inheritance::Rerun
                } else {
                    match self.plain(event.input).await? {
                        input if is_empty(&input) => Inheritance::Nothing,
                        input if input == self.input_of(workflow_id, closed.run_id()).await? => {
                            Inheritance::SameInput
                        }
                        _ => Inheritance::Perhaps,
                    }
                };
                (event.new_execution_run_id, inheritance)
            }
            Attributes::WorkflowExecutionCompletedEventAttributes(event) => {
                (event.new_execution_run_id, Inheritance::Rerun)
            }
            Attributes::WorkflowExecutionFailedEventAttributes(event) => {
                (event.new_execution_run_id, Inheritance::Rerun)
            }
            Attributes::WorkflowExecutionTimedOutEventAttributes(event) => {
                (event.new_execution_run_id, Inheritance::Rerun)
            }
            _ => (closed.reset_run_id.clone(), Inheritance::Reset),
        };
        Ok((!run_id.is_empty()).then_some(Successor { run_id, inheritance }))
    }
}
