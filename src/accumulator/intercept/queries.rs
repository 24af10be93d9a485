//! Ends the history that a query replays at its last completed workflow task.
//!
//! Temporal can add events between accepting a query and handing it out. The SDK runs the workflow on those too,
//! at the time of the task before, and keeps the result in its cache. The next real task then goes on from a state
//! that no replay reaches, and the run's stream can never be read again.

use std::collections::VecDeque;
use std::sync::Mutex;

use bytes::Bytes;
use prost::Message;

use super::outlines::PolledTask;
use crate::telemetry::lock;
use crate::temporal::api::enums::v1::EventType;
use crate::temporal::api::history::v1::History;
use crate::temporal::api::workflowservice::v1::{
    GetWorkflowExecutionHistoryRequest, GetWorkflowExecutionHistoryResponse, PollWorkflowTaskQueueResponse,
};

/// Far more than the tasks that a worker has open at once.
const REMEMBERED_RUNS: usize = 2000;
/// Goes before a query's page token, with the event that started the last completed task. The server never sees it.
const TOKEN_MARK: &[u8] = b"weir-query:";

/// The runs that were queried here, and the event that started each one's last completed task.
///
/// The SDK fetches the history of a run that has left its cache without saying what for, and a real task can come
/// between a query and its fetch. So each such fetch is cut. A real task brings the events after the cut with it.
#[derive(Default)]
pub struct Queried(Mutex<VecDeque<(String, i64)>>);

impl Queried {
    /// None where the answer stays as it is.
    pub fn cut_task(&self, outline: &PolledTask, answer: &[u8]) -> Option<Vec<u8>> {
        let last_started = self.note(outline).filter(|_| outline.query.is_some())?;
        let mut task = PollWorkflowTaskQueueResponse::decode(answer).ok()?;
        cut(task.history.as_mut()?, &mut task.next_page_token, last_started).then(|| task.encode_to_vec())
    }

    /// Where a request for a page may serve a query: the event that started the last completed task. It unmarks the token.
    pub fn recognise(&self, bytes: &mut Bytes) -> Option<i64> {
        let mut request = GetWorkflowExecutionHistoryRequest::decode(bytes.clone()).ok()?;
        if request.next_page_token.is_empty() {
            let run_id = request.execution?.run_id;
            return lock(&self.0).iter().find(|(known, _)| *known == run_id).map(|(_, at)| *at);
        }
        let (last_started, token) = request.next_page_token.strip_prefix(TOKEN_MARK)?.split_first_chunk()?;
        let last_started = i64::from_be_bytes(*last_started);
        request.next_page_token = token.into();
        *bytes = request.encode_to_vec().into();
        Some(last_started)
    }

    /// Returns where the run's fetches are cut from now on. Tasks can arrive out of order, so the later event wins.
    fn note(&self, task: &PolledTask) -> Option<i64> {
        let (run_id, mut runs) = (&task.execution.as_ref()?.run_id, lock(&self.0));
        let known = runs.iter().position(|(known, _)| known == run_id).and_then(|index| runs.remove(index));
        // A real task with more pages lacks some of its events, and needs the whole history.
        let stays_cut = known.is_some() && task.next_page_token.is_empty();
        let last_started = task.previous_started_event_id.max(known.map_or(0, |(_, at)| at));
        if last_started == 0 || !(task.query.is_some() || stays_cut) {
            return None;
        }
        runs.truncate(REMEMBERED_RUNS - 1);
        runs.push_front((run_id.clone(), last_started));
        Some(last_started)
    }
}

pub fn cut_page(answer: &[u8], last_started: i64) -> Option<Vec<u8>> {
    let mut page = GetWorkflowExecutionHistoryResponse::decode(answer).ok()?;
    cut(page.history.get_or_insert_default(), &mut page.next_page_token, last_started)
        .then(|| page.encode_to_vec())
}

/// Drops what follows the last completed task and its commands, or else marks the next page to be cut.
/// Returns whether it did either.
fn cut(page: &mut History, next_page_token: &mut Vec<u8>, last_started: i64) -> bool {
    let completed = page.events.iter().rfind(|event| event.event_type() == EventType::WorkflowTaskCompleted);
    let last_completed = completed.map_or(0, |event| event.event_id).max(last_started.saturating_add(1));
    let end =
        page.events.iter().position(|event| event.event_id > last_completed && !event.is_command_event());
    if let Some(end) = end {
        page.events.truncate(end);
        next_page_token.clear();
    } else if !next_page_token.is_empty() {
        *next_page_token = [TOKEN_MARK, &last_started.to_be_bytes(), next_page_token].concat();
    }
    end.is_some() || !next_page_token.is_empty()
}

