//! `weir peek`: a dry run of a route over some records.

use std::io::Read;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rdkafka::Offset;
use serde_json::value::RawValue;

use super::preview::Previewer;
use super::{ConfigFile, one_route, routes, usage};
use crate::config::{Format, Inputs, Route, decode_unicode};
use crate::kafka::{Cluster, OwnedRecord, Partition, Reader};
use crate::telemetry::{now_millis, printable};

const MAX_FILE_BYTES: u64 = 64 << 20;

/// Show the group, item key and workflow ID of some records. It commits and signals nothing
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  weir peek -c weir.yaml\n  weir peek -c weir.yaml --route orders --latest -n 3 --json\n  weir peek -c weir.yaml --file orders.jsonl"
)]
pub struct Args {
    #[command(flatten)]
    config: ConfigFile,
    /// The route [default: all]
    #[arg(short, long)]
    route: Option<String>,
    /// The most records for each topic or file
    #[arg(short = 'n', long, default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    limit: u32,
    /// Read the newest records, not the oldest
    #[arg(long, conflicts_with = "file")]
    latest: bool,
    /// Read values from a file, or `-` for standard input: JSON documents, lines of text, or one binary value
    #[arg(short, long)]
    file: Option<PathBuf>,
    /// The Kafka key to give the file's records
    #[arg(long, requires = "file")]
    key: Option<String>,
    /// Print a line of JSON for each record
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args) -> Result<()> {
    let config = args.config.load()?;
    config.warnings().iter().for_each(|warning| tracing::warn!("{}", printable(warning)));
    let chosen = if args.file.is_some() {
        vec![one_route(&config, &args.route)?]
    } else {
        routes(&config, &args.route)?
    };
    for (name, route) in chosen {
        let mut previewer = Previewer::new(&config, name, route)?;
        let records = match &args.file {
            Some(path) => from_file(&args, path, route)
                .with_context(|| format!("cannot read {}", path.display()))
                .map_err(usage)?,
            None => tokio::task::block_in_place(|| {
                from_kafka(
                    &args,
                    &Cluster::connect(&config.kafka)?,
                    &route.consumer_group(name),
                    &config.inputs(route),
                )
            })?,
        };
        if records.is_empty() {
            tracing::warn!("the route {name} has no records to show");
        }
        for record in &records {
            previewer.preview(record).await?.print(args.json)?;
        }
    }
    Ok(())
}

fn from_kafka(args: &Args, cluster: &Cluster, group: &str, inputs: &Inputs) -> Result<Vec<OwnedRecord>> {
    let (reader, limit, mut all) = (Reader::new(&cluster.settings, group)?, args.limit as usize, Vec::new());
    for topic in cluster.topics_of(inputs)? {
        let partitions = cluster.partitions(&topic)?;
        let bounds = cluster.bounds(&partitions)?;
        // A transaction's marker takes an offset too.
        let start = |low: i64, high: i64| if args.latest { low.max(high - 2 * limit as i64) } else { low };
        let starts: Vec<_> = partitions
            .into_iter()
            .zip(&bounds)
            .map(|(partition, bounds)| (partition, Offset::Offset(start(bounds.low, bounds.high))))
            .collect();
        let (most, mut records) = (if args.latest { 2 * limit * starts.len() } else { limit }, Vec::new());
        reader.read(&starts, |record| {
            records.push(OwnedRecord::new(record));
            if records.len() < most { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        if args.latest {
            records.sort_by_key(|record| record.timestamp);
        }
        all.extend(records.split_off(records.len().saturating_sub(limit)));
    }
    Ok(all)
}

fn from_file(args: &Args, path: &Path, route: &Route) -> Result<Vec<OwnedRecord>> {
    let source: Box<dyn Read> = if path == Path::new("-") {
        Box::new(std::io::stdin())
    } else {
        Box::new(std::fs::File::open(path)?)
    };
    let mut bytes = Vec::new();
    source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= MAX_FILE_BYTES,
        "it is over 64 MiB; pipe its first lines in, with `--file -`"
    );
    let record = |(offset, value)| OwnedRecord {
        partition: Partition { topic: route.topics.first().cloned().unwrap_or("topic".into()), index: 0 },
        offset,
        timestamp: now_millis(),
        key: args.key.clone().map(String::into_bytes),
        value: Some(value),
        headers: Vec::new(),
    };
    Ok((0..).zip(split(&bytes, route)).take(args.limit as usize).map(record).collect())
}

fn split(bytes: &[u8], route: &Route) -> Vec<Vec<u8>> {
    if !matches!(route.format, Format::Json | Format::Text) {
        return vec![bytes.to_vec()];
    }
    let text = decode_unicode(bytes).filter(|_| route.encoding.is_none());
    let bytes = text.as_ref().map_or(bytes, |text| text.as_bytes());
    match serde_json::Deserializer::from_slice(bytes).into_iter::<&RawValue>().collect::<Result<Vec<_>, _>>()
    {
        Ok(documents) if route.format == Format::Json => {
            documents.iter().map(|document| document.get().into()).collect()
        }
        _ => bytes
            .split(|byte| matches!(byte, b'\n' | b'\r'))
            .filter(|line| !line.trim_ascii().is_empty())
            .map(Vec::from)
            .collect(),
    }
}
