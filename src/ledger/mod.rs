//! Accounts for a route's records: Kafka's log against Temporal's histories and the dead letters.
//!
//! Commits only tell a record that still waits from one that never will. They are read before the histories, so a
//! delivery in between is found.

mod histories;
mod judging;
mod letters;
mod period;
mod rules;
mod sightings;
mod verdict;
mod window;

use std::ops::{ControlFlow, Range};

use anyhow::Result;
use indicatif::ProgressBar;
use rdkafka::Offset;
use serde::Serialize;
use tokio::task::block_in_place;

use self::histories::Histories;
pub use self::period::Period;
pub use self::rules::Rules;
pub use self::verdict::Fate;
use self::window::Window;
use crate::config::{Config, Route};
use crate::control::Control;
use crate::kafka::{Cluster, Isolation, Partition, Reader};
use crate::wire::CommitMetadata;

/// Some offsets of each partition.
pub type Spans = Vec<(Partition, Range<i64>)>;

/// What became of one record.
#[derive(Serialize)]
pub struct Account<'a> {
    pub route: &'a str,
    pub topic: &'a str,
    pub partition: i32,
    pub offset: i64,
    pub timestamp: i64,
    pub fate: Fate,
    pub reason: &'a str,
    pub workflow_id: Option<&'a str>,
    pub run_id: Option<&'a str>,
    pub event_id: Option<i64>,
    pub batch_id: Option<&'a str>,
    /// The fate is that under rules which the route had before.
    #[serde(skip)]
    pub is_by_earlier_rules: bool,
    /// One for each workflow that the file's rules send it to.
    #[serde(skip)]
    pub shares: &'a [Share<'a>],
}

pub struct Share<'a> {
    pub workflow_id: &'a str,
    pub fate: Fate,
    /// It is a cancellation or a termination.
    pub ends_workflow: bool,
}

#[derive(Default)]
pub struct Question {
    pub period: Period,
    pub group: Option<String>,
    /// Each record's rule and batch, which cost more to find.
    pub wants_detail: bool,
    /// Of calls to Temporal, in a second.
    pub rate: u32,
}

pub struct Ledger<'a> {
    name: &'a str,
    route: &'a Route,
    config: &'a Config,
    cluster: &'a Cluster,
    consumer_group: String,
    question: Question,
    /// The file's first, and then earlier ones.
    rules: Vec<Rules>,
    histories: Histories,
    pub progress: ProgressBar,
}

impl<'a> Ledger<'a> {
    pub async fn open(
        config: &'a Config,
        name: &'a str,
        cluster: &'a Cluster,
        question: Question,
    ) -> Result<Self> {
        let route = &config.routes[name];
        let consumer_group = route.consumer_group(name);
        let control = Control { cluster, topic: &config.control_topic, group: &consumer_group };
        let rules = block_in_place(|| Rules::of_route(config, name, control, question.wants_detail))?;
        let histories = Histories::open(config, &rules, question.rate).await?;
        let progress = ProgressBar::hidden();
        Ok(Self { name, route, config, cluster, consumer_group, question, rules, histories, progress })
    }

    /// All that the log has now, from the period's start on. Timestamps need not rise, so its end cuts nothing off. It blocks.
    pub fn spans(&self) -> Result<Spans> {
        let partitions = self.cluster.partitions_of(&self.config.inputs(self.route))?;
        let first = self.question.period.start().map_or(Offset::Beginning, |at| Offset::Offset(at.max(0)));
        let ends = self.cluster.offsets(&partitions, Offset::End, Isolation::Committed)?;
        let starts = self.cluster.offsets(&partitions, first, Isolation::Uncommitted)?;
        let spans =
            starts.into_iter().zip(ends).map(|(start, end)| if start < 0 { end..end } else { start..end });
        Ok(partitions.into_iter().zip(spans).collect())
    }

    /// Visits the records partition by partition, in offset order.
    pub async fn account(
        &mut self,
        spans: &Spans,
        mut visit: impl FnMut(&Account) -> Result<()>,
    ) -> Result<()> {
        let partitions: Vec<_> = spans.iter().map(|(partition, _)| partition.clone()).collect();
        let reader = Reader::new(&self.cluster.settings, &self.consumer_group)?;
        let (mut window, commits) = (Window::default(), block_in_place(|| reader.commits(&partitions))?);
        for (index, ((partition, span), commit)) in spans.iter().zip(commits).enumerate() {
            // It is part of the item key that weir makes up, and so of a workflow ID that has that.
            let epoch = commit
                .and_then(|(_, metadata)| CommitMetadata::parse(&metadata))
                .map_or(String::new(), |it| it.epoch);
            // A workflow is mostly fed by one partition, and its history is read again for each window.
            if self.question.group.is_none() && window.is_too_full_for(span) {
                self.judge(std::mem::take(&mut window), &partitions, &mut visit).await?;
            }
            let mut rest = span.clone();
            while !rest.is_empty() {
                rest.start = block_in_place(|| {
                    self.fill(&mut window, &reader, (index as u32, partition, &epoch), &rest)
                })?;
                if window.is_full() {
                    self.judge(std::mem::take(&mut window), &partitions, &mut visit).await?;
                }
            }
        }
        self.judge(window, &partitions, &mut visit).await
    }

    /// Returns the offset to go on from.
    fn fill(
        &mut self,
        window: &mut Window,
        reader: &Reader,
        (index, partition, epoch): (u32, &Partition, &str),
        span: &Range<i64>,
    ) -> Result<i64> {
        let (mut next, mut outcome, before) = (span.end, Ok(()), self.progress.position());
        // Retention goes on during a long audit.
        let low = self.cluster.offsets(
            std::slice::from_ref(partition),
            Offset::Beginning,
            Isolation::Uncommitted,
        )?;
        let start = low.into_iter().fold(span.start, i64::max);
        reader.read(&[(partition.clone(), Offset::Offset(start))], |record| {
            if record.offset % 1024 == 0 {
                self.progress.set_position(before + (record.offset.min(span.end) - span.start).max(0) as u64);
            }
            if span.contains(&record.offset) && self.question.period.contains(record.timestamp) {
                outcome = window.add(record, (index, epoch), &mut self.rules, self.question.group.as_deref());
            }
            if outcome.is_err() || window.is_full() || record.offset + 1 >= span.end {
                next = span.end.min(record.offset + 1);
                return ControlFlow::Break(());
            }
            ControlFlow::Continue(())
        })?;
        self.progress.set_position(before + (next - span.start).max(0) as u64);
        outcome.map(|()| next)
    }
}
