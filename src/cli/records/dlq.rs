//! `weir dlq`: reads dead letters, and sends them through their route again.
//!
//! A replay is the bridge itself, reading the dead-letter topic as a consumer group of its own. So it commits
//! as it goes, and after a crash its replay filter finds what had been sent.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};

use anyhow::{Result, ensure};
use base64::prelude::*;
use clap::builder::PossibleValuesParser;
use rdkafka::Offset;
use serde_json::json;
use tokio::task::block_in_place;
use tokio_util::sync::CancellationToken;

use super::preview::{Preview, Previewer};
use crate::bridge::{Replay, replay_group};
use crate::cli::accounts::Connected;
use crate::cli::accounts::jobs::Choice;
use crate::cli::{ConfigFile, routes, say, say_json, stop_on_signal, usage};
use crate::config::Config;
use crate::kafka::{Cluster, OwnedRecord, Partition, Reader};
use crate::ledger::{Period, Rules};
use crate::record::{DlqCause, Record};
use crate::telemetry::{now_millis, printable};
use crate::wire::CommitMetadata;
use crate::wire::control::{Job, JobPart, hashed};
use crate::wire::dead_letter::{CAUSE, MESSAGE, ROUTE, original};

const JOB_KIND: &str = "replay";

/// Read dead letters, or send them through their route again
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  weir dlq list -c weir.yaml\n  weir dlq replay -c weir.yaml --route orders --dry-run"
)]
pub struct DlqArgs {
    #[command(subcommand)]
    action: DlqAction,
}

#[derive(clap::Subcommand)]
enum DlqAction {
    /// Print the dead letters that have not been replayed, oldest first
    #[command(
        after_help = "Examples:\n  weir dlq list -c weir.yaml\n  weir dlq list -c weir.yaml --route orders --all -n 20 --json"
    )]
    List {
        #[command(flatten)]
        scope: Scope,
        /// Include those that have been replayed
        #[arg(long)]
        all: bool,
        /// The most to print for each route [default: all]
        #[arg(short = 'n', long)]
        limit: Option<usize>,
    },
    /// Send dead letters through their route again. It is safe to interrupt, and to run again
    #[command(
        after_help = "Examples:\n  weir dlq replay -c weir.yaml --dry-run\n  weir dlq replay -c weir.yaml --route orders --group order-17 --cause abandoned"
    )]
    Replay {
        #[command(flatten)]
        scope: Scope,
        /// Show what would become of each, and send nothing
        #[arg(long)]
        dry_run: bool,
    },
}

#[derive(clap::Args)]
struct Scope {
    #[command(flatten)]
    file: ConfigFile,
    /// The route [default: all]
    #[arg(short, long)]
    route: Option<String>,
    /// Only this group's records
    #[arg(long, allow_negative_numbers = true)]
    group: Option<String>,
    /// Only those with this cause
    #[arg(long, value_parser = PossibleValuesParser::new(DlqCause::ALL.map(DlqCause::label)))]
    cause: Option<String>,
    #[command(flatten)]
    period: Period,
    /// Print lines of JSON
    #[arg(long)]
    json: bool,
}

impl Scope {
    fn is_whole(&self) -> bool {
        self.group.is_none() && self.cause.is_none() && self.period.is_whole()
    }
}

pub async fn run(DlqArgs { action }: DlqArgs) -> Result<()> {
    let (DlqAction::List { scope, .. } | DlqAction::Replay { scope, .. }) = &action;
    scope.period.check().map_err(usage)?;
    let config = scope.file.load()?;
    let chosen = routes(&config, &scope.route)?;
    let cluster = block_in_place(|| Cluster::connect(&config.kafka))?;
    let stop = matches!(action, DlqAction::Replay { dry_run: false, .. }).then(stop_on_signal).transpose()?;
    for (name, route) in chosen {
        let with_replayed = matches!(action, DlqAction::List { all: true, .. });
        let letters = block_in_place(|| Letters::find(&config, &cluster, name, scope, with_replayed))?;
        match (&action, &stop) {
            (DlqAction::List { limit, .. }, _) => {
                block_in_place(|| letters.list(limit.unwrap_or(usize::MAX), scope.json))?
            }
            (_, None) => block_in_place(|| {
                letters.dry_run(Previewer::new(&config, name, route)?.of_dead_letters(), scope.json)
            })?,
            (_, Some(stop)) => letters.replay(stop).await?,
        }
    }
    Ok(())
}

