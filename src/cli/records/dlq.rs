//! `weir dlq`: reads dead letters, and sends them through their route again.
//!
//! A replay is the bridge itself, reading the dead-letter topic as a consumer group of its own. So it commits
//! as it goes, and after a crash its replay filter finds what had been sent.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::time::Duration;

use anyhow::{Result, ensure};
use base64::prelude::*;
use rdkafka::Offset;
use serde_json::json;
use tokio::task::block_in_place;
use tokio_util::sync::CancellationToken;

use super::preview::{Preview, Previewer};
use crate::bridge::{self, replay_group};
use crate::cli::{ConfigFile, progress, routes, say, say_json, stop_on_signal, usage};
use crate::config::{Config, Route};
use crate::kafka::{Cluster, OwnedRecord, Partition, Reader};
use crate::record::Record;
use crate::telemetry::{board, printable};
use crate::temporal::Clients;
use crate::wire::dead_letter::{CAUSE, MESSAGE, ROUTE, original};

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
        after_help = "Examples:\n  weir dlq replay -c weir.yaml --dry-run\n  weir dlq replay -c weir.yaml --route orders"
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
    /// Print lines of JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(DlqArgs { action }: DlqArgs) -> Result<()> {
    let (DlqAction::List { scope, .. } | DlqAction::Replay { scope, .. }) = &action;
    let config = scope.file.load()?;
    let chosen = routes(&config, &scope.route)?;
    let cluster = block_in_place(|| Cluster::connect(&config.kafka))?;
    let stop = matches!(action, DlqAction::Replay { dry_run: false, .. }).then(stop_on_signal).transpose()?;
    for (name, route) in chosen {
        let letters = block_in_place(|| {
            Letters::find(&cluster, name, route, matches!(action, DlqAction::List { all: true, .. }))
        })?;
        match (&action, &stop) {
            (DlqAction::List { limit, .. }, _) => {
                block_in_place(|| letters.list(limit.unwrap_or(usize::MAX), scope.json))?
            }
            (_, None) => block_in_place(|| {
                letters.dry_run(Previewer::new(&config, name, route)?.of_dead_letters(), scope.json)
            })?,
            (_, Some(stop)) => letters.replay(&config, &cluster, stop, scope.json).await?,
        }
    }
    Ok(())
}

/// One route's part of its dead-letter topic, as it stood when the command began.
struct Letters<'a> {
    route: &'a str,
    reader: Reader,
    ranges: Vec<(Partition, std::ops::Range<i64>)>,
}

impl<'a> Letters<'a> {
    fn find(cluster: &Cluster, name: &'a str, route: &Route, with_replayed: bool) -> Result<Self> {
        let (topic, reader) =
            (route.dead_letter_topic(name), Reader::new(&cluster.settings, &replay_group(name))?);
        let partitions =
            if cluster.describe(&topic)?.is_some() { cluster.partitions(&topic)? } else { Vec::new() };
        let replayed =
            if with_replayed { vec![None; partitions.len()] } else { reader.committed(&partitions)? };
        let spans = cluster.bounds(&partitions)?.into_iter().zip(replayed);
        let spans = spans.map(|(bounds, replayed)| {
            replayed.filter(|offset| *offset <= bounds.high).unwrap_or(0).max(bounds.low)..bounds.high
        });
        let ranges = partitions.into_iter().zip(spans).filter(|(_, range)| !range.is_empty()).collect();
        Ok(Self { route: name, reader, ranges })
    }

    /// Visits each letter with the record that it was made of.
    fn each(&self, limit: usize, mut visit: impl FnMut(&Record, &Record) -> Result<()>) -> Result<usize> {
        let starts = self.ranges.iter().map(|(partition, it)| (partition.clone(), Offset::Offset(it.start)));
        let starts: Vec<_> = starts.collect();
        let (mut count, mut outcome) = (0, Ok(()));
        self.reader.read(&starts, |letter| {
            if let Some(record) =
                original(letter).filter(|_| count < limit && letter.header_text(ROUTE) == Some(self.route))
            {
                (count, outcome) = (count + 1, visit(letter, &record));
            }
            if count < limit && outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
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

    async fn replay(
        &self,
        config: &Config,
        cluster: &Cluster,
        stop: &CancellationToken,
        json: bool,
    ) -> Result<()> {
        let view = || board::read().routes.remove(self.route).unwrap_or_default();
        if !self.ranges.is_empty() {
            let clients = Clients::new(&config.temporal).map_err(usage)?;
            clients.of(&config.routes[self.route].namespace)?.ping().await?;
            let replay = bridge::Replay::of_dead_letters(self.route, self.ranges.iter().cloned().collect(), Vec::new());
            let length = self.ranges.iter().map(|(_, range)| (range.end - range.start) as u64).sum();
            let bar = progress(length, "dead letters")?;
            let show = async {
                loop {
                    tokio::time::sleep(Duration::from_millis(250)).await;
                    bar.set_position(view().items + view().dead_letters);
                }
            };
            tokio::select! {
                outcome = replay.run(config, cluster.clone(), clients, stop.clone()) => outcome?,
                () = show => {}
            }
            bar.finish_and_clear();
        }
        let (route, delivered, refused) = (self.route, view().items, view().dead_letters);
        if json {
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
}
