//! `weir trace`: what became of each record of one group.

use anyhow::{Result, ensure};

use super::{DEFAULT_RATE, RouteArgs, Totals, length, print};
use crate::cli::say;
use crate::ledger::{Account, Period, Question};

/// Show what became of each record of one group
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  weir trace -c weir.yaml order-17\n  weir trace -c weir.yaml --route orders order-17 --from 2026-12-18T09:00:00Z --json"
)]
pub struct TraceArgs {
    #[command(flatten)]
    route: RouteArgs,
    /// The group's key, as `weir peek` prints it
    #[arg(allow_negative_numbers = true)]
    group: String,
    #[command(flatten)]
    period: Period,
    /// Read every partition of a large topic, also where the group is the Kafka key
    #[arg(long)]
    all_partitions: bool,
    /// Print a line of JSON for each record
    #[arg(long)]
    json: bool,
}

pub async fn run(TraceArgs { route, group, period, all_partitions, json }: TraceArgs) -> Result<()> {
    let route = route.connect()?;
    let question = Question { period, group: Some(group.clone()), wants_detail: true, rate: DEFAULT_RATE };
    let (mut ledger, all) = route.ledger(question).await?;
    let likely =
        route.likely_spans(&all, &group).filter(|likely| !all_partitions && likely.len() < all.len());
    let (mut totals, bar) = (Totals::default(), ledger.progress.clone());
    // A producer may have a partitioner of its own.
    for spans in likely.iter().chain([&all]) {
        bar.set_length(length(spans) as u64);
        bar.set_position(0);
        let show = |account: &Account| {
            bar.suspend(|| print(account, json, &mut std::io::stdout())).map(|()| totals.add(account.fate))
        };
        ledger.account(spans, show).await?;
        if totals.all() > 0 {
            if spans.len() < all.len() {
                let read =
                    Vec::from_iter(spans.iter().map(|(partition, _)| partition.to_string())).join(", ");
                tracing::warn!(
                    "read only {read}, where Kafka's clients put this key; if partitions were added, use --all-partitions"
                );
            }
            break;
        }
    }
    bar.finish_and_clear();
    ensure!(totals.all() > 0, "Kafka has no record of the group {group:?} for the route {}", route.name);
    if json { Ok(()) } else { say(totals) }
}
