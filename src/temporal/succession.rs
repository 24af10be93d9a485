//! How the runs of a chain follow one another, as their histories tell it.

use super::api::common::v1::Payloads;
use super::api::enums::v1::{ContinueAsNewInitiator, HistoryEventFilterType};
use super::api::history::v1::WorkflowExecutionStartedEventAttributes as Started;
use super::api::history::v1::history_event::Attributes;
use super::{CallError, Cause, Description, Temporal};

/// What a run can have of the state of the run before it. State travels only in a run's input.
#[derive(Clone, Copy, PartialEq)]
pub enum Inheritance {
    /// It has no input.
    Nothing,
    /// It has the input that the run before had, as a retry or a cron run does, and so begins where that began.
    SameStart,
    /// Its input may hold the state in which the run before ended.
    Perhaps,
    /// It is the run before, reset to some point of its history.
    Reset,
}

impl Inheritance {
    /// The stream offsets at which the next run begins, and from which it is unread. The arguments are the last run's.
    pub fn offsets(self, began_at: u64, read_until: u64) -> (u64, u64) {
        match self {
            Self::Nothing => (0, 0),
            Self::SameStart => (began_at, began_at),
            Self::Perhaps => (read_until, read_until),
            Self::Reset => (began_at, read_until),
        }
    }
}

/// The run that follows a closed one.
pub struct Successor {
    pub run_id: String,
    pub inheritance: Inheritance,
}

fn is_rerun(initiator: ContinueAsNewInitiator) -> bool {
    matches!(initiator, ContinueAsNewInitiator::Retry | ContinueAsNewInitiator::CronSchedule)
}

fn is_empty(input: &Option<Payloads>) -> bool {
    input.as_ref().is_none_or(|input| input.payloads.iter().all(|payload| payload.data.is_empty()))
}

impl Temporal {
    async fn started(&self, workflow_id: &str, run_id: &str) -> Result<Started, CallError> {
        match self.end_of_history(workflow_id, run_id, HistoryEventFilterType::AllEvent).await? {
            Attributes::WorkflowExecutionStartedEventAttributes(started) => Ok(started),
            _ => {
                Err(Cause::Unreachable.because("Temporal gave a history that does not begin with its start"))
            }
        }
    }

    /// Names the run's chain. Only where an older server's description lacks it is that a call.
    pub async fn first_run_id(&self, workflow_id: &str, run: &Description) -> Result<String, CallError> {
        if !run.info.first_run_id.is_empty() {
            return Ok(run.info.first_run_id.clone());
        }
        Ok(self.started(workflow_id, run.run_id()).await?.first_execution_run_id)
    }

    /// For a run whose predecessor's history is gone.
    pub async fn inheritance(&self, workflow_id: &str, run_id: &str) -> Result<Inheritance, CallError> {
        let started = self.started(workflow_id, run_id).await?;
        Ok(match started.initiator() {
            _ if is_empty(&started.input) => Inheritance::Nothing,
            initiator if is_rerun(initiator) => Inheritance::SameStart,
            _ => Inheritance::Perhaps,
        })
    }

    /// None where the closed run is the last of its chain.
    pub async fn successor(
        &self,
        workflow_id: &str,
        closed: &Description,
    ) -> Result<Option<Successor>, CallError> {
        let close_event =
            self.end_of_history(workflow_id, closed.run_id(), HistoryEventFilterType::CloseEvent).await?;
        let (run_id, inheritance) = match close_event {
            Attributes::WorkflowExecutionContinuedAsNewEventAttributes(event) => {
                let inheritance = if closed.is_accumulator() {
                    Inheritance::Perhaps
                } else if is_empty(&event.input) {
                    Inheritance::Nothing
                } else if is_rerun(event.initiator())
                    || self.started(workflow_id, closed.run_id()).await?.input == event.input
                {
                    Inheritance::SameStart
                } else {
                    Inheritance::Perhaps
                };
                (event.new_execution_run_id, inheritance)
            }
            Attributes::WorkflowExecutionCompletedEventAttributes(event) => {
                (event.new_execution_run_id, Inheritance::SameStart)
            }
            Attributes::WorkflowExecutionFailedEventAttributes(event) => {
                (event.new_execution_run_id, Inheritance::SameStart)
            }
            Attributes::WorkflowExecutionTimedOutEventAttributes(event) => {
                (event.new_execution_run_id, Inheritance::SameStart)
            }
            _ => (closed.reset_run_id.clone(), Inheritance::Reset),
        };
        Ok((!run_id.is_empty()).then_some(Successor { run_id, inheritance }))
    }
}
