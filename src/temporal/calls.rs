//! The calls that weir makes, each with a deadline and through the payload codec.

use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;

use super::api::common::v1::{Payload, Payloads, WorkflowExecution};
use super::api::enums::v1::{HistoryEventFilterType, TaskQueueType, UpdateWorkflowExecutionLifecycleStage};
use super::api::history::v1::{HistoryEvent, history_event::Attributes};
use super::api::query::v1::WorkflowQuery;
use super::api::taskqueue::v1::{PollerInfo, TaskQueue};
use super::api::update::v1 as update;
use super::api::workflow::v1::{PendingActivityInfo, PendingWorkflowTaskInfo, WorkflowExecutionInfo};
use super::api::workflowservice::v1::*;
use super::{CALL_TIMEOUT, CallResult, Cause, Temporal, Waking};
use crate::wire::Unreadable;
use crate::wire::reference::is_reference;

/// It need not exist.
const PROBED_WORKFLOW: &str = "weir-probe";
const NO_WORKER_MS: i64 = 5_000;
/// The server ends a long poll of a history after 20 seconds, by default.
pub(super) const LONG_POLL_TIMEOUT: Duration = Duration::from_secs(70);

/// Makes one call, in the client's namespace, and gives up at the deadline.
macro_rules! call {
    ($client:ident.$method:ident($request:expr)) => {
        call!($client.$method($request), within CALL_TIMEOUT)
    };
    ($client:ident.$method:ident($request:expr), within $timeout:expr) => {{
        if let Some(meter) = &$client.meter {
            meter.admit(stringify!($method)).await;
        }
        if let Some(rate) = &$client.rate {
            rate.take().await;
        }
        let (mut request, mut service) = ($request, $client.service(Waking::current()));
        request.namespace = $client.shared.namespace.clone();
        let send = |request| async move { Ok(service.$method(request).await?.into_inner()) };
        let answer = $client.bounded(request, Instant::now() + $timeout, send).await;
        if let (Some(meter), Ok(_)) = (&$client.meter, &answer) {
            meter.note_success(stringify!($method));
        }
        answer
    }};
}
pub(super) use call;

#[derive(Default)]
pub struct Description {
    pub info: WorkflowExecutionInfo,
    pub pending_task: Option<PendingWorkflowTaskInfo>,
    pub pending_activities: Vec<PendingActivityInfo>,
    /// The run that took over, where this one was reset. Else empty.
    pub reset_run_id: String,
}

impl Description {
    /// Such as `running` or `timed_out`.
    pub fn state(&self) -> String {
        self.info.status().as_str_name().trim_start_matches("WORKFLOW_EXECUTION_STATUS_").to_lowercase()
    }

    pub fn is_accumulator(&self) -> bool {
        self.info.r#type.as_ref().is_some_and(|kind| kind.name == crate::config::ACCUMULATOR_TYPE)
    }

    /// Whether a task has waited so long for a worker that a query would only time out.
    pub fn lacks_worker(&self) -> bool {
        let now = crate::telemetry::now_millis();
        self.pending_task.is_some_and(|task| {
            task.started_time.is_none() && now - millis(task.scheduled_time) > NO_WORKER_MS
        })
    }

    /// Whether it is a retry, a cron run or a delayed start to which nothing has happened yet.
    pub fn awaits_its_start(&self) -> bool {
        self.is_open() && self.info.history_length <= 1
    }

    /// With what it has in external storage, where the server counts that.
    pub fn whole_bytes(&self) -> i64 {
        self.info.history_size_bytes + self.info.external_payload_size_bytes
    }

    pub fn is_open(&self) -> bool {
        self.info.close_time.is_none()
    }

    pub fn run_id(&self) -> &str {
        self.info.execution.as_ref().map_or("", |execution| &execution.run_id)
    }
}

/// Milliseconds since 1970, or 0 for none.
pub fn millis(time: Option<prost_wkt_types::Timestamp>) -> i64 {
    time.map_or(0, |time| time.seconds * 1000 + i64::from(time.nanos) / 1_000_000)
}

