//! Makes dead letters of the batches that an activity gives up.
//!
//! They are written before the workflow task that saw the failure is completed, so a crash cannot lose them. To write
//! them in an activity would change recorded histories, and be billed.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::value::RawValue;
use tokio::sync::{Semaphore, watch};
use tokio_util::sync::CancellationToken;

use crate::accumulator::workflow::RunName;
use crate::config::{Config, Route};
use crate::dead_letters::{Letter, Writer, of_failed_batch};
use crate::kafka::{self, Cluster};
use crate::record::DlqCause;
use crate::telemetry::problems::Component;
use crate::telemetry::{lock, losses, printable};
use crate::wire::Item;

/// Under the 10 seconds after which Temporal hands a workflow task out again.
const LONGEST_HOLD: Duration = Duration::from_secs(8);
/// A worker needs no access to Kafka for anything else, so its groups do not wait for ever.
const PATIENCE: Duration = Duration::from_secs(600);
/// A failure this long after the last begins another outage.
const OUTAGE_GAP: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// Each has a Kafka consumer of its own.
const BATCHES_AT_ONCE: usize = 8;
/// A task that is handed out again finds its batch among these, and writes nothing twice.
const REMEMBERED_BATCHES: usize = 4096;
const RECORDS_AT_ONCE: usize = 500;

pub struct Failed {
    pub run: RunName,
    pub route: Option<String>,
    pub batch_id: String,
    pub items: Vec<Box<RawValue>>,
    pub error: String,
}

/// With the file that it was made for.
type RouteWriter = (Weak<Config>, Arc<Writer>);

pub struct FailedBatches {
    latest: watch::Receiver<Arc<Config>>,
    /// The next worker gets the tasks that this one held, and writes their dead letters.
    worker_ended: CancellationToken,
    component: Component,
    turns: Arc<Semaphore>,
    /// By run and batch, the newest first. The token is cancelled once the batch is settled.
    begun: Mutex<VecDeque<([String; 2], CancellationToken)>>,
    /// Made for the first failure.
    cluster: Mutex<Option<Cluster>>,
    writers: Mutex<HashMap<String, RouteWriter>>,
    /// From the first failure to the latest, with no success between.
    outage: Mutex<Option<Range<Instant>>>,
}

impl FailedBatches {
    pub fn new(latest: watch::Receiver<Arc<Config>>, worker_ended: CancellationToken) -> Self {
        Self {
            latest,
            worker_ended,
            component: Component::new("failed-batches"),
            turns: Semaphore::new(BATCHES_AT_ONCE).into(),
            begun: Mutex::default(),
            cluster: Mutex::default(),
            writers: Mutex::default(),
            outage: Mutex::default(),
        }
    }

    /// Returns false where its dead letters are neither written nor given up yet.
    pub async fn settle(self: &Arc<Self>, failed: Arc<Failed>) -> bool {
        let name = [failed.run.run_id.clone(), failed.batch_id.clone()];
        let wait = async {
            let known = lock(&self.begun).iter().find(|(known, _)| *known == name).map(|it| it.1.clone());
            if let Some(settled) = known {
                return settled.cancelled().await;
            }
            let (turn, settled) = (self.turns.clone().acquire_owned().await, CancellationToken::new());
            lock(&self.begun).truncate(REMEMBERED_BATCHES - 1);
            lock(&self.begun).push_front((name, settled.clone()));
            let (this, on_end) = (self.clone(), settled.clone().drop_guard());
            tokio::spawn(async move {
                if this.worker_ended.run_until_cancelled(this.write_or_give_up(&failed)).await.is_none() {
                    on_end.disarm();
                }
                drop(turn);
            });
            settled.cancelled().await;
        };
        tokio::time::timeout(LONGEST_HOLD, wait).await.is_ok()
    }

    async fn write_or_give_up(&self, failed: &Failed) {
        let items: Vec<Item> =
            failed.items.iter().filter_map(|json| serde_json::from_str(json.get()).ok()).collect();
        let config = self.latest.borrow().clone();
        let Some((name, route)) = route_of(&config, failed, &items) else {
            let why = "this worker's file has no route that reads them";
            return report_loss(failed, "", failed.items.len(), why);
        };
        if items.len() < failed.items.len() {
            report_loss(failed, name, failed.items.len() - items.len(), "they do not come from Kafka");
        }
        let (mut wanted, began) = (
            of_failed_batch(items, &failed.run.workflow_id, &failed.batch_id, &failed.error),
            Instant::now(),
        );
        while !wanted.is_empty() {
            let outcome = self.write_some(&config, name, route, &mut wanted).await;
            let is_denied = outcome.as_ref().is_err_and(kafka::is_denied);
            if kafka::track(&self.component, "dead_letter", outcome).is_some() {
                *lock(&self.outage) = None;
            } else if is_denied || self.note_failure().min(began).elapsed() > PATIENCE {
                return report_loss(failed, name, wanted.len(), "the worker cannot write their dead letters");
            } else {
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        }
        tracing::warn!(
            route = name,
            workflow_id = printable(&failed.run.workflow_id),
            batch_id = failed.batch_id,
            cause = DlqCause::ActivityFailed.label(),
            "dead letters: the activity gave up a batch of {} items: {}",
            failed.items.len(),
            printable(&failed.error)
        );
    }

    /// Returns when the outage began. Batches that have waited their turn through it need not wait again.
    fn note_failure(&self) -> Instant {
        let (mut outage, now) = (lock(&self.outage), Instant::now());
        let began = outage.take().filter(|it| now - it.end < OUTAGE_GAP).map_or(now, |it| it.start);
        outage.insert(began..now).start
    }

    /// Takes those that it has written from the front of `wanted`.
    async fn write_some(
        &self,
        config: &Arc<Config>,
        name: &str,
        route: &Route,
        wanted: &mut Vec<Arc<Letter>>,
    ) -> Result<()> {
        let cluster = match &mut *lock(&self.cluster) {
            Some(cluster) => cluster.clone(),
            none => none.insert(Cluster::new(&config.kafka)?).clone(),
        };
        let topic = route.dead_letter_topic(name);
        let source = (route.consumer_group(name), config.inputs(route));
        let writer = {
            let (mut writers, file) = (lock(&self.writers), Arc::downgrade(config));
            writers.retain(|_, (made_for, _)| made_for.ptr_eq(&file));
            let new_writer = || (file, Writer::new(cluster, name, topic, source).into());
            writers.entry(name.into()).or_insert_with(new_writer).1.clone()
        };
        let (written, outcome) = writer.write(wanted.iter().take(RECORDS_AT_ONCE).cloned().collect()).await;
        let mut written = written.into_iter();
        wanted.retain(|_| written.next() != Some(true));
        outcome
    }
}

/// The route that started the workflow, or else one that reads its items' topic, as after a rename.
fn route_of<'a>(config: &'a Config, failed: &Failed, items: &[Item]) -> Option<(&'a String, &'a Route)> {
    let reads_them = |route: &Route| {
        route.uses_accumulator() && items.first().is_some_and(|it| config.inputs(route).has(&it.topic))
    };
    let named = failed.route.as_ref().and_then(|name| config.routes.get_key_value(name));
    named.or_else(|| config.routes.iter().find(|(_, route)| reads_them(route)))
}

fn report_loss(failed: &Failed, route: &str, count: usize, why: &str) {
    losses::count_records(route, count as u64);
    tracing::error!(
        route,
        workflow_id = printable(&failed.run.workflow_id),
        batch_id = failed.batch_id,
        "RECORDS LOST: the activity gave up {count} items, and {why}; they are on the workflow's stream topic `failed`"
    );
}
