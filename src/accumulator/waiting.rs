//! The batches that wait for their activity, and why. Retries reach no workflow, so only a description tells.

use std::collections::{BTreeMap, HashMap};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::observer::RunName;
use super::route_labels::RouteLabels;
use crate::telemetry::lock;
use crate::telemetry::metrics::METRICS;
use crate::temporal::api::enums::v1::PendingActivityState;
use crate::temporal::{Description, Temporal};

/// One batch is looked at this often, at most.
const LOOK_INTERVAL: Duration = Duration::from_millis(500);
/// Before a batch's first look, and between its looks.
const LOOK_PAUSE: Duration = Duration::from_secs(5);
/// Another worker may have seen the batch through since.
const LOOK_LIFETIME: Duration = Duration::from_secs(60);
const MAX_BATCHES: usize = 100_000;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Activity {
    Running,
    Failing,
    NoWorker,
}

impl Activity {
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

struct Batch {
    workflow_id: String,
    route: String,
    /// Among its workflow's batches.
    number: u64,
    since: Instant,
    looked_at: Instant,
    activity: Option<Activity>,
}

/// One for a process, since a route's metric has no task queue.
#[derive(Default)]
pub struct Waiting {
    by_run: Mutex<HashMap<String, Batch>>,
}

impl Waiting {
    pub fn begin(&self, run: &RunName, route: &str, number: u64, now: Instant) {
        let mut batches = lock(&self.by_run);
        let is_new = match batches.get(&run.run_id) {
            Some(batch) => batch.number != number,
            None => batches.len() < MAX_BATCHES,
        };
        if is_new {
            let batch = Batch {
                workflow_id: run.workflow_id.clone(),
                route: route.into(),
                number,
                since: now,
                looked_at: now,
                activity: None,
            };
            batches.insert(run.run_id.clone(), batch);
        }
    }

    pub fn end(&self, run_id: &str) {
        lock(&self.by_run).remove(run_id);
    }

    /// Keeps the metrics true. It never returns.
    pub async fn watch(&self, temporal: &Temporal, routes: &RouteLabels) {
        for turn in 0u64.. {
            self.report(&routes.all(), Instant::now());
            tokio::time::sleep(LOOK_INTERVAL).await;
            let Some((workflow_id, run_id, number)) = self.next_to_look_at(turn % 2 == 0) else { continue };
            let Ok(run) = temporal.describe(&workflow_id, &run_id).await else { continue };
            let mut batches = lock(&self.by_run);
            let Some(batch) = batches.get_mut(&run_id).filter(|batch| batch.number == number) else {
                continue;
            };
            batch.looked_at = Instant::now();
            batch.activity = run.as_ref().and_then(Activity::of);
            if batch.activity.is_none() {
                batches.remove(&run_id);
            }
        }
    }

    /// The oldest gives the age. The longest unseen finds those that are over, and those with another reason.
    fn next_to_look_at(&self, wants_oldest: bool) -> Option<(String, String, u64)> {
        let batches = lock(&self.by_run);
        let due = batches.iter().filter(|(_, batch)| batch.looked_at.elapsed() >= LOOK_PAUSE);
        let (run_id, batch) =
            due.min_by_key(|(_, batch)| if wants_oldest { batch.since } else { batch.looked_at })?;
        Some((batch.workflow_id.clone(), run_id.clone(), batch.number))
    }

    fn report(&self, routes: &[String], now: Instant) {
        let batches = lock(&self.by_run);
        let (mut counts, mut ages) = (BTreeMap::<&str, i64>::new(), BTreeMap::new());
        for batch in batches.values() {
            *counts.entry(&batch.route).or_default() += 1;
            if let Some(activity) = batch.activity.filter(|_| now - batch.looked_at < LOOK_LIFETIME) {
                let age = ages.entry((batch.route.as_str(), activity)).or_default();
                *age = (now - batch.since).max(*age);
            }
        }
        for route in routes.iter().map(String::as_str) {
            METRICS.worker_batches_waiting.with([route]).set(counts.get(route).copied().unwrap_or(0));
            for activity in Activity::ALL {
                let seconds = ages.get(&(route, activity)).map_or(0, Duration::as_secs);
                METRICS.worker_batch_wait_seconds.with([route, activity.label()]).set(seconds as i64);
            }
        }
    }
}