/// An empty run ID means the latest run.
fn execution(workflow_id: &str, run_id: &str) -> Option<WorkflowExecution> {
    Some(WorkflowExecution { workflow_id: workflow_id.into(), run_id: run_id.into() })
}

impl Temporal {
    pub(super) async fn bounded<Q, A, F>(
        &self,
        request: Q,
        deadline: Instant,
        send: impl FnOnce(tonic::Request<Q>) -> F,
    ) -> CallResult<A>
    where
        F: Future<Output = tonic::Result<A>>,
    {
        let late = || Cause::Unreachable.because("Temporal did not answer in time");
        let mut request = tonic::Request::new(request);
        *request.metadata_mut() = self.shared.metadata.clone();
        request.set_timeout(deadline.checked_duration_since(Instant::now()).ok_or_else(late)?);
        Ok(tokio::time::timeout_at(deadline.into(), send(request)).await.map_err(|_| late())??)
    }

    pub(super) async fn describe_namespace(&self) -> CallResult<DescribeNamespaceResponse> {
        call!(self.describe_namespace(DescribeNamespaceRequest::default()))
    }

    pub(super) async fn cluster_info(&self) -> CallResult<GetClusterInfoResponse> {
        let mut service = self.service(Waking::current());
        let send = |request| async move { Ok(service.get_cluster_info(request).await?.into_inner()) };
        self.bounded(GetClusterInfoRequest {}, Instant::now() + CALL_TIMEOUT, send).await
    }

    /// Proves the connection, the credential and the namespace.
    pub async fn ping(&self) -> CallResult<()> {
        self.describe_namespace().await.map(drop).map_err(|error| {
            error.cause.because(format_args!("cannot use Temporal at {}: {error}", self.address()))
        })
    }

    /// Also proves the history service, which a frontend answers a ping without. While all is well it is one call.
    pub async fn probe(&self) -> CallResult<()> {
        let Err(error) = self.describe(PROBED_WORKFLOW, "").await else { return Ok(()) };
        self.ping().await?;
        if error.cause != Cause::Unreachable {
            return Ok(());
        }
        Err(error.cause.because(format_args!(
            "Temporal's frontend answers at {}, but cannot describe a workflow: {error}",
            self.address()
        )))
    }

    /// Such as `1.25.1`. It may be empty.
    pub async fn server_version(&self) -> CallResult<String> {
        let mut service = self.service(Waking::current());
        let send =
            |request| async move { Ok(service.get_system_info(request).await?.into_inner().server_version) };
        self.bounded(GetSystemInfoRequest {}, Instant::now() + CALL_TIMEOUT, send).await
    }

    pub async fn signal(
        &self,
        workflow_id: &str,
        run_id: &str,
        name: &str,
        arguments: Vec<Payload>,
    ) -> CallResult<()> {
        let request = SignalWorkflowExecutionRequest {
            workflow_execution: execution(workflow_id, run_id),
            signal_name: name.into(),
            input: Some(Payloads { payloads: self.through_codec("encode", arguments).await? }),
            identity: self.shared.options.identity.clone(),
            request_id: uuid::Uuid::new_v4().to_string(),
            ..Default::default()
        };
        call!(self.signal_workflow_execution(request)).map(drop)
    }

