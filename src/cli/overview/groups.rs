//! What Kafka knows of each route's and mirror's consumer group. It blocks.

use std::collections::HashMap;

use anyhow::Result;
use serde::Serialize;

use crate::cli::groups::backlog::{self, Backlog};
use crate::cli::usage;
use crate::config::{Config, Mirror, Route, StartFrom};
use crate::control::{Control, OrderBook};
use crate::kafka::{Cluster, Member, Partition, in_words};
use crate::mirror;
use crate::telemetry::concerns::{Concern, Level};
use crate::telemetry::counted;
use crate::wire::{CommitMetadata, QueueCounts};

#[derive(Default)]
pub struct Groups {
    pub routes: Vec<RouteRow>,
    pub mirrors: Vec<MirrorRow>,
    pub concerns: Vec<Concern>,
}

#[derive(Serialize)]
pub struct RouteRow {
    pub name: String,
    /// None where Kafka does not say.
    #[serde(flatten)]
    pub figures: Option<RouteFigures>,
}

#[derive(Serialize)]
pub struct RouteFigures {
    pub replicas: Vec<Member>,
    pub partitions: usize,
    /// With held and set-aside groups.
    pub lag: i64,
    pub set_aside: Vec<Backlog>,
    pub queue: QueueCounts,
    pub paused: bool,
    pub paused_groups: Vec<String>,
    /// All that its dead-letter topic holds. None where that cannot be read.
    pub dead_letters: Option<i64>,
}

#[derive(Serialize)]
pub struct MirrorRow {
    pub name: String,
    #[serde(flatten)]
    pub figures: Option<MirrorFigures>,
}

#[derive(Serialize)]
pub struct MirrorFigures {
    pub replicas: Vec<Member>,
    pub shards: usize,
}

/// `config` has the chosen part of the `whole` file.
pub fn read(config: &Config, whole: &Config) -> Result<Groups> {
    let mut groups = Groups::default();
    if config.routes.is_empty() && config.mirrors.is_empty() {
        return Ok(groups);
    }
    let cluster = Cluster::new(&config.kafka).map_err(usage)?;
    let failure = cluster.ping().err();
    groups.concerns.extend(failure.iter().map(|(cause, error)| problem("kafka", cause, in_words(error))));
    for (name, route) in &config.routes {
        let mut look =
            Look { cluster: &cluster, component: format!("route/{name}"), concerns: &mut groups.concerns };
        let figures = failure.is_none().then(|| look.at_route(whole, name, route));
        groups.routes.push(RouteRow { name: name.clone(), figures: look.unless_failed(figures) });
    }
    for (name, mirror) in &config.mirrors {
        let mut look =
            Look { cluster: &cluster, component: format!("mirror/{name}"), concerns: &mut groups.concerns };
        let figures = failure.is_none().then(|| look.at_mirror(name, mirror));
        groups.mirrors.push(MirrorRow { name: name.clone(), figures: look.unless_failed(figures) });
    }
    Ok(groups)
}

fn problem(component: &str, cause: &str, message: String) -> Concern {
    Concern::new(Level::Problem, component, cause, message).see("WeirProblem")
}

/// At one route or mirror.
struct Look<'a> {
    cluster: &'a Cluster,
    component: String,
    concerns: &'a mut Vec<Concern>,
}

