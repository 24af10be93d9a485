//! Carries a worker's calls: holds polls back while memory is short, and shows the monitor each task's start and end.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use prost::Message;
use temporalio_client::callback_based::{CallbackBasedGrpcService, GrpcRequest, GrpcSuccessResponse};
use tonic::{Code, Status};

use super::external::External;
use super::outlines::{Completion, CompletionAnswer, HistoryPage, PolledTask, TaskEnding};
use super::queries::{Queried, cut_page};
use crate::accumulator::worker::{FailedBatches, Monitor, TaskOutcome};
use crate::temporal::Relay;
use crate::temporal::api::enums::v1::TaskQueueKind;
use crate::temporal::api::workflowservice::v1::{
    GetWorkflowExecutionHistoryRequest, PollWorkflowTaskQueueRequest,
};

/// After this a held poll comes back empty, so that the SDK can stop.
const LONGEST_HOLD: Duration = Duration::from_secs(1);
const HOLD_STEP: Duration = Duration::from_millis(5);

type GrpcAnswer = Result<GrpcSuccessResponse, Status>;

struct Transport {
    relay: Relay,
    monitor: Arc<Monitor>,
    queried: Queried,
    external: External,
    failed_batches: Arc<FailedBatches>,
}

pub fn service(
    relay: Relay,
    monitor: Arc<Monitor>,
    external: External,
    failed_batches: Arc<FailedBatches>,
) -> CallbackBasedGrpcService {
    let transport =
        Arc::new(Transport { relay, monitor, queried: Queried::default(), external, failed_batches });
    let callback = move |call: GrpcRequest| {
        let transport = transport.clone();
        async move { transport.carry(call).await }.boxed()
    };
    CallbackBasedGrpcService { callback: Arc::new(callback) }
}

impl Transport {
    async fn carry(&self, mut call: GrpcRequest) -> GrpcAnswer {
        match call.rpc.as_str() {
            "PollWorkflowTaskQueue" => self.poll(call).await,
            "GetWorkflowExecutionHistory" => self.fetch(call).await,
            "RespondWorkflowTaskCompleted" => self.complete(call).await,
            "RespondWorkflowTaskFailed" => self.end(call).await,
            "RespondQueryTaskCompleted" => {
                call.proto = self.external.store_query_answer(call.proto).await?;
                self.end(call).await
            }
            "DescribeNamespace" => {
                let mut answer = self.relay.call(call).await?;
                answer.proto = self.external.hide_pagination(answer.proto);
                Ok(answer)
            }
            _ => self.relay.call(call).await,
        }
    }

    async fn end(&self, call: GrpcRequest) -> GrpcAnswer {
        self.monitor.end_task(&TaskEnding::decode(&*call.proto).unwrap_or_default().token);
        self.relay.call(call).await
    }

    async fn poll(&self, call: GrpcRequest) -> GrpcAnswer {
        let request = PollWorkflowTaskQueueRequest::decode(&*call.proto).unwrap_or_default();
        let is_sticky = request.task_queue.is_some_and(|queue| queue.kind() == TaskQueueKind::Sticky);
        let began = Instant::now();
        while !self.monitor.has_room(is_sticky) {
            if began.elapsed() > LONGEST_HOLD {
                return Ok(GrpcSuccessResponse { headers: Default::default(), proto: Vec::new() });
            }
            tokio::time::sleep(HOLD_STEP).await;
        }
        let mut answer = self.relay.call(call).await?;
        let task = PolledTask::decode(&*answer.proto).unwrap_or_default();
        self.monitor.begin_task(&task, answer.proto.len());
        answer.proto = self.queried.cut_task(&task, &answer.proto).unwrap_or(answer.proto);
        answer.proto = self.external.fill_poll_answer(answer.proto).await;
        Ok(answer)
    }

    async fn fetch(&self, mut call: GrpcRequest) -> GrpcAnswer {
        let request = GetWorkflowExecutionHistoryRequest::decode(&*call.proto).unwrap_or_default();
        let last_started = self.queried.recognise(&mut call.proto);
        let mut answer = self.relay.call(call).await?;
        let page = HistoryPage::decode(&*answer.proto).unwrap_or_default();
        let run = request.execution.unwrap_or_default();
        self.monitor.add_page(&run.run_id, page.history.as_ref(), answer.proto.len());
        answer.proto = last_started.and_then(|id| cut_page(&answer.proto, id)).unwrap_or(answer.proto);
        answer.proto = self.external.fill_page(&run, answer.proto).await;
        Ok(answer)
    }

    async fn complete(&self, mut call: GrpcRequest) -> GrpcAnswer {
        call.proto = self.external.store_completion(call.proto).await?;
        let completion = Completion::decode(&*call.proto).unwrap_or_default();
        for failed in self.monitor.failed_in(&completion.token) {
            if !self.failed_batches.settle(failed).await {
                self.monitor.end_task(&completion.token);
                // The SDK takes this for a task that has timed out, and the server hands it out again.
                return Err(Status::not_found("the task waits for the dead letters of a failed batch"));
            }
        }
        let answer = self.relay.call(call).await;
        match &answer {
            Ok(answer) => {
                let outline = CompletionAnswer::decode(&*answer.proto).unwrap_or_default();
                let is_recorded = outline.reset_history_event_id == 0;
                let outcome = if is_recorded { TaskOutcome::Recorded } else { TaskOutcome::Discarded };
                self.monitor.complete_task(&completion, outcome);
                outline.next_task.iter().for_each(|task| self.monitor.begin_task(task, answer.proto.len()));
            }
            Err(status) if status.message() == "UnhandledCommand" => {
                self.monitor.complete_task(&completion, TaskOutcome::Discarded);
            }
            Err(status) => {
                self.monitor.complete_task(&completion, TaskOutcome::Unknown);
                if matches!(status.code(), Code::NotFound | Code::InvalidArgument) {
                    self.monitor.end_task(&completion.token);
                }
            }
        }
        let mut answer = answer?;
        answer.proto = self.external.fill_completion_answer(answer.proto).await;
        Ok(answer)
    }
}