#[cfg(test)]
mod tests {
    use EventType::*;

    use super::*;
    use crate::temporal::api::common::v1::WorkflowExecution;
    use crate::temporal::api::history::v1::HistoryEvent;
    use crate::temporal::api::query::v1::WorkflowQuery;

    fn execution() -> Option<WorkflowExecution> {
        Some(WorkflowExecution { workflow_id: "w".into(), run_id: "r".into() })
    }

    #[derive(PartialEq)]
    enum QueryTask {
        Query,
        Real,
        RealWithMorePages,
    }

    fn poll(queried: &Queried, kind: QueryTask, last_started: i64) {
        let task = PollWorkflowTaskQueueResponse {
            workflow_execution: execution(),
            query: (kind == QueryTask::Query)
                .then(|| WorkflowQuery { query_type: "status".into(), ..Default::default() }),
            next_page_token: if kind == QueryTask::RealWithMorePages { b"more".into() } else { Vec::new() },
            previous_started_event_id: last_started,
            ..Default::default()
        };
        let answer = task.encode_to_vec();
        assert_eq!(queried.cut_task(&PolledTask::decode(&*answer).unwrap(), &answer), None);
    }

    /// What the SDK is shown of events 10 to 15: the last of them, and the next token. None where they are not a query's.
    fn fetch(queried: &Queried, token: &[u8]) -> Option<(i64, Vec<u8>)> {
        let request = |token: &[u8]| {
            GetWorkflowExecutionHistoryRequest {
                execution: execution(),
                next_page_token: token.into(),
                ..Default::default()
            }
            .encode_to_vec()
        };
        let mut sent = request(token).into();
        let last_started = queried.recognise(&mut sent)?;
        assert_eq!(sent, request(if token.is_empty() { b"" } else { b"more" }));
        let types = [
            WorkflowTaskStarted,
            WorkflowTaskCompleted,
            TimerStarted,
            TimerFired,
            WorkflowTaskScheduled,
            WorkflowTaskStarted,
        ];
        let event =
            |(event_id, kind)| HistoryEvent { event_id, event_type: kind as i32, ..Default::default() };
        let page = GetWorkflowExecutionHistoryResponse {
            history: Some(History { events: (10..).zip(types).map(event).collect() }),
            next_page_token: b"more".into(),
            ..Default::default()
        };
        let shown = cut_page(&page.encode_to_vec(), last_started)?;
        let page = GetWorkflowExecutionHistoryResponse::decode(&*shown).unwrap();
        Some((page.history.unwrap().events.last().unwrap().event_id, page.next_page_token))
    }

    #[test]
    fn a_fetched_page_is_cut_only_for_a_query_and_never_before_a_completed_task() {
        let queried = Queried::default();
        assert_eq!(fetch(&queried, b""), None);
        poll(&queried, QueryTask::Query, 4);
        assert_eq!(fetch(&queried, b""), Some((12, Vec::new())));
        assert_eq!(fetch(&queried, b"more"), None, "a real task's later page");
        poll(&queried, QueryTask::Query, 15);
        poll(&queried, QueryTask::Query, 10);
        let (last, token) = fetch(&queried, b"").unwrap();
        assert_eq!(last, 15, "the next page completes the task that began at 15");
        poll(&queried, QueryTask::RealWithMorePages, 15);
        assert_eq!(fetch(&queried, b""), None);
        assert!(fetch(&queried, &token).is_some(), "the query's later page");
    }

    #[test]
    fn a_real_task_between_a_query_and_its_fetch_leaves_the_fetch_cut() {
        let queried = Queried::default();
        poll(&queried, QueryTask::Real, 4);
        assert_eq!(fetch(&queried, b""), None);
        poll(&queried, QueryTask::Query, 10);
        poll(&queried, QueryTask::Real, 10);
        assert_eq!(fetch(&queried, b""), Some((12, Vec::new())));
        poll(&queried, QueryTask::Real, 15);
        assert_eq!(fetch(&queried, b"").unwrap().0, 15, "a later task needs all that it does not bring");
    }
}
