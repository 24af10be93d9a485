//! How a run ended, from the first and the last event of its history.

use super::api::common::v1::Payload;
use super::api::enums::v1::HistoryEventFilterType;
use super::api::history::v1::history_event::Attributes;
use super::api::history::v1::{HistoryEvent, WorkflowExecutionStartedEventAttributes as Started};
use super::api::workflow::v1::WorkflowExecutionInfo;
use super::succession::is_rerun;
use super::{CallResult, Cause, Temporal, millis};
use crate::wire::outcome::{Failure, Outcome, Status};
use crate::wire::{SOURCE_HEADER, Source};

/// A page of a history has this many at least.
const SHORT_HISTORY_EVENTS: i32 = 256;
const SHORT_HISTORY_BYTES: i64 = 256 << 10;
/// Who terminates an open run when its workflow is reset.
const RESETTER: &str = "history-resetter";

/// Whether to read a closed run's history whole, which gives both of its ends in one call.
pub fn has_short_history(run: &WorkflowExecutionInfo) -> bool {
    run.history_length <= SHORT_HISTORY_EVENTS.into() && run.history_size_bytes <= SHORT_HISTORY_BYTES
}

pub struct RunEnd {
    pub run_id: String,
    pub first_run_id: String,
    /// Milliseconds since 1970.
    pub closed_at: i64,
    pub close_event: Attributes,
    pub source_header: Option<Payload>,
    /// Whether the chain's first run may have a header that this one lacks.
    pub may_have_lost_header: bool,
}

impl RunEnd {
    /// The run that follows by continue-as-new, a retry or a cron schedule.
    pub fn next_run_id(&self) -> Option<&str> {
        let run_id = match &self.close_event {
            Attributes::WorkflowExecutionContinuedAsNewEventAttributes(event) => &event.new_execution_run_id,
            Attributes::WorkflowExecutionCompletedEventAttributes(event) => &event.new_execution_run_id,
            Attributes::WorkflowExecutionFailedEventAttributes(event) => &event.new_execution_run_id,
            Attributes::WorkflowExecutionTimedOutEventAttributes(event) => &event.new_execution_run_id,
            _ => "",
        };
        Some(run_id).filter(|run_id| !run_id.is_empty())
    }

    pub fn ends_chain(&self) -> bool {
        let was_reset = matches!(&self.close_event,
            Attributes::WorkflowExecutionTerminatedEventAttributes(event) if event.identity == RESETTER);
        !was_reset && self.next_run_id().is_none()
    }
}

fn closes_run(event: &HistoryEvent) -> bool {
    matches!(
        event.attributes,
        Some(
            Attributes::WorkflowExecutionCompletedEventAttributes(_)
                | Attributes::WorkflowExecutionFailedEventAttributes(_)
                | Attributes::WorkflowExecutionCanceledEventAttributes(_)
                | Attributes::WorkflowExecutionTerminatedEventAttributes(_)
                | Attributes::WorkflowExecutionTimedOutEventAttributes(_)
                | Attributes::WorkflowExecutionContinuedAsNewEventAttributes(_)
        )
    )
}

fn source_header(started: &Started) -> Option<Payload> {
    started.header.as_ref()?.fields.get(SOURCE_HEADER).cloned()
}

/// A retry, a cron run and a reset have the headers of the run before them. A continue-as-new drops them.
fn has_first_headers(started: &Started) -> bool {
    let before = &started.continued_execution_run_id;
    before.is_empty() || (is_rerun(started.initiator()) && *before == started.first_execution_run_id)
}

impl Temporal {
    /// None where the run is open. It takes one call for a short history, and else two.
    pub async fn run_end(
        &self,
        workflow_id: &str,
        run_id: &str,
        is_short: bool,
    ) -> CallResult<Option<RunEnd>> {
        let most = if is_short { SHORT_HISTORY_EVENTS } else { 1 };
        let mut events = self.first_page(workflow_id, run_id, HistoryEventFilterType::AllEvent, most).await?;
        let last = match events.pop_if(|event| closes_run(event)) {
            None => self.first_page(workflow_id, run_id, HistoryEventFilterType::CloseEvent, 1).await?.pop(),
            last => last,
        };
        let Some(HistoryEvent { event_time, attributes: Some(close_event), .. }) = last else {
            return Ok(None);
        };
        let Some(Attributes::WorkflowExecutionStartedEventAttributes(started)) =
            events.into_iter().next().and_then(|event| event.attributes)
        else {
            return Err(
                Cause::Unreachable.because("Temporal gave a history that does not begin with its start")
            );
        };
        Ok(Some(RunEnd {
            run_id: run_id.into(),
            source_header: source_header(&started),
            may_have_lost_header: !has_first_headers(&started),
            first_run_id: started.first_execution_run_id,
            closed_at: millis(event_time),
            close_event,
        }))
    }

    /// For a run that has no next one.
    pub async fn outcome_of_run(&self, workflow_id: &str, end: RunEnd) -> CallResult<Outcome> {
        let bare = |status| Outcome::new(status, workflow_id, &end.run_id);
        match end.close_event {
            Attributes::WorkflowExecutionCompletedEventAttributes(event) => {
                self.outcome_of_result(workflow_id, &end.run_id, event.result).await
            }
            Attributes::WorkflowExecutionFailedEventAttributes(event) => {
                let failure = event.failure.unwrap_or_default();
                self.outcome_of_failure(Status::Failed, workflow_id, &end.run_id, failure).await
            }
            Attributes::WorkflowExecutionTerminatedEventAttributes(event) => {
                let failure =
                    Failure { message: event.reason, r#type: "TerminatedFailure".into(), cause: None };
                Ok(Outcome { failure: Some(failure), ..bare(Status::Terminated) })
            }
            Attributes::WorkflowExecutionCanceledEventAttributes(_) => Ok(bare(Status::Canceled)),
            Attributes::WorkflowExecutionTimedOutEventAttributes(_) => Ok(bare(Status::TimedOut)),
            _ => Err(Cause::Rejected.because("the run's last event does not end its workflow")),
        }
    }

    /// The header that names the record which started the chain, as plain JSON unless a codec is missing.
    /// None where weir did not start the chain, or its first run is deleted.
    pub async fn source_of(&self, workflow_id: &str, end: &RunEnd) -> CallResult<Option<Payload>> {
        let mut header = end.source_header.clone();
        if header.is_none() && end.may_have_lost_header {
            header = match self.started(workflow_id, &end.first_run_id).await {
                Err(error) if error.cause == Cause::NotFound => None,
                started => source_header(&started?),
            };
        }
        match header {
            Some(header) if serde_json::from_slice::<Source>(&header.data).is_err() => {
                self.plain_payload(header).await.map(Some)
            }
            header => Ok(header),
        }
    }
}
