//! Sends dead letters, or a route's own records, through the route again: the bridge itself, as another consumer group.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;
use tokio_util::sync::CancellationToken;

use crate::bridge::consume::FirstOffsets;
use crate::bridge::driver::Driver;
use crate::bridge::on_own_thread;
use crate::bridge::route_context::RouteContext;
use crate::config::{Config, Inputs};
use crate::kafka::{Cluster, Partition, Reader};
use crate::record::Record;
use crate::temporal::Clients;
use crate::wire::WorkflowHash;
use crate::wire::control::{Job, JobPart};
use crate::wire::dead_letter::{ROUTE, original};

pub fn replay_group(route_name: &str) -> String {
    // No route's name has a colon, so no route's group is this one.
    format!("weir-{route_name}:replay")
}

/// What a replay reads.
pub struct Replay {
    route: String,
    group: String,
    ranges: BTreeMap<Partition, Range<i64>>,
    parts: Vec<JobPart>,
    /// Whether `parts` are all that is sent, or what is left out.
    sends_parts: bool,
    /// Where the records are the route's own, and no dead letters.
    redelivery: Option<String>,
}

/// What a fetched record stands for.
pub enum Unwrapped<'a> {
    /// The record to deliver. With an `epoch`, that makes its offset unique in place of the partition's. Where
    /// there are `only` some workflows, the others have their events of it.
    Record { record: Record<'a>, epoch: Option<String>, only: Vec<WorkflowHash> },
    /// It is not among those to send, and is skipped.
    Foreign,
    /// It is past what is to be read, and its partition stops here.
    PastEnd,
}

impl Replay {
    /// All dead letters in those ranges, but for those that jobs have sent.
    pub fn of_dead_letters(route: &str, ranges: BTreeMap<Partition, Range<i64>>, sent: Vec<JobPart>) -> Self {
        Self {
            route: route.into(),
            group: replay_group(route),
            ranges,
            parts: sent,
            sends_parts: false,
            redelivery: None,
        }
    }

    pub fn of_job(route: &str, job: &Job, is_redelivery: bool) -> Self {
        let mut ranges = BTreeMap::<_, Range<i64>>::new();
        for JobPart { records, .. } in &job.parts {
            let (partition, span) = (
                Partition { topic: records.topic.clone(), index: records.partition },
                records.offsets.span(),
            );
            let range = ranges.entry(partition).or_insert(span.clone());
            *range = range.start.min(span.start)..range.end.max(span.end);
        }
        let (group, redelivery) = (
            format!("{}-{}", replay_group(route), job.id),
            is_redelivery.then(|| format!("redeliver-{}", job.id)),
        );
        Self { route: route.into(), group, ranges, parts: job.parts.clone(), sends_parts: true, redelivery }
    }

    pub fn reads_dead_letters(&self) -> bool {
        self.redelivery.is_none()
    }

    /// Runs until `stop`, or until all of its records are settled.
    pub async fn run(
        self,
        config: &Config,
        cluster: Cluster,
        clients: Clients,
        stop: CancellationToken,
    ) -> Result<()> {
        let (name, mut config) = (self.route.clone(), config.clone());
        config
            .routes
            .get_mut(&name)
            .into_iter()
            .zip(&self.redelivery)
            .for_each(|(route, id)| route.redeliver_as(id));
        let mut context = RouteContext::new(&config, &name, cluster, clients)?;
        let mut topics: Vec<_> = self.ranges.keys().map(|partition| partition.topic.clone()).collect();
        topics.dedup();
        context.inputs = Inputs::Named(topics);
        context.group = self.group.clone();
        context.first_offsets = FirstOffsets::given(
            self.ranges.iter().map(|(partition, it)| (partition.clone(), it.start)).collect(),
        );
        // The running bridge has the route's rate already, and Temporal's advice leaves room for one more.
        context.settings.rate = context.settings.rate.min(1.0);
        context.settings.cases.iter_mut().for_each(|case| case.windows = None);
        context.shares_rate = false;
        context.route.dead_letter_limit.share = 1.0;
        let (partitions, ends): (Vec<_>, Vec<_>) =
            self.ranges.iter().map(|(it, range)| (it.clone(), range.end)).unzip();
        context.replay = Some(self);
        let context = Arc::new(context);
        // Someone who gives the same command has some of the partitions, and may be interrupted.
        let drive = move || loop {
            Driver::new(context.clone())?.run(&stop)?;
            let committed = || Reader::new(&context.cluster.settings, &context.group)?.committed(&partitions);
            if stop.is_cancelled()
                || committed()?.iter().zip(&ends).all(|(offset, end)| *offset >= Some(*end))
            {
                return Ok(());
            }
        };
        on_own_thread(&name, drive).await
    }

    pub fn unwrap<'a>(&self, fetched: &Record<'a>) -> Unwrapped<'a> {
        let partition = Partition { topic: fetched.topic.into(), index: fetched.partition };
        if self.ranges.get(&partition).is_none_or(|range| fetched.offset >= range.end) {
            return Unwrapped::PastEnd;
        }
        let parts: Vec<_> = self.parts.iter().filter(|part| part.records.has(fetched)).collect();
        let only = parts.iter().filter_map(|part| part.workflow).collect();
        match original(fetched) {
            _ if parts.is_empty() == self.sends_parts => Unwrapped::Foreign,
            _ if self.redelivery.is_some() => Unwrapped::Record { record: *fetched, epoch: None, only },
            Some(record) if fetched.header_text(ROUTE) == Some(&self.route) => {
                // A crash can write one record's dead letter twice. Both get one item key.
                let epoch = format!("{}-{}-{}", record.topic, record.partition, record.timestamp);
                Unwrapped::Record { record, epoch: Some(epoch), only }
            }
            _ => Unwrapped::Foreign,
        }
    }

    /// With the partitions that this process has. `watermark` is None for another's.
    pub fn is_finished(&self, watermark: impl Fn(&Partition) -> Option<i64>) -> bool {
        let mut own = self
            .ranges
            .iter()
            .filter_map(|(partition, range)| Some(watermark(partition)? >= range.end))
            .peekable();
        own.peek().is_some() && own.all(|is_done| is_done)
    }
}
