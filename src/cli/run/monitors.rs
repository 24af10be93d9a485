//! Watches what weir depends on: the servers, without which it is unready, and the workers of its task queues.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tokio::task::JoinSet;

use super::part::Part;
use super::roles::Roles;
use crate::kafka::Cluster;
use crate::telemetry::metrics::METRICS;
use crate::telemetry::problems::Component;
use crate::telemetry::{board, readiness};
use crate::temporal::api::enums::v1::TaskQueueType;
use crate::temporal::{Cause, Temporal, needed_queues};

const INTERVAL: Duration = Duration::from_secs(2);
/// For all task queues, unless they are so many that each would get less than its own pause.
const QUEUES_INTERVAL: Duration = Duration::from_secs(5);
const PAUSE_FOR_EACH_QUEUE: Duration = Duration::from_millis(500);
const TEMPORAL: &str = "temporal";
const KAFKA: &str = "kafka";

/// Their components' names.
pub fn servers(roles: &Roles) -> impl Iterator<Item = &'static str> {
    roles.connections.cluster.iter().map(|_| KAFKA).chain([TEMPORAL])
}

/// They run until the set is dropped.
pub fn start(roles: &Arc<Roles>) -> JoinSet<()> {
    // So that the metric exists while all is well.
    servers(roles).for_each(|name| drop(METRICS.problem.with([name, "unreachable"])));
    let mut monitors = JoinSet::new();
    monitors.spawn(watch_temporal(roles.clone()));
    monitors.spawn(watch_task_queues(roles.clone()));
    match roles.connections.cluster.clone() {
        Some(cluster) => drop(monitors.spawn(watch_kafka(cluster))),
        None => show(KAFKA, true, BTreeMap::new()),
    }
    monitors
}

async fn pause() {
    tokio::time::sleep(INTERVAL.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
}

/// `failures` are by cause.
fn show(server: &str, is_usable: bool, failures: BTreeMap<&'static str, String>) {
    let component = Component::new(server);
    component.set_ready(is_usable);
    component.clear_where(|cause| !failures.contains_key(cause));
    failures.into_iter().for_each(|(cause, message)| component.report(cause, message));
}

async fn watch_kafka(cluster: Cluster) {
    loop {
        let cluster = cluster.clone();
        let failure = tokio::task::spawn_blocking(move || cluster.ping()).await.unwrap_or(Ok(())).err();
        let failures = failure.iter().map(|(cause, error)| (*cause, format!("{error:#}"))).collect();
        show(KAFKA, failure.is_none(), failures);
        pause().await;
    }
}

/// A namespace that is missing or forbidden is the trouble of its own parts, so long as another can be used.
async fn watch_temporal(roles: Arc<Roles>) {
    let components = roles.components();
    loop {
        let probes = join_all(roles.namespaces.values().map(Temporal::probe)).await;
        let (mut is_usable, mut cut_off) = (probes.iter().any(Result::is_ok), BTreeSet::new());
        let mut failures = BTreeMap::<_, String>::new();
        for (namespace, probe) in roles.namespaces.keys().zip(probes) {
            let Err(error) = probe else { continue };
            let message = failures.entry(error.cause.label()).or_insert_with(|| error.to_string());
            if matches!(error.cause, Cause::NamespaceMissing | Cause::Denied) {
                let own = components.iter().filter(|(_, own)| own == namespace);
                let own = Vec::from_iter(own.map(|(name, _)| name.clone()));
                *message += &format!("; waiting for the namespace {namespace}: {}", own.join(", "));
                cut_off.extend(own);
            } else {
                is_usable = false;
            }
        }
        readiness::set_cut_off(cut_off);
        show(TEMPORAL, is_usable, failures);
        pause().await;
    }
}

/// Only for the page. A worker is not weir's to start, so a missing one is no problem of this process.
async fn watch_task_queues(roles: Arc<Roles>) {
    let needs_workers = roles.parts.keys().any(|part| !matches!(part, Part::Mirror(_)));
    let mut queues = needed_queues(&roles.config, &roles.connections.clients);
    queues.retain(|it| {
        let is_served = roles.task_queues.contains(&(it.namespace.clone(), it.name.clone()));
        needs_workers && !(is_served && it.kind == TaskQueueType::Workflow)
    });
    loop {
        let mut views = Vec::new();
        for (queue, temporal) in
            queues.iter().filter_map(|it| Some((it, roles.namespaces.get(&it.namespace)?)))
        {
            views.extend(temporal.look_at(queue).await.ok());
        }
        board::post_task_queues(views);
        tokio::time::sleep(QUEUES_INTERVAL.max(PAUSE_FOR_EACH_QUEUE * queues.len() as u32)).await;
    }
}
