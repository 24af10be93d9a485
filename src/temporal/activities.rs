//! Calls about standalone activities. None of them is billed.

use std::time::Instant;

use super::api::activity::v1::activity_execution_outcome::Value;
use super::api::activity::v1::{ActivityExecutionInfo, ActivityExecutionOutcome};
use super::api::common::v1::Payloads;
use super::api::failure::v1::Failure;
use super::api::workflowservice::v1::{
    DescribeActivityExecutionRequest, ListActivityExecutionsRequest, PollActivityExecutionRequest,
};
use super::calls::{LONG_POLL_TIMEOUT, call};
use super::{CALL_TIMEOUT, CallResult, Cause, Temporal, Waking, millis};

pub struct ActivityRun {
    pub run_id: String,
    pub info: ActivityExecutionInfo,
    /// Only where it was asked for.
    pub input: Option<Payloads>,
    /// None while it is open. An error also where it timed out, or was cancelled or terminated.
    pub outcome: Option<Result<(), Box<Failure>>>,
}

impl ActivityRun {
    pub fn scheduled_at(&self) -> i64 {
        millis(self.info.schedule_time)
    }
}

fn outcome_of(outcome: Option<ActivityExecutionOutcome>) -> Option<Result<(), Box<Failure>>> {
    outcome.map(
        |outcome| {
            if let Some(Value::Failure(failure)) = outcome.value { Err(failure.into()) } else { Ok(()) }
        },
    )
}

impl Temporal {
    /// An empty run ID means the latest run. None where there is no such activity or run.
    pub async fn describe_activity(
        &self,
        id: &str,
        run_id: &str,
        include_input: bool,
    ) -> CallResult<Option<ActivityRun>> {
        let request = DescribeActivityExecutionRequest {
            activity_id: id.into(),
            run_id: run_id.into(),
            include_input,
            include_outcome: true,
            ..Default::default()
        };
        match call!(self.describe_activity_execution(request)) {
            Ok(answer) => Ok(Some(ActivityRun {
                run_id: answer.run_id,
                info: answer.info.unwrap_or_default(),
                input: answer.input,
                outcome: outcome_of(answer.outcome),
            })),
            Err(error) if error.cause == Cause::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// None while the run is open. With `waits` it is a long poll.
    pub async fn activity_outcome(
        &self,
        id: &str,
        run_id: &str,
        waits: bool,
    ) -> CallResult<Option<Result<(), Box<Failure>>>> {
        if !waits {
            let run = self.describe_activity(id, run_id, false).await?;
            return Ok(run.ok_or_else(|| Cause::NotFound.because("the activity's run is gone"))?.outcome);
        }
        let request = PollActivityExecutionRequest {
            activity_id: id.into(),
            run_id: run_id.into(),
            ..Default::default()
        };
        Ok(outcome_of(call!(self.poll_activity_execution(request), within LONG_POLL_TIMEOUT)?.outcome))
    }

    /// One page of activity IDs, each with a run's ID, newest first.
    pub async fn list_activities(
        &self,
        query: &str,
        token: Vec<u8>,
    ) -> CallResult<(Vec<(String, String)>, Vec<u8>)> {
        let ask = |page_size, timeout| {
            let (query, next_page_token) = (query.into(), token.clone());
            let request =
                ListActivityExecutionsRequest { query, page_size, next_page_token, ..Default::default() };
            async move { call!(self.list_activity_executions(request), within timeout) }
        };
        let page = self.list_gently(super::lists::LONG_PAGE, ask).await?;
        Ok((
            page.executions.into_iter().map(|it| (it.activity_id, it.run_id)).collect(),
            page.next_page_token,
        ))
    }
}
