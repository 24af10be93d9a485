//! `weir audit`: checks every record in Kafka against Temporal's histories.

use std::collections::BTreeMap;
use std::io::{BufWriter, IsTerminal, Write};
use std::time::Duration;

use anyhow::{Result, ensure};
use indicatif::ProgressBar;
use tokio::task::block_in_place;
use tokio_util::task::AbortOnDropHandle;

use super::{Connected, DEFAULT_RATE, Totals, print};
use crate::cli::{ConfigFile, routes, say};
use crate::config::Span;
use crate::kafka::Cluster;
use crate::ledger::{Account, Fate, Period, Question};
use crate::telemetry::printable;

const MOST_REASONS: usize = 20;
const LOG_PAUSE: Duration = Duration::from_secs(10);

/// Check that every record in Kafka is accounted for, and none was delivered twice
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  weir audit -c weir.yaml --last 24h\n  weir audit -c weir.yaml --route orders --from 2026-12-18T09:00:00Z --to 2026-12-18T10:00:00Z --json\n\n\
Exit status: 1 if a record is missing or was delivered twice."
)]
pub struct AuditArgs {
    #[command(flatten)]
    file: ConfigFile,
    /// The route [default: all]
    #[arg(short, long)]
    route: Option<String>,
    #[command(flatten)]
    period: Period,
    /// Only records of this long before now, such as 24h
    #[arg(long, value_name = "DURATION", conflicts_with_all = ["from", "to"], value_parser = |text: &str| Span::try_from(text.to_owned()))]
    last: Option<Span>,
    /// The most calls to Temporal in a second
    #[arg(long, default_value_t = DEFAULT_RATE, value_parser = clap::value_parser!(u32).range(1..))]
    rate: u32,
    /// Print a line of JSON for each record, whatever its fate
    #[arg(long)]
    json: bool,
}

pub async fn run(AuditArgs { file, route, period, last, rate, json }: AuditArgs) -> Result<()> {
    let (config, period) = (file.load()?, last.map_or(period, Period::last));
    let chosen = routes(&config, &route)?;
    let cluster = block_in_place(|| Cluster::connect(&config.kafka))?;
    let mut faults = Vec::new();
    for (name, _) in chosen {
        let question = Question { period: period.clone(), rate, ..Question::default() };
        match audit(&Connected::new(&config, name, &cluster), question, json).await {
            Ok(totals) => match (totals.of(Fate::Missing), totals.of(Fate::Twice)) {
                (0, 0) => {}
                (missing, twice) => faults
                    .push(format!("{name}: {missing} records are missing, and {twice} were delivered twice")),
            },
            Err(error) if error.is::<std::io::Error>() || error.is::<crate::cli::UsageError>() => {
                return Err(error);
            }
            Err(error) => faults.push(format!("{name}: the audit did not finish: {error:#}")),
        }
    }
    ensure!(faults.is_empty(), "{}", faults.join("\n"));
    Ok(())
}

async fn audit(route: &Connected, question: Question, json: bool) -> Result<Totals> {
    let (mut ledger, spans) = route.ledger(question).await?;
    let (bar, mut out) = (ledger.progress.clone(), BufWriter::new(std::io::stdout()));
    let _logging = AbortOnDropHandle::new(tokio::spawn(log_progress(route.name.clone(), bar.clone())));
    let (mut totals, mut unknown) = (Totals::default(), BTreeMap::<String, u64>::new());
    let count = |account: &Account| {
        totals.add(account.fate);
        if account.fate == Fate::Unknown {
            let reason = account.reason.split_once(": ").map_or(account.reason, |(general, _)| general);
            if unknown.len() < MOST_REASONS || unknown.contains_key(reason) {
                *unknown.entry(reason.into()).or_default() += 1;
            }
        }
        match account.fate {
            _ if json => print(account, json, &mut out),
            Fate::Missing | Fate::Twice => bar.suspend(|| print(account, json, &mut std::io::stdout())),
            _ => Ok(()),
        }
    };
    let outcome = ledger.account(&spans, count).await;
    bar.finish_and_clear();
    out.flush()?;
    outcome?;
    if !json {
        say(format_args!("{}: {totals}", route.name))?;
        unknown
            .iter()
            .try_for_each(|(reason, count)| say(format_args!("  {count} unknown: {}", printable(reason))))?;
    }
    Ok(totals)
}

/// For a job's log, where no bar is drawn.
async fn log_progress(route: String, bar: ProgressBar) {
    while !std::io::stderr().is_terminal() {
        tokio::time::sleep(LOG_PAUSE).await;
        let (read, all) = (bar.position(), bar.length().unwrap_or(0));
        let _ = writeln!(std::io::stderr(), "{route}: read {read} of {all} records {}", bar.message());
    }
}
