//! The batches that wait for their activity, and why. Retries reach no workflow, so only a description tells.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::route_labels::RouteLabels;
use crate::accumulator::workflow::RunName;
use crate::config::ACCUMULATOR_TYPE;
use crate::telemetry::board::{self, StalledBatch};
use crate::telemetry::metrics::METRICS;
use crate::telemetry::{lock, printable};
use crate::temporal::api::common::v1::WorkflowExecution;
use crate::temporal::api::enums::v1::PendingActivityState;
use crate::temporal::{Description, Temporal};

/// One batch is looked at this often, at most.
const LOOK_INTERVAL: Duration = Duration::from_millis(500);
/// Before a batch's first look, and between its looks.
const LOOK_PAUSE: Duration = Duration::from_secs(5);
/// Another worker may have seen the batch through since.
const LOOK_LIFETIME: Duration = Duration::from_secs(60);
/// From this age a stalled batch is named in the log, and one of each route at most this often.
const NAMED_AFTER: Duration = Duration::from_secs(30);
const SAMPLE_SIZE: usize = 20;
const SAMPLED_FROM: usize = 1000;
const SAMPLE_PAUSE: Duration = Duration::from_secs(1);
const MAX_BATCHES: usize = 100_000;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum ActivityState {
    Running,
    Failing,
    NoWorker,
}

impl ActivityState {
    const ALL: [Self; 3] = [Self::Running, Self::Failing, Self::NoWorker];

    fn label(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Failing => "failing",
            Self::NoWorker => "no_worker",
        }
    }

    fn of(run: &Description) -> Option<Self> {
        let pending = run.pending_activities.first().filter(|_| run.is_open())?;
        Some(match pending.state() {
            _ if pending.attempt > 1 => Self::Failing,
            PendingActivityState::Scheduled => Self::NoWorker,
            _ => Self::Running,
        })
    }
}

struct WaitingBatch {
    workflow_id: String,
    route: String,
    /// Among its workflow's batches. None for one that the sample found.
    number: Option<u64>,
    since: Instant,
    looked_at: Instant,
    activity: Option<ActivityState>,
}

impl WaitingBatch {
    fn new(workflow_id: String, route: &str, number: Option<u64>, now: Instant) -> Self {
        Self { workflow_id, route: route.into(), number, since: now, looked_at: now, activity: None }
    }

    fn warn(&self) {
        tracing::warn!(
            route = self.route,
            workflow_id = printable(&self.workflow_id),
            activity = self.activity.map(ActivityState::label),
            "BATCH WAITS for its activity, for {} s now",
            self.since.elapsed().as_secs()
        );
    }
}

/// One for a namespace, since a route's metric has no task queue.
#[derive(Default)]
pub struct Waiting {
    by_run: Mutex<HashMap<String, WaitingBatch>>,
}

impl Waiting {
    pub fn begin(&self, run: &RunName, route: &str, number: u64, now: Instant) {
        let mut batches = lock(&self.by_run);
        let is_new = match batches.get(&run.run_id) {
            Some(batch) => batch.number != Some(number),
            None => batches.len() < MAX_BATCHES,
        };
        if is_new {
            let batch = WaitingBatch::new(run.workflow_id.clone(), route, Some(number), now);
            batches.insert(run.run_id.clone(), batch);
        }
    }

    pub fn end(&self, run_id: &str) {
        lock(&self.by_run).remove(run_id);
    }

    /// A worker that starts has seen no task of a workflow that only waits. Where an activity has stalled, the
    /// latest accumulators all wait for it, so it looks at those. `routes` are the names of routes by their activities'.
    pub async fn sample(&self, temporal: &Temporal, task_queues: &[String], routes: HashMap<&str, &str>) {
        if routes.is_empty() {
            return;
        }
        let query = format!("WorkflowType = '{ACCUMULATOR_TYPE}' AND ExecutionStatus = 'Running'");
        let (mut listed, mut token) = (Vec::new(), Vec::new());
        while listed.len() < SAMPLED_FROM {
            let Ok((page, next_token)) = temporal.list(&query, token.clone()).await else {
                tokio::time::sleep(LOOK_LIFETIME).await;
                continue;
            };
            listed.extend(page);
            token = next_token;
            if token.is_empty() {
                break;
            }
        }
        let own = listed.into_iter().filter(|run| task_queues.contains(&run.task_queue));
        for WorkflowExecution { workflow_id, run_id } in own.filter_map(|run| run.execution).take(SAMPLE_SIZE)
        {
            let run = temporal.describe(&workflow_id, &run_id).await.ok().flatten();
            let pending = run.and_then(|run| run.pending_activities.into_iter().next()?.activity_type);
            if let Some(route) = pending.and_then(|activity| routes.get(activity.name.as_str())) {
                let batch = WaitingBatch::new(workflow_id, route, None, Instant::now());
                lock(&self.by_run).entry(run_id).or_insert(batch);
            }
            tokio::time::sleep(SAMPLE_PAUSE).await;
        }
    }

