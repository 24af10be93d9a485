//! `weir peek`: a dry run of a route over some records.

use std::io::Write;
use std::ops::ControlFlow;

use anyhow::Result;
use rdkafka::Offset;
use tokio::task::block_in_place;

use super::given::Given;
use super::preview::Previewer;
use super::totals::Totals;
use crate::cli::{ConfigFile, one_route, routes, say, usage};
use crate::config::Inputs;
use crate::kafka::{Bounds, Cluster, OwnedRecord, Reader};
use crate::telemetry::printable;

/// Show what a route makes of some records, and why. It commits and signals nothing
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  weir peek -c weir.yaml\n  weir peek -c weir.yaml --route orders --latest -n 3 --json\n  weir peek -c weir.yaml --file orders.jsonl --header tenant=t1\n  weir peek -c weir.yaml --tombstone --key-hex 0000002a"
)]
pub struct PeekArgs {
    #[command(flatten)]
    config: ConfigFile,
    /// The route [default: all]
    #[arg(short, long)]
    route: Option<String>,
    /// The most records for each topic or file
    #[arg(short = 'n', long, default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    limit: u32,
    /// Read the newest records, not the oldest
    #[arg(long, conflicts_with = "values")]
    latest: bool,
    #[command(flatten)]
    given: Given,
    /// Print a line of JSON for each record
    #[arg(long)]
    json: bool,
}

pub async fn run(args: PeekArgs) -> Result<()> {
    let config = args.config.load()?;
    config.warnings().iter().for_each(|warning| tracing::warn!("{}", printable(warning)));
    let chosen = if args.given.has_values() {
        vec![one_route(&config, &args.route)?]
    } else {
        routes(&config, &args.route)?
    };
    for (name, route) in chosen {
        let mut previewer = Previewer::new(&config, name, route)?;
        let records = if args.given.has_values() {
            args.given.records(route, args.limit as usize).map_err(usage)?
        } else {
            let (group, inputs) = (route.consumer_group(name), config.inputs(route));
            block_in_place(|| from_kafka(&args, &Cluster::connect(&config.kafka)?, &group, &inputs))?
        };
        if records.is_empty() {
            tracing::warn!("the route {name} has no records to show");
        }
        let mut totals = Totals::default();
        for record in &records {
            let previews = previewer.preview(record).await?;
            previews.iter().try_for_each(|preview| preview.print(args.json))?;
            totals.add(&previews);
        }
        for warning in [previewer.doubts(), previewer.unseen_paths()].concat() {
            tracing::warn!("{}", printable(&warning));
        }
        // With `--json`, each line of the output is a record.
        if args.json {
            writeln!(std::io::stderr(), "{name}: {totals}")?;
        } else {
            say(format_args!("{name}: {totals}"))?;
        }
    }
    Ok(())
}

fn from_kafka(args: &PeekArgs, cluster: &Cluster, group: &str, inputs: &Inputs) -> Result<Vec<OwnedRecord>> {
    let (reader, limit, mut all) = (Reader::new(&cluster.settings, group)?, args.limit as usize, Vec::new());
    for topic in cluster.topics_of(inputs)? {
        let partitions = cluster.partitions(&topic)?;
        let bounds = cluster.bounds(&partitions)?;
        // A transaction's marker takes an offset too.
        let start = |it: Bounds| if args.latest { it.low.max(it.high - 2 * limit as i64) } else { it.low };
        let offsets = bounds.into_iter().map(start).map(Offset::Offset);
        let starts: Vec<_> = partitions.into_iter().zip(offsets).collect();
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
