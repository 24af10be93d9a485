//! What a route's commit metadata says of its queue, and of the workflows that are behind their partitions.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use crate::config::{Config, Route};
use crate::kafka::{Cluster, Partition, Reader, in_words};
use crate::telemetry::now_millis;
use crate::wire::{Behind, CommitMetadata, QueueCounts, WorkflowHash};

/// `weir status` is of use with Temporal alone, so it does not wait long for Kafka.
const PATIENCE: Duration = Duration::from_secs(5);

/// A workflow's records that wait in one partition while its neighbours go on.
#[derive(Clone, Serialize)]
pub struct Backlog {
    #[serde(skip)]
    pub workflow: WorkflowHash,
    route: String,
    partition: String,
    offset: i64,
    pub offsets_behind: i64,
    /// None where the log has no timestamps.
    seconds_behind: Option<i64>,
}

impl std::fmt::Display for Backlog {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { partition, offset, offsets_behind, .. } = self;
        write!(
            formatter,
            "its records wait in {partition} from offset {offset}, {offsets_behind} offsets behind the end"
        )?;
        self.seconds_behind.map_or(Ok(()), |seconds| write!(formatter, " and {seconds} s old"))
    }
}

/// Of all routes, over all replicas.
#[derive(Default)]
pub struct Backlogs {
    pub set_aside: Vec<Backlog>,
    /// By route, for those that have one.
    pub queues: BTreeMap<String, QueueCounts>,
}

pub async fn read(config: &Config) -> Result<Backlogs> {
    let config = config.clone();
    let (finished, outcome) = tokio::sync::oneshot::channel();
    // The runtime would wait for a blocking task before the command ends.
    std::thread::Builder::new().spawn(move || finished.send(read_blocking(&config)).is_ok())?;
    let outcome = tokio::time::timeout(PATIENCE, outcome).await;
    outcome.map_err(|_| anyhow::anyhow!("Kafka did not answer in time"))??
}

fn read_blocking(config: &Config) -> Result<Backlogs> {
    let cluster = Cluster::new(&config.kafka)?;
    let mut backlogs = Backlogs::default();
    for (name, route) in &config.routes {
        match of_route(&cluster, config, name, route) {
            Ok((found, queue)) => {
                backlogs.set_aside.extend(found);
                backlogs.queues.extend((!queue.is_empty()).then(|| (name.clone(), queue)));
            }
            Err(error) => {
                tracing::warn!(route = name, "cannot tell which groups are set aside: {}", in_words(&error))
            }
        }
    }
    Ok(backlogs)
}

fn of_route(
    cluster: &Cluster,
    config: &Config,
    name: &str,
    route: &Route,
) -> Result<(Vec<Backlog>, QueueCounts)> {
    let partitions = cluster.partitions_of(&config.inputs(route))?;
    let commits = Reader::new(&cluster.settings, &route.consumer_group(name))?.commits(&partitions)?;
    let (mut backlogs, mut queue) = (Vec::new(), QueueCounts::default());
    for (partition, commit) in partitions.iter().zip(commits) {
        let Some((committed, metadata)) = commit else { continue };
        let metadata = CommitMetadata::parse_at(committed, &metadata);
        queue = metadata.iter().map(|metadata| metadata.queue).fold(queue, QueueCounts::plus);
        let Some(metadata) = metadata.filter(|metadata| metadata.ahead.is_some()) else { continue };
        let end = cluster.bounds(std::slice::from_ref(partition))?.first().map_or(0, |bounds| bounds.high);
        backlogs.extend(in_metadata(name, partition, &metadata, end));
    }
    Ok((backlogs, queue))
}

/// `end` is the partition's.
pub fn in_metadata(route: &str, partition: &Partition, metadata: &CommitMetadata, end: i64) -> Vec<Backlog> {
    let late = metadata.ahead.iter().flat_map(|ahead| &ahead.behind).filter(|Behind(.., is_late)| *is_late);
    let backlog = |&Behind(workflow, offset, clock, _): &Behind| Backlog {
        workflow,
        route: route.into(),
        partition: partition.to_string(),
        offset,
        offsets_behind: end.saturating_sub(offset),
        seconds_behind: (clock > 0).then(|| (now_millis() - clock).max(0) / 1000),
    };
    late.map(backlog).collect()
}
