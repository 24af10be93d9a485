//! The few fields of a worker's calls that weir reads. To decode the whole messages would copy every payload.

use prost::Message;

use crate::telemetry::actions::Action;
use crate::temporal::api::common::v1::WorkflowExecution;
use crate::temporal::api::enums::v1::CommandType;

/// The answer to a poll.
#[derive(Message)]
pub struct PolledTask {
    #[prost(bytes = "vec", tag = "1")]
    pub token: Vec<u8>,
    #[prost(message, optional, tag = "2")]
    pub execution: Option<WorkflowExecution>,
    #[prost(int64, tag = "4")]
    pub previous_started_event_id: i64,
    #[prost(int64, tag = "5")]
    pub started_event_id: i64,
    #[prost(int32, tag = "6")]
    pub attempt: i32,
    #[prost(message, optional, tag = "8")]
    pub history: Option<Events>,
    #[prost(bytes = "vec", tag = "9")]
    pub next_page_token: Vec<u8>,
    #[prost(message, optional, tag = "10")]
    pub query: Option<()>,
}

#[derive(Message)]
pub struct HistoryPage {
    #[prost(message, optional, tag = "1")]
    pub history: Option<Events>,
}

#[derive(Message)]
pub struct Events {
    #[prost(message, repeated, tag = "1")]
    pub events: Vec<EventOutline>,
}

#[derive(Message)]
pub struct EventOutline {
    #[prost(int64, tag = "1")]
    pub id: i64,
    #[prost(message, optional, tag = "11")]
    pub task_started: Option<TaskStarted>,
    #[prost(message, optional, tag = "16")]
    pub activity_started: Option<ActivityStarted>,
}

#[derive(Message)]
pub struct TaskStarted {
    #[prost(int64, tag = "5")]
    pub history_bytes: i64,
}

#[derive(Message)]
pub struct ActivityStarted {
    #[prost(int32, tag = "4")]
    pub attempt: i32,
}

/// Any request that ends a task.
#[derive(Message)]
pub struct TaskEnding {
    #[prost(bytes = "vec", tag = "1")]
    pub token: Vec<u8>,
}

/// The request that completes a workflow task.
#[derive(Message)]
pub struct Completion {
    #[prost(bytes = "vec", tag = "1")]
    pub token: Vec<u8>,
    #[prost(message, repeated, tag = "2")]
    pub commands: Vec<CommandOutline>,
}

#[derive(Message)]
pub struct CommandOutline {
    #[prost(enumeration = "CommandType", tag = "1")]
    kind: i32,
}

impl CommandOutline {
    pub fn billed_as(&self) -> Option<Action> {
        match self.kind() {
            CommandType::StartTimer => Some(Action::Timer),
            CommandType::ScheduleActivityTask => Some(Action::Activity),
            CommandType::ContinueAsNewWorkflowExecution => Some(Action::ContinueAsNew),
            _ => None,
        }
    }

    pub fn closes_the_run(&self) -> bool {
        use CommandType::*;
        matches!(
            self.kind(),
            CompleteWorkflowExecution
                | FailWorkflowExecution
                | CancelWorkflowExecution
                | ContinueAsNewWorkflowExecution
        )
    }
}

#[derive(Message)]
pub struct CompletionAnswer {
    #[prost(message, optional, tag = "1")]
    pub next_task: Option<PolledTask>,
    /// Not 0 where the task is left out of the history, as one is that only refused an update.
    #[prost(int64, tag = "3")]
    pub reset_history_event_id: i64,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::temporal::api::history::v1::history_event::Attributes;
    use crate::temporal::api::history::v1::{self as history, History, HistoryEvent};
    use crate::temporal::api::workflowservice::v1::*;

    #[test]
    fn the_field_numbers_are_those_of_the_whole_messages() {
        let task_started =
            history::WorkflowTaskStartedEventAttributes { history_size_bytes: 7, ..Default::default() };
        let activity_started =
            history::ActivityTaskStartedEventAttributes { attempt: 8, ..Default::default() };
        let events = [
            Attributes::WorkflowTaskStartedEventAttributes(task_started),
            Attributes::ActivityTaskStartedEventAttributes(activity_started),
        ]
        .map(|attributes| HistoryEvent {
            event_id: 6,
            attributes: Some(attributes),
            ..Default::default()
        });
        let task = PollWorkflowTaskQueueResponse {
            task_token: vec![1],
            previous_started_event_id: 2,
            started_event_id: 3,
            attempt: 4,
            history: Some(History { events: events.into() }),
            ..Default::default()
        };
        let whole = RespondWorkflowTaskCompletedResponse {
            workflow_task: Some(task),
            reset_history_event_id: 5,
            ..Default::default()
        };
        let answer = CompletionAnswer::decode(&*whole.encode_to_vec()).unwrap();
        let task = answer.next_task.unwrap();
        let events = task.history.unwrap().events;
        let numbers = [
            task.token[0].into(),
            task.previous_started_event_id,
            task.started_event_id,
            task.attempt.into(),
            answer.reset_history_event_id,
            events[0].id,
            events[0].task_started.as_ref().unwrap().history_bytes,
            events[1].activity_started.as_ref().unwrap().attempt.into(),
        ];
        assert_eq!(numbers, [1, 2, 3, 4, 5, 6, 7, 8]);
    }
}