    /// None where there is no such workflow or run.
    pub async fn describe(&self, workflow_id: &str, run_id: &str) -> CallResult<Option<Description>> {
        let request = DescribeWorkflowExecutionRequest {
            execution: execution(workflow_id, run_id),
            ..Default::default()
        };
        match call!(self.describe_workflow_execution(request)) {
            Ok(answer) => Ok(Some(Description {
                info: answer.workflow_execution_info.unwrap_or_default(),
                pending_task: answer.pending_workflow_task,
                pending_activities: answer.pending_activities,
                reset_run_id: answer.workflow_extended_info.unwrap_or_default().reset_run_id,
            })),
            Err(error) if error.cause == Cause::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub async fn query<T: DeserializeOwned>(
        &self,
        workflow_id: &str,
        run_id: &str,
        name: &str,
        arguments: Vec<Payload>,
    ) -> CallResult<T> {
        let query_args = Some(Payloads { payloads: self.through_codec("encode", arguments).await? });
        let query = Some(WorkflowQuery { query_type: name.into(), query_args, header: None });
        let request =
            QueryWorkflowRequest { execution: execution(workflow_id, run_id), query, ..Default::default() };
        let answer = call!(self.query_workflow(request))?;
        if let Some(rejected) = answer.query_rejected {
            return Err(Cause::Rejected
                .because(format_args!("the run takes no query: {}", rejected.status().as_str_name())));
        }
        self.read_answer(name, answer.query_result.unwrap_or_default().payloads).await
    }

    /// It does not wait for the handler. None where that has not returned yet. Temporal runs each `update_id` once in
    /// a run, and gives its outcome again, also after the run has closed.
    pub(super) async fn update(
        &self,
        (workflow_id, run_id): (&str, &str),
        name: &str,
        update_id: String,
        argument: Payload,
    ) -> CallResult<Option<update::outcome::Value>> {
        let args = Some(Payloads { payloads: self.through_codec("encode", vec![argument]).await? });
        let request = UpdateWorkflowExecutionRequest {
            workflow_execution: execution(workflow_id, run_id),
            wait_policy: Some(update::WaitPolicy {
                lifecycle_stage: UpdateWorkflowExecutionLifecycleStage::Accepted.into(),
            }),
            request: Some(update::Request {
                meta: Some(update::Meta { update_id, identity: self.shared.options.identity.clone() }),
                input: Some(update::Input { name: name.into(), args, header: None }),
                ..Default::default()
            }),
            ..Default::default()
        };
        Ok(call!(self.update_workflow_execution(request))?.outcome.and_then(|outcome| outcome.value))
    }

    /// An accepted update's outcome, or none while its handler runs. With `waits` it is a long poll.
    pub async fn poll_update(
        &self,
        (workflow_id, run_id): (&str, &str),
        update_id: &str,
        waits: bool,
    ) -> CallResult<Option<update::outcome::Value>> {
        let (stage, timeout) = match waits {
            true => (UpdateWorkflowExecutionLifecycleStage::Completed, LONG_POLL_TIMEOUT),
            false => (UpdateWorkflowExecutionLifecycleStage::Unspecified, CALL_TIMEOUT),
        };
        let request = PollWorkflowExecutionUpdateRequest {
            update_ref: Some(update::UpdateRef {
                workflow_execution: execution(workflow_id, run_id),
                update_id: update_id.into(),
            }),
            wait_policy: Some(update::WaitPolicy { lifecycle_stage: stage.into() }),
            identity: self.shared.options.identity.clone(),
            ..Default::default()
        };
        Ok(call!(self.poll_workflow_execution_update(request), within timeout)?
            .outcome
            .and_then(|it| it.value))
    }

    /// Of the query or update `name`.
    pub(super) async fn read_answer<T: DeserializeOwned>(
        &self,
        name: &str,
        payloads: Vec<Payload>,
    ) -> CallResult<T> {
        let unreadable = |why: Unreadable, more: &str| {
            let cause =
                if why == Unreadable::ExternalStorage { Cause::ExternalStorage } else { Cause::Rejected };
            cause.because(format_args!("the answer to {name} cannot be read: {why}{more}"))
        };
        if self.storage().is_none() && payloads.iter().any(is_reference) {
            return Err(unreadable(Unreadable::ExternalStorage, ""));
        }
        let payload = self.inbound(payloads).await?.into_iter().next().unwrap_or_default();
        serde_json::from_slice(&payload.data)
            .map_err(|error| unreadable(Unreadable::cause_of(Some(&payload)), &format!(" ({error})")))
    }

    pub(super) async fn list_once(
        &self,
        request: ListWorkflowExecutionsRequest,
        timeout: Duration,
    ) -> CallResult<ListWorkflowExecutionsResponse> {
        call!(self.list_workflow_executions(request), within timeout)
    }

    /// One page of a run's history, and the token of the next: empty after the last.
    ///
    /// With `waits`, an open run has no last page. The call at its end returns when there is more, or after a while.
    pub async fn history(
        &self,
        workflow_id: &str,
        run_id: &str,
        next_page_token: Vec<u8>,
        waits: bool,
    ) -> CallResult<(Vec<HistoryEvent>, Vec<u8>)> {
        let request = GetWorkflowExecutionHistoryRequest {
            execution: execution(workflow_id, run_id),
            next_page_token,
            wait_new_event: waits,
            skip_archival: true,
            ..Default::default()
        };
        let timeout = if waits { LONG_POLL_TIMEOUT } else { CALL_TIMEOUT };
        call!(self.get_workflow_execution_history(request), within timeout)
            .map(|page| (page.history.unwrap_or_default().events, page.next_page_token))
    }

    /// One page of a run's history, newest event first, and the token of the next.
    pub async fn history_backwards(
        &self,
        workflow_id: &str,
        run_id: &str,
        next_page_token: Vec<u8>,
    ) -> CallResult<(Vec<HistoryEvent>, Vec<u8>)> {
        let request = GetWorkflowExecutionHistoryReverseRequest {
            execution: execution(workflow_id, run_id),
            maximum_page_size: 16,
            next_page_token,
            ..Default::default()
        };
        call!(self.get_workflow_execution_history_reverse(request))
            .map(|page| (page.history.unwrap_or_default().events, page.next_page_token))
    }

    /// With `CloseEvent`, an open run's is empty.
    pub(super) async fn first_page(
        &self,
        workflow_id: &str,
        run_id: &str,
        filter: HistoryEventFilterType,
        maximum_page_size: i32,
    ) -> CallResult<Vec<HistoryEvent>> {
        let request = GetWorkflowExecutionHistoryRequest {
            execution: execution(workflow_id, run_id),
            history_event_filter_type: filter.into(),
            maximum_page_size,
            ..Default::default()
        };
        Ok(call!(self.get_workflow_execution_history(request))?.history.unwrap_or_default().events)
    }

    /// The run's first event, or with `CloseEvent` its last, after its time in milliseconds since 1970.
    pub(super) async fn end_of_history(
        &self,
        workflow_id: &str,
        run_id: &str,
        filter: HistoryEventFilterType,
    ) -> CallResult<(i64, Attributes)> {
        let events = self.first_page(workflow_id, run_id, filter, 1).await?;
        let attributes =
            events.into_iter().next().and_then(|event| Some((millis(event.event_time), event.attributes?)));
        attributes.ok_or_else(|| Cause::Unreachable.because("Temporal gave none of a run's history"))
    }

    /// A long poll for the last event of the ID's latest run. None where that is still open after a while.
    pub async fn await_close_event(&self, workflow_id: &str) -> CallResult<Option<Attributes>> {
        let request = GetWorkflowExecutionHistoryRequest {
            execution: execution(workflow_id, ""),
            history_event_filter_type: HistoryEventFilterType::CloseEvent.into(),
            wait_new_event: true,
            skip_archival: true,
            ..Default::default()
        };
        let page = call!(self.get_workflow_execution_history(request), within LONG_POLL_TIMEOUT)?;
        Ok(page.history.unwrap_or_default().events.pop().and_then(|event| event.attributes))
    }

    /// Sends the run's next task to any worker, and not to the one that had it in memory.
    pub async fn reset_stickiness(&self, workflow_id: &str, run_id: &str) -> CallResult<()> {
        let request =
            ResetStickyTaskQueueRequest { execution: execution(workflow_id, run_id), ..Default::default() };
        call!(self.reset_sticky_task_queue(request)).map(drop)
    }

    pub async fn pollers(&self, task_queue: &str, kind: TaskQueueType) -> CallResult<Vec<PollerInfo>> {
        Ok(self.describe_task_queue(task_queue, kind, false).await?.pollers)
    }

    pub(super) async fn describe_task_queue(
        &self,
        name: &str,
        kind: TaskQueueType,
        report_stats: bool,
    ) -> CallResult<DescribeTaskQueueResponse> {
        let task_queue = Some(TaskQueue { name: name.into(), ..Default::default() });
        let request = DescribeTaskQueueRequest {
            task_queue,
            task_queue_type: kind.into(),
            report_stats,
            ..Default::default()
        };
        call!(self.describe_task_queue(request))
    }
}