    /// Keeps the metrics true. It never returns.
    pub async fn watch(&self, temporal: &Temporal, routes: &RouteLabels) {
        let mut named_at = HashMap::<String, Instant>::new();
        for turn in 0usize.. {
            self.report(temporal.namespace(), &routes.all(), Instant::now());
            tokio::time::sleep(LOOK_INTERVAL).await;
            let Some((workflow_id, run_id, number)) = self.next_to_look_at(turn) else { continue };
            let Ok(run) = temporal.describe(&workflow_id, &run_id).await else { continue };
            let mut batches = lock(&self.by_run);
            let Some(batch) = batches.get_mut(&run_id).filter(|batch| batch.number == number) else {
                continue;
            };
            batch.looked_at = Instant::now();
            batch.activity = run.as_ref().and_then(ActivityState::of);
            let is_stalled =
                batch.activity > Some(ActivityState::Running) && batch.since.elapsed() >= NAMED_AFTER;
            if is_stalled && named_at.get(&batch.route).is_none_or(|at| at.elapsed() >= NAMED_AFTER) {
                named_at.insert(batch.route.clone(), Instant::now());
                batch.warn();
            }
            if batch.activity.is_none() {
                batches.remove(&run_id);
            }
        }
    }

    /// By turns the oldest of each route, which gives its age, and the longest unseen, which may be over.
    fn next_to_look_at(&self, turn: usize) -> Option<(String, String, Option<u64>)> {
        let batches = lock(&self.by_run);
        let due = || batches.iter().filter(|(_, batch)| batch.looked_at.elapsed() >= LOOK_PAUSE);
        let (run_id, batch) = if turn.is_multiple_of(2) {
            let routes: BTreeSet<&String> = due().map(|(_, batch)| &batch.route).collect();
            let route = *routes.iter().nth((turn / 2).checked_rem(routes.len())?)?;
            due().filter(|(_, batch)| batch.route == *route).min_by_key(|(_, batch)| batch.since)?
        } else {
            due().min_by_key(|(_, batch)| batch.looked_at)?
        };
        Some((batch.workflow_id.clone(), run_id.clone(), batch.number))
    }

    fn report(&self, namespace: &str, routes: &[String], now: Instant) {
        let batches = lock(&self.by_run);
        let (mut counts, mut ages) = (BTreeMap::<&str, i64>::new(), BTreeMap::new());
        for batch in batches.values() {
            *counts.entry(&batch.route).or_default() += 1;
            if let Some(activity) = batch.activity.filter(|_| now - batch.looked_at < LOOK_LIFETIME) {
                let age = ages.entry((batch.route.as_str(), activity)).or_default();
                *age = (now - batch.since).max(*age);
            }
        }
        let stalled = ages.iter().filter(|((_, activity), _)| *activity != ActivityState::Running);
        let stalled = stalled.map(|((route, activity), age)| StalledBatch {
            route: route.to_string(),
            is_failing: *activity == ActivityState::Failing,
            seconds: age.as_secs(),
        });
        board::post_stalled_batches(namespace, stalled.collect());
        for route in routes.iter().map(String::as_str) {
            METRICS.worker_batches_waiting.with([route]).set(counts.get(route).copied().unwrap_or(0));
            for activity in ActivityState::ALL {
                let seconds = ages.get(&(route, activity)).map_or(0, Duration::as_secs);
                METRICS.worker_batch_wait_seconds.with([route, activity.label()]).set(seconds as i64);
            }
        }
    }
}