/// One route's part of its dead-letter topic, as it stood when the command began.
struct Letters<'a> {
    config: &'a Config,
    route: &'a str,
    scope: &'a Scope,
    connected: Connected,
    reader: Reader,
    ranges: Vec<(Partition, Range<i64>)>,
    /// Replays of chosen letters, by name. Each is kept until no other replay could come to its letters.
    jobs: BTreeMap<String, Job>,
    /// A replay of all may have sent letters beyond its commit.
    is_interrupted: bool,
}

impl<'a> Letters<'a> {
    fn find(
        config: &'a Config,
        cluster: &Cluster,
        name: &'a str,
        scope: &'a Scope,
        with_replayed: bool,
    ) -> Result<Self> {
        let (topic, reader) = (
            config.routes[name].dead_letter_topic(name),
            Reader::new(&cluster.settings, &replay_group(name))?,
        );
        let partitions =
            if cluster.describe(&topic)?.is_some() { cluster.partitions(&topic)? } else { Vec::new() };
        let connected = Connected::new(config, name, cluster);
        let (replayed, mut jobs) = match with_replayed {
            true => (vec![None; partitions.len()], BTreeMap::new()),
            false => (reader.commits(&partitions)?, connected.jobs(JOB_KIND)?),
        };
        jobs.values_mut().try_for_each(|job| connected.drop_lost_parts(&mut job.parts))?;
        let metadata = replayed.iter().flatten().filter_map(|(_, metadata)| CommitMetadata::parse(metadata));
        let is_interrupted = metadata.into_iter().any(|it| it.until > it.offset);
        let spans = cluster.bounds(&partitions)?.into_iter().zip(replayed);
        let spans = spans.map(|(bounds, replayed)| {
            replayed
                .map(|(offset, _)| offset)
                .filter(|offset| *offset <= bounds.high)
                .unwrap_or(0)
                .max(bounds.low)..bounds.high
        });
        let ranges = partitions.into_iter().zip(spans).filter(|(_, range)| !range.is_empty()).collect();
        Ok(Self { config, route: name, scope, connected, reader, ranges, jobs, is_interrupted })
    }

    fn sent_parts(&self) -> impl Iterator<Item = &JobPart> {
        self.jobs.values().filter(|job| job.is_done).flat_map(|job| &job.parts)
    }

    /// Visits each letter that is in scope, with the record that it was made of.
    fn each(&self, limit: usize, mut visit: impl FnMut(&Record, &Record) -> Result<()>) -> Result<usize> {
        let starts = self.ranges.iter().map(|(partition, it)| (partition.clone(), Offset::Offset(it.start)));
        let (Scope { group, cause, period, .. }, starts) = (self.scope, Vec::from_iter(starts));
        let mut rules = group
            .as_ref()
            .map(|_| Rules::new(self.config, self.route, &self.config.routes[self.route], false))
            .transpose()?;
        let (mut count, mut outcome) = (0, Ok(()));
        let mut take = |letter: &Record| {
            let is_chosen = |record: &Record| {
                letter.header_text(ROUTE) == Some(self.route)
                    && cause.as_ref().is_none_or(|cause| letter.header_text(CAUSE) == Some(cause))
                    && period.contains(record.timestamp)
                    && !self.sent_parts().any(|part| part.records.has(letter))
            };
            if let Some(record) = original(letter).filter(|record| count < limit && is_chosen(record))
                && rules
                    .as_mut()
                    .zip(group.as_ref())
                    .map_or(Ok(true), |(rules, group)| rules.is_letter_of(&record, group))?
            {
                count += 1;
                visit(letter, &record)?;
            }
            anyhow::Ok(count < limit)
        };
        self.reader.read(&starts, |letter| match take(letter) {
            Ok(true) => ControlFlow::Continue(()),
            end => {
                outcome = end.map(drop);
                ControlFlow::Break(())
            }
        })?;
        outcome.map(|()| count)
    }

