//! The task queues that a file's routes need, and who polls them.

use std::collections::BTreeSet;

use super::api::enums::v1::TaskQueueType;
use super::stalls::seconds_since;
use super::{CallResult, Clients, Temporal};
use crate::config::{Config, Route, Template};
use crate::telemetry::board::{Poller, TaskQueueView};

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct NeededQueue {
    pub namespace: String,
    pub name: String,
    pub kind: TaskQueueType,
}

/// The one that the user's worker must poll for a case. Whoever starts a workflow chooses its task queue.
pub fn users_queue(case: &Route) -> Option<(&Template, TaskQueueType)> {
    let queue = Some(&case.workflow.task_queue).filter(|_| case.delivery.starts_executions())?;
    if !case.uses_accumulator() && !case.delivery.starts_activities() {
        return Some((queue, TaskQueueType::Workflow));
    }
    let activity = case.accumulator.activity.as_ref()?;
    Some((activity.task_queue.as_ref().unwrap_or(queue), TaskQueueType::Activity))
}

/// The accumulators' and the user's, but for those that records choose.
pub fn needed_queues(config: &Config, clients: &Clients) -> BTreeSet<NeededQueue> {
    let needed = |namespace, name: &str, kind| NeededQueue {
        namespace: clients.name_of(namespace).into(),
        name: name.into(),
        kind,
    };
    let own = config.worker_task_queues();
    let own = own.iter().map(|(namespace, name)| needed(namespace, name, TaskQueueType::Workflow));
    let users = config.routes.values().flat_map(Route::by_case).filter_map(|case| {
        let (queue, kind) = users_queue(case)?;
        Some(needed(&case.namespace, queue.fixed()?, kind))
    });
    own.chain(users).collect()
}

impl Temporal {
    pub async fn look_at(&self, queue: &NeededQueue) -> CallResult<TaskQueueView> {
        let answer = self.describe_task_queue(&queue.name, queue.kind, true).await?;
        let backlog = answer.stats.filter(|stats| stats.approximate_backlog_count > 0).unwrap_or_default();
        let workers = answer.pollers.into_iter().map(|it| Poller {
            last_poll_seconds: seconds_since(it.last_access_time),
            identity: it.identity,
        });
        Ok(TaskQueueView {
            namespace: queue.namespace.clone(),
            name: queue.name.clone(),
            tasks: if queue.kind == TaskQueueType::Activity { "activities" } else { "workflows" },
            workers: workers.collect(),
            backlog: backlog.approximate_backlog_count,
            backlog_seconds: backlog.approximate_backlog_age.map_or(0, |age| age.seconds),
        })
    }
}
