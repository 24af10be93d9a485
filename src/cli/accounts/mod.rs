//! The commands for whoever is on call: where records are, and what is to become of them.

pub mod abandon;
pub mod audit;
pub mod jobs;
pub mod pause;
pub mod redeliver;
pub mod trace;

use std::collections::BTreeMap;
use std::io::Write;

use anyhow::Result;
use tokio::task::block_in_place;

use crate::cli::{ConfigFile, one_route, progress, usage};
use crate::config::{Config, KeySpec, Route, Variable};
use crate::control::Control;
use crate::kafka::{Cluster, usual_partitions};
use crate::ledger::{Account, Fate, Ledger, Question, Spans};
use crate::telemetry::printable;

/// Of calls to Temporal, in a second.
const DEFAULT_RATE: u32 = 100;
/// So many records are read in a second or two, and then no guess at a key's partition is needed.
const READ_WHOLE_BELOW: i64 = 500_000;

#[derive(clap::Args)]
struct RouteArgs {
    #[command(flatten)]
    file: ConfigFile,
    /// The route, where the file has several
    #[arg(short, long)]
    route: Option<String>,
}

impl RouteArgs {
    fn connect(&self) -> Result<Connected> {
        let config = self.file.load()?;
        let name = one_route(&config, &self.route)?.0.to_owned();
        let cluster = block_in_place(|| Cluster::connect(&config.kafka))?;
        Ok(Connected::new(&config, &name, &cluster))
    }
}

/// One route, and its Kafka.
pub struct Connected {
    config: Config,
    name: String,
    consumer_group: String,
    cluster: Cluster,
}

impl Connected {
    pub fn new(config: &Config, name: &str, cluster: &Cluster) -> Self {
        let consumer_group = config.routes[name].consumer_group(name);
        Self { config: config.clone(), name: name.into(), consumer_group, cluster: cluster.clone() }
    }

    fn route(&self) -> &Route {
        &self.config.routes[&self.name]
    }

    fn control(&self) -> Control<'_> {
        Control { cluster: &self.cluster, topic: &self.config.control_topic, group: &self.consumer_group }
    }

    /// With all of the log that the question can be about.
    async fn ledger(&self, question: Question) -> Result<(Ledger<'_>, Spans)> {
        question.period.check().map_err(usage)?;
        let mut ledger = Ledger::open(&self.config, &self.name, &self.cluster, question).await?;
        let spans = block_in_place(|| ledger.spans())?;
        ledger.progress = progress(length(&spans) as u64, "records")?;
        Ok((ledger, spans))
    }

    /// The bridge holds and gives up whole workflows' records.
    fn require_own_workflows(&self) -> Result<()> {
        let ids = self.route().by_case().iter().map(|case| &case.workflow.id);
        if ids.into_iter().all(|id| id.uses(Variable::Group) || id.names_one_record()) {
            return Ok(());
        }
        Err(usage(format!(
            "the groups of {} share workflows, since workflow.id has no {{group}}; pause the whole route",
            self.name
        )))
    }

    /// Where the group is the Kafka key and the log is long: the partitions that the usual partitioners give it.
    fn likely_spans(&self, spans: &Spans, group: &str) -> Option<Spans> {
        let route = self.route();
        let is_plain_key = route.group_key == KeySpec::kafka_key()
            && route.key_format.is_none()
            && route.key_window.is_none();
        let of_topic = |spans: &[_]| {
            let indexes = usual_partitions(group.as_bytes(), spans.len() as i32);
            Vec::from_iter(
                spans
                    .iter()
                    .filter(|(partition, _): &&(crate::kafka::Partition, _)| {
                        indexes.contains(&partition.index)
                    })
                    .cloned(),
            )
        };
        let likely = spans.chunk_by(|one, next| one.0.topic == next.0.topic).flat_map(of_topic);
        (is_plain_key && length(spans) >= READ_WHOLE_BELOW).then(|| likely.collect())
    }
}

fn length(spans: &Spans) -> i64 {
    spans.iter().map(|(_, span)| (span.end - span.start).max(0)).sum()
}

fn print(account: &Account, json: bool, out: &mut impl Write) -> Result<()> {
    if json {
        return Ok(writeln!(out, "{}", serde_json::to_string(account)?)?);
    }
    let Account { topic, partition, offset, fate, reason, .. } = account;
    let time = chrono::DateTime::from_timestamp_millis(account.timestamp).unwrap_or_default();
    let places = [
        account.workflow_id.map(|id| format!("workflow {id:?}")),
        account.run_id.map(|id| format!("run {id}")),
        account.event_id.map(|id| format!("event {id}")),
        account.batch_id.map(|id| format!("batch {id}")),
    ];
    let places = Vec::from_iter(places.into_iter().flatten()).join(", ");
    let places = if places.is_empty() { places } else { format!(" ({places})") };
    let time = time.to_rfc3339_opts(chrono::SecondsFormat::Millis, true);
    let line = format!("{topic}[{partition}]@{offset}  {time}  {}: {reason}{places}", fate.label());
    Ok(writeln!(out, "{}", printable(&line))?)
}

#[derive(Default)]
struct Totals(BTreeMap<Fate, u64>);

impl Totals {
    fn add(&mut self, fate: Fate) {
        *self.0.entry(fate).or_default() += 1;
    }

    fn of(&self, fate: Fate) -> u64 {
        self.0.get(&fate).copied().unwrap_or(0)
    }

    fn all(&self) -> u64 {
        self.0.values().sum()
    }
}

impl std::fmt::Display for Totals {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let counts = Fate::ALL.map(|fate| format!("{} {}", self.of(fate), fate.label()));
        write!(formatter, "{} records: {}", self.all(), counts.join(", "))
    }
}
