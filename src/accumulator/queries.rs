//! Ends the history that a query replays at its last completed workflow task.
//!
//! Temporal can add events between accepting a query and handing it out. The SDK runs the workflow on those too,
//! at the time of the task before, and keeps the result in its cache. The next real task then goes on from a state
//! that no replay reaches, and the run's stream can never be read again.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use futures::FutureExt;
use prost::Message;
use temporalio_client::callback_based::{CallbackBasedGrpcService, GrpcRequest};

use crate::telemetry::lock;
use crate::temporal::Relay;
use crate::temporal::api::enums::v1::EventType;
use crate::temporal::api::history::v1::History;
use crate::temporal::api::workflowservice::v1::{
    GetWorkflowExecutionHistoryRequest, GetWorkflowExecutionHistoryResponse, PollWorkflowTaskQueueResponse,
};

/// Far more than the tasks that a worker has open at once.
const REMEMBERED_RUNS: usize = 2000;

/// The runs whose latest task here is a query, and the event that started each one's last completed task.
/// The SDK fetches later pages, and the history of a run that has left its cache, without saying what for.
#[derive(Default)]
struct Queried(Mutex<VecDeque<(String, i64)>>);

/// A transport for the worker's connection.
pub fn cutting_histories(relay: Relay) -> CallbackBasedGrpcService {
    let queried = Arc::new(Queried::default());
    let callback = move |call: GrpcRequest| {
        let (relay, queried) = (relay.clone(), queried.clone());
        async move {
            let (name, request) = (call.rpc.clone(), call.proto.clone());
            let mut answer = relay.call(call).await?;
            let shorter = match name.as_str() {
                "PollWorkflowTaskQueue" => queried.cut_task(&answer.proto),
                "GetWorkflowExecutionHistory" => queried.cut_page(&request, &answer.proto),
                _ => None,
            };
            answer.proto = shorter.unwrap_or(answer.proto);
            Ok(answer)
        }
        .boxed()
    };
    CallbackBasedGrpcService { callback: Arc::new(callback) }
}

impl Queried {
    /// None where the answer stays as it is.
    fn cut_task(&self, answer: &[u8]) -> Option<Vec<u8>> {
        let mut task = PollWorkflowTaskQueueResponse::decode(answer).ok()?;
        let query_at = task.query.as_ref().map(|_| task.previous_started_event_id);
        let last_started = self.note(&task.workflow_execution.as_ref()?.run_id, query_at)?;
        cut(task.history.as_mut()?, &mut task.next_page_token, last_started).then(|| task.encode_to_vec())
    }

    fn cut_page(&self, request: &[u8], answer: &[u8]) -> Option<Vec<u8>> {
        let run_id = GetWorkflowExecutionHistoryRequest::decode(request).ok()?.execution?.run_id;
        let last_started = lock(&self.0).iter().find(|(known, _)| *known == run_id)?.1;
        let mut page = GetWorkflowExecutionHistoryResponse::decode(answer).ok()?;
        cut(page.history.as_mut()?, &mut page.next_page_token, last_started).then(|| page.encode_to_vec())
    }

    /// Forgets the run at a real task. At a query it returns the latest event known, as queries can swap places.
    fn note(&self, run_id: &str, query_at: Option<i64>) -> Option<i64> {
        let mut runs = lock(&self.0);
        let known = runs.iter().position(|(known, _)| known == run_id).and_then(|index| runs.remove(index));
        let last_started = query_at.filter(|at| *at > 0)?.max(known.map_or(0, |(_, at)| at));
        runs.truncate(REMEMBERED_RUNS - 1);
        runs.push_front((run_id.into(), last_started));
        Some(last_started)
    }
}

/// Drops what follows the last completed task and its commands. Returns whether there was any.
fn cut(page: &mut History, next_page_token: &mut Vec<u8>, last_started: i64) -> bool {
    let completed = page.events.iter().rfind(|event| event.event_type() == EventType::WorkflowTaskCompleted);
    let last_completed = completed.map_or(0, |event| event.event_id).max(last_started.saturating_add(1));
    let Some(end) =
        page.events.iter().position(|event| event.event_id > last_completed && !event.is_command_event())
    else {
        return false;
    };
    page.events.truncate(end);
    next_page_token.clear();
    true
}

#[cfg(test)]
mod tests {
    use EventType::*;

    use super::*;
    use crate::temporal::api::common::v1::WorkflowExecution;
    use crate::temporal::api::history::v1::HistoryEvent;

    fn execution() -> Option<WorkflowExecution> {
        Some(WorkflowExecution { workflow_id: "w".into(), run_id: "r".into() })
    }

    fn poll(queried: &Queried, is_query: bool, last_started: i64) {
        let task = PollWorkflowTaskQueueResponse {
            workflow_execution: execution(),
            query: is_query.then(Default::default),
            previous_started_event_id: last_started,
            ..Default::default()
        };
        assert_eq!(queried.cut_task(&task.encode_to_vec()), None);
    }

    /// The last event that the SDK is shown of a page that starts at event 10, where it is cut.
    fn fetch(queried: &Queried, types: &[EventType]) -> Option<i64> {
        let event = |(event_id, kind): (i64, &EventType)| HistoryEvent {
            event_id,
            event_type: *kind as i32,
            ..Default::default()
        };
        let request = GetWorkflowExecutionHistoryRequest { execution: execution(), ..Default::default() };
        let page = GetWorkflowExecutionHistoryResponse {
            history: Some(History { events: (10..).zip(types).map(event).collect() }),
            next_page_token: b"more".into(),
            ..Default::default()
        };
        let shorter = queried.cut_page(&request.encode_to_vec(), &page.encode_to_vec())?;
        let page = GetWorkflowExecutionHistoryResponse::decode(&*shorter).unwrap();
        assert_eq!(page.next_page_token, b"");
        Some(page.history.unwrap().events.last().unwrap().event_id)
    }

    #[test]
    fn a_fetched_page_is_cut_only_for_a_query_and_never_before_a_completed_task() {
        let page = [
            WorkflowTaskStarted,
            WorkflowTaskCompleted,
            TimerStarted,
            TimerFired,
            WorkflowTaskScheduled,
            WorkflowTaskStarted,
        ];
        let queried = Queried::default();
        assert_eq!(fetch(&queried, &page), None);
        poll(&queried, true, 4);
        assert_eq!(fetch(&queried, &page), Some(12));
        poll(&queried, true, 15);
        poll(&queried, true, 10);
        assert_eq!(fetch(&queried, &page), None, "the next page completes the task that began at 15");
        poll(&queried, false, 10);
        poll(&queried, true, 10);
        assert_eq!(fetch(&queried, &page), Some(12));
        poll(&queried, false, 10);
        assert_eq!(fetch(&queried, &page), None);
    }
}
