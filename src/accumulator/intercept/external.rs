//! A worker's calls under external storage. With none, each passes as it is.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use prost::Message;
use tonic::Status;

use super::incoming::{self, Incoming};
use super::outgoing;
use super::outlines::TaskEnding;
use crate::accumulator::worker::Monitor;
use crate::config::ACCUMULATOR_TYPE;
use crate::telemetry::printable;
use crate::temporal::api::common::v1::WorkflowExecution;
use crate::temporal::api::history::v1::History;
use crate::temporal::api::workflowservice::v1::*;
use crate::temporal::{CallError, Owner, Storage, Temporal};

/// A run at the guard's mark, and two of the largest items.
const LEAST_TASK_BYTES: usize = 96 << 20;
/// Half of the shortest time for a task or a query.
const LONGEST_WAIT: Duration = Duration::from_secs(5);
const WAIT_STEP: Duration = Duration::from_millis(10);

pub struct External {
    temporal: Temporal,
    monitor: Arc<Monitor>,
    most_task_bytes: usize,
}

fn bytes_in(history: &mut Option<History>) -> usize {
    history.as_mut().map_or(0, |history| incoming::bytes_in(&mut history.events))
}

/// The SDK tries again, and in the end lets the task time out.
fn unavailable(owner: &Owner, error: CallError) -> Status {
    let workflow_id = printable(&owner.workflow_id);
    tracing::warn!(workflow_id, cause = error.cause.label(), "a task waits: {}", printable(&error.message));
    Status::unavailable(error.message)
}

impl External {
    pub fn new(temporal: Temporal, monitor: Arc<Monitor>, memory: usize) -> Self {
        Self { temporal, monitor, most_task_bytes: LEAST_TASK_BYTES.max(memory / 4) }
    }

    fn decode<M: Message + Default>(&self, bytes: &[u8]) -> Option<M> {
        self.temporal.storage().and_then(|_| M::decode(bytes).ok())
    }

    /// Counts what is about to be fetched as the run's task's.
    async fn reserve<'a>(&'a self, run: &'a WorkflowExecution, bytes: usize) -> Incoming<'a> {
        let began = Instant::now();
        // Every poller was let in before any knew what its task would bring.
        while bytes > 0 && !self.monitor.has_room_beside(&run.run_id) && began.elapsed() < LONGEST_WAIT {
            tokio::time::sleep(WAIT_STEP).await;
        }
        let room = self.most_task_bytes.saturating_sub(self.monitor.received_bytes(&run.run_id));
        self.monitor.add_page(&run.run_id, None, bytes.min(room));
        Incoming::new(&self.temporal, &run.workflow_id, room)
    }

    /// Returns whether it changed.
    async fn fill_task(&self, task: &mut PollWorkflowTaskQueueResponse) -> bool {
        let run = task.workflow_execution.clone().unwrap_or_default();
        let incoming = self.reserve(&run, bytes_in(&mut task.history)).await;
        incoming.fill_task(task).await;
        incoming.has_changed()
    }

    pub async fn fill_poll_answer(&self, answer: Vec<u8>) -> Vec<u8> {
        let Some(mut task) = self.decode(&answer) else { return answer };
        if self.fill_task(&mut task).await { task.encode_to_vec() } else { answer }
    }

    pub async fn fill_completion_answer(&self, answer: Vec<u8>) -> Vec<u8> {
        let Some(mut whole) = self.decode::<RespondWorkflowTaskCompletedResponse>(&answer) else {
            return answer;
        };
        let Some(task) = &mut whole.workflow_task else { return answer };
        if self.fill_task(task).await { whole.encode_to_vec() } else { answer }
    }

    pub async fn fill_page(&self, run: &WorkflowExecution, answer: Vec<u8>) -> Vec<u8> {
        let Some(mut page) = self.decode::<GetWorkflowExecutionHistoryResponse>(&answer) else {
            return answer;
        };
        let incoming = self.reserve(run, bytes_in(&mut page.history)).await;
        incoming.fill_events(&mut page.history.get_or_insert_default().events).await;
        if incoming.has_changed() { page.encode_to_vec() } else { answer }
    }

    /// None where the request has nothing to store.
    fn to_store<M: Message + Default>(&self, request: &[u8]) -> Option<(&Storage, Owner, M)> {
        let storage = self.temporal.storage().filter(|storage| request.len() >= storage.threshold())?;
        let token = TaskEnding::decode(request).ok()?.token;
        let WorkflowExecution { workflow_id, run_id } = self.monitor.run_of(&token).unwrap_or_default();
        let owner = Owner { workflow_type: ACCUMULATOR_TYPE.into(), workflow_id, run_id };
        Some((storage, owner, M::decode(request).ok()?))
    }

    pub async fn store_completion(&self, request: Bytes) -> Result<Bytes, Status> {
        let Some((storage, owner, mut completion)) = self.to_store(&request) else { return Ok(request) };
        drop(request);
        let stored = outgoing::store_in_completion(storage, &owner, &mut completion).await;
        stored.map(|()| completion.encode_to_vec().into()).map_err(|error| unavailable(&owner, error))
    }

    pub async fn store_query_answer(&self, request: Bytes) -> Result<Bytes, Status> {
        let Some((storage, owner, mut answer)) = self.to_store::<RespondQueryTaskCompletedRequest>(&request)
        else {
            return Ok(request);
        };
        drop(request);
        let stored = outgoing::store_all(storage, &owner, answer.query_result.as_mut()).await;
        stored.map(|()| answer.encode_to_vec().into()).map_err(|error| unavailable(&owner, error))
    }

    /// The SDK would cut a large completion into pages, though what is sent of it is small.
    pub fn hide_pagination(&self, answer: Vec<u8>) -> Vec<u8> {
        let Some(mut namespace) = self.decode::<DescribeNamespaceResponse>(&answer) else { return answer };
        let info = namespace.namespace_info.as_mut();
        if let Some(capabilities) = info.and_then(|info| info.capabilities.as_mut()) {
            capabilities.workflow_task_completion_pagination = false;
        }
        namespace.encode_to_vec()
    }
}
