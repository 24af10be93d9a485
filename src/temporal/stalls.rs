//! Which of a run's tasks do not go on, and whether a worker is missing for that.

use std::fmt;

use super::api::enums::v1::{PendingActivityState, TaskQueueType};
use super::{CallResult, Description, Temporal, millis};
use crate::telemetry::now_millis;

/// A task that has waited less is only on its way.
const LONG_WAIT_SECONDS: i64 = 5;
/// Each may take a call, and a run can have thousands.
const MOST_ACTIVITIES: usize = 10;

pub struct Stall {
    /// None for the run's workflow task.
    pub activity: Option<String>,
    pub task_queue: String,
    pub cause: StallCause,
}

pub enum StallCause {
    NoWorker,
    /// A worker whose slots are all taken does not poll, and Temporal lists one that has died for some minutes.
    NotTaken {
        waited_seconds: i64,
        last_poll_seconds: i64,
    },
    Failing {
        attempt: i32,
        failure: Option<String>,
    },
}

impl fmt::Display for Stall {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let task =
            self.activity.as_ref().map_or("its workflow task".into(), |it| format!("the activity {it}"));
        let queue = &self.task_queue;
        match &self.cause {
            StallCause::NoWorker if self.activity.is_none() => {
                write!(formatter, "no worker polls the task queue {queue}")
            }
            StallCause::NoWorker => write!(
                formatter,
                "{task} waits: no worker polls the task queue {queue}; none runs, or all have been busy for five minutes"
            ),
            StallCause::NotTaken { waited_seconds, last_poll_seconds } => write!(
                formatter,
                "{task} has waited {waited_seconds} s: the workers of the task queue {queue} are busy or have just stopped, and last polled {last_poll_seconds} s ago"
            ),
            StallCause::Failing { attempt, failure: Some(why) } => {
                write!(formatter, "{task} is at attempt {attempt}, after: {why}")
            }
            StallCause::Failing { attempt, failure: None } => {
                write!(formatter, "{task} is at attempt {attempt}; its history has the failure")
            }
        }
    }
}

pub fn seconds_since(time: Option<prost_wkt_types::Timestamp>) -> i64 {
    now_millis().saturating_sub(millis(time)).max(0) / 1000
}

impl Temporal {
    /// The workflow task's comes first. A task that a worker has in hand is no stall, whether or not that worker polls.
    pub async fn stalls(&self, run: &Description) -> CallResult<Vec<Stall>> {
        let (mut stalls, own_queue) = (Vec::new(), &run.info.task_queue);
        let cause = match run.pending_task {
            Some(task) if task.started_time.is_some() => None,
            task => {
                let waited = task.map_or(0, |task| seconds_since(task.scheduled_time));
                self.why_not_taken(own_queue, TaskQueueType::Workflow, waited).await?
            }
        };
        let failing = run.pending_task.filter(|task| task.attempt > 1);
        let cause = cause.or(failing.map(|it| StallCause::Failing { attempt: it.attempt, failure: None }));
        stalls.extend(cause.map(|cause| Stall { activity: None, task_queue: own_queue.clone(), cause }));
        let mut questions = 0..MOST_ACTIVITIES;
        for activity in &run.pending_activities {
            let queue = activity.activity_options.as_ref().and_then(|options| options.task_queue.as_ref());
            let cause = match (&activity.last_failure, queue) {
                (Some(failure), _) => Some(StallCause::Failing {
                    attempt: activity.attempt,
                    failure: Some(failure.message.clone()),
                }),
                (None, Some(queue))
                    if activity.state() == PendingActivityState::Scheduled && questions.next().is_some() =>
                {
                    let waited = seconds_since(activity.scheduled_time);
                    self.why_not_taken(&queue.name, TaskQueueType::Activity, waited).await?
                }
                (None, _) => None,
            };
            stalls.extend(cause.map(|cause| Stall {
                activity: Some(activity.activity_type.clone().unwrap_or_default().name),
                task_queue: queue.map(|queue| queue.name.clone()).unwrap_or_default(),
                cause,
            }));
        }
        Ok(stalls)
    }

    async fn why_not_taken(
        &self,
        task_queue: &str,
        kind: TaskQueueType,
        waited_seconds: i64,
    ) -> CallResult<Option<StallCause>> {
        let pollers = self.pollers(task_queue, kind).await?;
        Ok(match pollers.iter().map(|poller| seconds_since(poller.last_access_time)).min() {
            None => Some(StallCause::NoWorker),
            Some(_) if waited_seconds < LONG_WAIT_SECONDS => None,
            Some(last_poll_seconds) => Some(StallCause::NotTaken { waited_seconds, last_poll_seconds }),
        })
    }
}