    fn list(&self, limit: usize, json: bool) -> Result<()> {
        let count = self.each(limit, |letter, record| {
            let (cause, error) = (letter.header_text(CAUSE).unwrap_or_default(), letter.header_text(MESSAGE).unwrap_or_default());
            let Record { topic, partition, offset, timestamp, key, value, .. } = *record;
            if !json {
                let start = String::from_utf8_lossy(value.map_or(&b"null"[..], |value| &value[..value.len().min(120)]));
                return say(format_args!("{}[{partition}]@{offset}  {}: {}\n    {}", printable(topic), printable(cause), printable(error), printable(&start)));
            }
            let mut line = json!({"route": self.route, "topic": topic, "partition": partition, "offset": offset, "timestamp": timestamp, "cause": cause, "error": error});
            for (name, bytes) in [("key", key), ("value", value)] {
                match bytes.map(std::str::from_utf8).transpose() {
                    Ok(text) => line[name] = json!(text),
                    Err(_) => line[format!("{name}_base64")] = json!(bytes.map(|bytes| BASE64_STANDARD.encode(bytes))),
                }
            }
            say_json(&line)
        })?;
        if json { Ok(()) } else { say(format_args!("{}: {count} dead letters", self.route)) }
    }

    fn dry_run(&self, mut previewer: Previewer, json: bool) -> Result<()> {
        let (runtime, mut outcomes) = (tokio::runtime::Handle::current(), BTreeMap::<_, u64>::new());
        let count = self.each(usize::MAX, |_, record| {
            let previews = runtime.block_on(previewer.preview(&OwnedRecord::new(record)))?;
            *outcomes.entry(Preview::outcome_of(&previews)).or_default() += 1;
            previews.iter().try_for_each(|preview| preview.print(json))
        })?;
        let (good, bad) = (outcomes.get("deliver").unwrap_or(&0), outcomes.get("dead_letter").unwrap_or(&0));
        if json {
            Ok(())
        } else {
            say(format_args!(
                "{}: of {count} dead letters, {good} would be delivered and {bad} refused again. Nothing was sent.",
                self.route
            ))
        }
    }

    async fn replay(mut self, stop: &CancellationToken) -> Result<()> {
        let route = self.route;
        self.finish_jobs(stop).await?;
        if self.scope.is_whole() && !self.ranges.is_empty() && !stop.is_cancelled() {
            let length = self.ranges.iter().map(|(_, range)| (range.end - range.start) as u64).sum();
            let ranges = self.ranges.iter().cloned().collect();
            let replay = Replay::of_dead_letters(route, ranges, self.sent_parts().cloned().collect());
            self.connected.replay(replay, length, stop).await?;
        } else if !self.ranges.is_empty() && !stop.is_cancelled() {
            ensure!(
                !self.is_interrupted,
                "a replay of all of {route}'s dead letters was interrupted; finish it first, with no --group, --cause, --from or --to"
            );
            block_in_place(|| self.begin_job())?;
            self.finish_jobs(stop).await?;
        }
        let sent = self.connected.sent();
        let (delivered, refused) = (sent.items, sent.dead_letters);
        if self.scope.json {
            say_json(
                &json!({"route": route, "delivered": delivered, "refused_again": refused, "finished": !stop.is_cancelled()}),
            )?;
        } else {
            say(format_args!(
                "{route}: {delivered} delivered, {refused} refused again and kept as dead letters"
            ))?;
        }
        ensure!(!stop.is_cancelled(), "interrupted; run the command again to go on");
        Ok(())
    }

    fn begin_job(&mut self) -> Result<()> {
        let mut choice = Choice::default();
        let count = self.each(usize::MAX, |letter, _| {
            choice.add((letter.topic, letter.partition, letter.offset), None)
        })?;
        if count > 0 {
            let name = hashed(JOB_KIND, &now_millis().to_string());
            self.jobs.insert(name.clone(), self.connected.begin(&name, None, choice, count as u64)?);
        }
        Ok(())
    }

    /// Those that were interrupted too, since only their own commits say what they have sent.
    async fn finish_jobs(&mut self, stop: &CancellationToken) -> Result<()> {
        for (name, job) in &mut self.jobs {
            let is_ahead = |JobPart { records, .. }: &JobPart| {
                self.ranges.iter().any(|(it, range)| {
                    it.index == records.partition && range.start < records.offsets.span().end
                })
            };
            if !job.parts.iter().any(is_ahead) {
                block_in_place(|| self.connected.store(name, None))?;
            } else if !job.is_done && !stop.is_cancelled() {
                tracing::warn!(route = self.route, "replaying {} chosen dead letters", job.count);
                *job = self.connected.finish(job.clone(), false, stop).await?;
                block_in_place(|| self.connected.store(name, Some(job)))?;
            }
        }
        Ok(())
    }
}
