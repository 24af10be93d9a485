//! Runs accumulators for a process's task queues, each queue on a thread of its own.

mod cache;
mod failed_batches;
mod hints;
mod monitor;
mod route_labels;
mod tasks;
mod waiting;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use futures::future::{join, try_join_all};
use temporalio_client::{ClientOptions, Connection};
use temporalio_common::worker::WorkerDeploymentOptions;
use temporalio_sdk::{Worker, WorkerOptions};
use temporalio_sdk_core::{CoreRuntime, Worker as CoreWorker, init_worker};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use self::cache::Cache;
pub use self::failed_batches::FailedBatches;
use self::hints::{HintTopics, Hints};
pub use self::monitor::{Monitor, TaskOutcome};
use self::route_labels::RouteLabels;
use self::waiting::Waiting;
use super::intercept::{External, transport};
use super::workflow::{AccumulatorWorkflow, Observing, data_converter, headers};
use crate::config::Config;
use crate::record::DlqCause;
use crate::telemetry::metrics::METRICS;
use crate::telemetry::problems::Component;
use crate::temporal::{Clients, Temporal, backoff};
use crate::wire::Unreadable;

/// A worker holds nothing that Temporal lacks, so it need not wait long for an unreachable server.
const SHUTDOWN: Duration = Duration::from_secs(5);
const EVICTION_INTERVAL: Duration = Duration::from_millis(25);

/// Differs between two files where the worker must start again to go from one to the other.
pub fn fingerprint(config: &Config, task_queues: &BTreeSet<(String, String)>) -> String {
    let hints = config.mirrors.iter().filter_map(|(name, it)| Some((&it.namespace, it.hint_topic(name)?)));
    let sizes = (config.worker.memory.0, config.worker.cached_workflows);
    format!("{:?}", (task_queues, sizes, Vec::from_iter(hints)))
}

/// Serves these task queues, each after its namespace's name, until `stop` and through any outage. What it needs of
/// the routes follows the `latest` file.
pub async fn run(
    config: &Config,
    latest: watch::Receiver<Arc<Config>>,
    task_queues: &BTreeSet<(String, String)>,
    clients: &Clients,
    stop: CancellationToken,
) -> Result<()> {
    // Counters that exist from the start let an alert see their first rise.
    for cause in Unreadable::ALL {
        METRICS.worker_signals_dropped.with([cause.label()]);
    }
    let mut by_namespace = BTreeMap::<_, Vec<_>>::new();
    for (namespace, task_queue) in task_queues {
        by_namespace.entry(namespace).or_default().push(task_queue.clone());
    }
    let ended = CancellationToken::new();
    let _on_end = ended.clone().drop_guard();
    let shared = WorkerParts {
        config,
        clients,
        memory_of_queue: config.worker.memory.0 / task_queues.len(),
        failed_batches: FailedBatches::new(latest.clone(), ended).into(),
        latest,
        stop,
    };
    try_join_all(by_namespace.iter().map(|(name, queues)| run_in(name, queues, &shared))).await.map(drop)
}

/// What the workers of all namespaces have in common.
struct WorkerParts<'a> {
    config: &'a Config,
    latest: watch::Receiver<Arc<Config>>,
    clients: &'a Clients,
    memory_of_queue: usize,
    failed_batches: Arc<FailedBatches>,
    stop: CancellationToken,
}

async fn run_in(namespace: &str, task_queues: &[String], shared: &WorkerParts<'_>) -> Result<()> {
    let WorkerParts { config, clients, .. } = shared;
    let temporal = clients.of(&Some(namespace.into()))?;
    let own_routes = || config.routes.iter().filter(|(_, it)| clients.name_of(&it.namespace) == namespace);
    let (routes, waiting) = (Arc::new(RouteLabels::default()), Arc::new(Waiting::default()));
    let mirrors = config.mirrors.iter().filter(|(_, it)| clients.name_of(&it.namespace) == namespace);
    let hint_topics = mirrors.filter_map(|(name, mirror)| mirror.hint_topic(name));
    let hint_topics = HintTopics::new(&config.kafka, hint_topics.collect());
    let workers = task_queues.iter().map(|task_queue| {
        let label = clients.qualified(namespace, task_queue);
        let worker = QueueWorker {
            component: Component::new(format!("worker/{label}")),
            label,
            task_queue: task_queue.clone(),
            cached_workflows: config.worker.cached_workflows as usize,
            memory: shared.memory_of_queue,
            temporal: temporal.clone(),
            hint_topics: hint_topics.clone(),
            failed_batches: shared.failed_batches.clone(),
            routes: routes.clone(),
            waiting: waiting.clone(),
            stop: shared.stop.clone(),
        };
        worker.run_on_own_thread()
    });
    let routes_by_activity = own_routes().filter_map(|(name, route)| {
        Some((route.accumulator.activity.as_ref()?.name.as_str(), name.as_str()))
    });
    let sample = waiting.sample(&temporal, task_queues, routes_by_activity.collect());
    tokio::select! {
        biased;
        () = label_routes(namespace, &routes, shared) => Ok(()),
        outcome = try_join_all(workers) => outcome.map(drop),
        _ = join(sample, waiting.watch(&temporal, &routes)) => Ok(()),
    }
}