impl Look<'_> {
    fn note(&mut self, level: Level, cause: &str, section: &str, message: String) {
        self.concerns.push(Concern::new(level, &self.component, cause, message).see(section));
    }

    fn unless_failed<T>(&mut self, figures: Option<Result<T>>) -> Option<T> {
        figures?.map_err(|error| self.concerns.push(problem(&self.component, "group", in_words(&error)))).ok()
    }

    fn at_route(&mut self, config: &Config, name: &str, route: &Route) -> Result<RouteFigures> {
        let (cluster, group) = (self.cluster, route.consumer_group(name));
        let (topics, mut partitions) = (cluster.topics_of(&config.inputs(route))?, Vec::new());
        if topics.is_empty() {
            self.note(
                Level::Problem,
                "topic_missing",
                "WeirProblem",
                "no topic matches topic_pattern".into(),
            );
        }
        for topic in &topics {
            match self.partitions_of(topic)? {
                Some(more) => partitions.extend(more),
                None => self.note(
                    Level::Problem,
                    "topic_missing",
                    "WeirProblem",
                    format!("the topic {topic} does not exist"),
                ),
            }
        }
        let members = cluster.members(&group)?;
        // A cluster that no consumer has used has no coordinator to ask.
        let has_commits = members.is_some() && !partitions.is_empty();
        let commits = if has_commits { cluster.commits(&group, Some(&partitions))? } else { Vec::new() };
        let commits = commits.into_iter().filter(|(_, offset, _)| *offset >= 0);
        let commits: HashMap<_, _> =
            commits.map(|(partition, offset, note)| (partition, (offset, note))).collect();
        let mut figures = RouteFigures {
            replicas: members.unwrap_or_default(),
            partitions: partitions.len(),
            lag: 0,
            set_aside: Vec::new(),
            queue: QueueCounts::default(),
            paused: false,
            paused_groups: Vec::new(),
            dead_letters: self.count_records(&route.dead_letter_topic(name)).ok(),
        };
        let mut deleted = 0;
        for (partition, bounds) in partitions.iter().zip(cluster.bounds(&partitions)?) {
            let Some((offset, metadata)) = commits.get(partition) else {
                figures.lag +=
                    if matches!(route.start_from, StartFrom::Latest) { 0 } else { bounds.high - bounds.low };
                continue;
            };
            figures.lag += (bounds.high - bounds.low.max(*offset)).max(0);
            deleted += (bounds.low - offset).max(0);
            if let Some(metadata) = CommitMetadata::parse_at(*offset, metadata) {
                figures.queue = figures.queue.plus(metadata.queue);
                figures.set_aside.extend(backlog::in_metadata(name, partition, &metadata, bounds.high));
            }
        }
        if deleted > 0 {
            let message =
                format!("RECORDS LOST: Kafka has deleted {deleted} offsets that the route has not committed");
            self.note(Level::Loss, "records_lost", "WeirRecordsLost", message);
        }
        self.judge_members(&figures.replicas, partitions.len());
        let orders = OrderBook::read(Control { cluster, topic: &config.control_topic, group: &group })?;
        figures.paused = orders.is_route_paused();
        figures.paused_groups = orders.paused_groups().cloned().collect();
        self.concerns.extend(Concern::of_pause(&self.component, figures.paused, &figures.paused_groups));
        if let Some(furthest) = figures.set_aside.iter().max_by_key(|it| it.offsets_behind) {
            let count = counted(figures.set_aside.len() as u64, "group is", "groups are");
            let message = format!("{count} held, set aside or queued; of the furthest, {furthest}");
            self.note(Level::Warning, "set_aside", "WeirGroupBehind", message);
        }
        Ok(figures)
    }

    fn at_mirror(&mut self, name: &str, mirror: &Mirror) -> Result<MirrorFigures> {
        let shards = self.partitions_of(&mirror.checkpoint_topic(name))?.map_or(0, |all| all.len());
        let replicas = self.cluster.members(&mirror::consumer_group(name))?.unwrap_or_default();
        self.judge_members(&replicas, shards.max(1));
        Ok(MirrorFigures { replicas, shards })
    }

    /// None where the topic does not exist.
    fn partitions_of(&self, topic: &str) -> Result<Option<Vec<Partition>>> {
        let partition = |index| Partition { topic: topic.into(), index };
        Ok(self.cluster.describe(topic)?.map(|info| (0..info.partitions as i32).map(partition).collect()))
    }

    fn count_records(&self, topic: &str) -> Result<i64> {
        let bounds = self.cluster.bounds(&self.partitions_of(topic)?.unwrap_or_default())?;
        Ok(bounds.iter().map(|bounds| bounds.high - bounds.low).sum())
    }

    fn judge_members(&mut self, members: &[Member], partitions: usize) {
        let unowned = partitions.saturating_sub(members.iter().map(|member| member.partitions).sum());
        if members.is_empty() && partitions > 0 {
            self.note(Level::Problem, "no_replica", "WeirDown", "no replica runs it".into());
        } else if unowned > 0 {
            let message =
                format!("{unowned} of its {partitions} partitions have no owner, as in a rebalance");
            self.concerns.push(Concern::new(Level::Warning, &self.component, "rebalance", message));
        }
    }
}