/// Counters that exist from a route's start let an alert see their first rise. It never returns.
async fn label_routes(namespace: &str, labels: &RouteLabels, shared: &WorkerParts<'_>) {
    let mut latest = shared.latest.clone();
    loop {
        let config = latest.borrow_and_update().clone();
        for (name, route) in &config.routes {
            if route.uses_accumulator() && shared.clients.name_of(&route.namespace) == namespace {
                labels.label(Some(name));
                METRICS.dead_letters.with([name, DlqCause::ActivityFailed.label()]);
                METRICS.records_lost.with([name]);
            }
        }
        if latest.changed().await.is_err() {
            return std::future::pending().await;
        }
    }
}

struct QueueWorker {
    component: Component,
    /// Of its metrics.
    label: String,
    task_queue: String,
    cached_workflows: usize,
    memory: usize,
    temporal: Temporal,
    hint_topics: HintTopics,
    failed_batches: Arc<FailedBatches>,
    routes: Arc<RouteLabels>,
    waiting: Arc<Waiting>,
    stop: CancellationToken,
}

impl QueueWorker {
    /// The SDK's worker cannot move between threads.
    async fn run_on_own_thread(self) -> Result<()> {
        let runtime = tokio::runtime::Handle::current();
        let (finished, outcome) = tokio::sync::oneshot::channel();
        std::thread::Builder::new().name("weir-worker".into()).spawn(move || {
            runtime.block_on(self.serve_until_stopped());
            let _ = finished.send(());
        })?;
        outcome.await.context("the worker's thread panicked")
    }

    async fn serve_until_stopped(&self) {
        for failures in 0.. {
            let served = self.serve().await;
            self.component.set_ready(false);
            self.component.track("stopped", served);
            let pause = backoff(failures, Duration::from_secs(2), &mut fastrand::Rng::new());
            if self.stop.run_until_cancelled(tokio::time::sleep(pause)).await.is_none() {
                break;
            }
        }
    }

    async fn serve(&self) -> Result<()> {
        let Self { temporal, task_queue, stop, .. } = self;
        // The connection's monitor says why Temporal cannot be used. It need not be said twice.
        let Some(Ok(())) = stop.run_until_cancelled(temporal.ping()).await else { return Ok(()) };
        let mut options = temporal.connection_options();
        let hints = Arc::new(Hints::new(self.hint_topics.clone(), task_queue, &options.identity));
        let cache = Cache::new(self.memory, self.cached_workflows);
        let (waiting, routes) = (self.waiting.clone(), self.routes.clone());
        let monitor = Arc::new(Monitor::new(&self.label, cache, hints.clone(), waiting, routes));
        let external = External::new(temporal.clone(), monitor.clone(), self.memory);
        let service =
            transport::service(temporal.relay(), monitor.clone(), external, self.failed_batches.clone());
        options.service_override = Some(service);
        options.dns_load_balancing = None;
        let Some(connection) = stop.run_until_cancelled(Connection::connect(options)).await else {
            return Ok(());
        };
        let _observing = Observing::start(monitor.clone());
        let runtime = CoreRuntime::new_assume_tokio(Default::default())?;
        let (mut worker, core) = self.sdk_worker(&runtime, connection?)?;
        self.component.clear_all();
        self.component.set_ready(true);
        let give_up = async {
            stop.cancelled().await;
            core.initiate_shutdown();
            tokio::time::sleep(SHUTDOWN).await;
        };
        tokio::select! {
            outcome = worker.run() => {
                outcome.map_err(|error| anyhow!(error).context("the worker stopped, and will start again"))?;
                hints.say_last().await;
            }
            () = give_up => {}
            () = self.evict_for_ever(&monitor, &core) => {}
            () = hints.beat() => {}
        }
        Ok(())
    }

    fn sdk_worker(&self, runtime: &CoreRuntime, connection: Connection) -> Result<(Worker, Arc<CoreWorker>)> {
        let options = WorkerOptions::new(&self.task_queue)
            .register_workflow::<AccumulatorWorkflow>()?
            .register_workflow_interceptors(vec![headers::propagator()])
            .max_cached_workflows(self.cached_workflows)
            // The SDK would measure a payload before the transport has stored it.
            .disable_payload_error_limit(self.temporal.storage().is_some())
            // By default the SDK hashes the whole binary for this.
            .deployment_options(WorkerDeploymentOptions::from_build_id(
                concat!("weir-", env!("CARGO_PKG_VERSION")).into(),
            ))
            .build();
        let namespace = self.temporal.namespace();
        let core_options = options.to_core_options(namespace.into(), connection.identity().into());
        let core = Arc::new(init_worker(runtime, core_options.map_err(anyhow::Error::msg)?, connection)?);
        let client = ClientOptions::new(namespace)
            .data_converter(data_converter(self.temporal.codec().cloned()))
            .build();
        Ok((Worker::new_from_core_options(core.clone(), client, options)?, core))
    }

    async fn evict_for_ever(&self, monitor: &Monitor, core: &CoreWorker) {
        loop {
            for run in monitor.poll_evictions() {
                core.request_workflow_eviction(&run.run_id);
                // Its next task then waits for room with those of new runs. If this fails, it only comes sooner.
                let temporal = self.temporal.clone();
                tokio::spawn(async move { temporal.reset_stickiness(&run.workflow_id, &run.run_id).await });
            }
            tokio::time::sleep(EVICTION_INTERVAL).await;
        }
    }
}
