//! `weir redeliver`: sends records of the route's own topics again.

use anyhow::{Result, ensure};
use tokio::task::block_in_place;

use super::jobs::Choice;
use super::{Connected, DEFAULT_RATE, RouteArgs, Totals};
use crate::cli::{say, stop_on_signal};
use crate::control::OrderBook;
use crate::ledger::{Account, Fate, Period, Question, Share};
use crate::wire::WorkflowHash;
use crate::wire::control::{Job, hashed};

const KIND: &str = "redeliver";

/// Send records again, so that they are not dropped as duplicates. It is safe to interrupt, and to run again
#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("choice").required(true).multiple(true).args(["from", "to", "group", "missing"]),
    after_help = "Examples:\n  weir redeliver -c weir.yaml --missing --dry-run\n  weir redeliver -c weir.yaml --group order-17\n  weir redeliver -c weir.yaml --from 2026-12-18T09:00:00Z --to 2026-12-18T10:00:00Z"
)]
pub struct RedeliverArgs {
    #[command(flatten)]
    route: RouteArgs,
    #[command(flatten)]
    period: Period,
    /// Only this group's records
    #[arg(long, allow_negative_numbers = true)]
    group: Option<String>,
    /// Only those that `weir audit` finds missing
    #[arg(long)]
    missing: bool,
    /// Count the records, and send nothing
    #[arg(long)]
    dry_run: bool,
    /// Send them once more, though the same command has finished before
    #[arg(long)]
    again: bool,
}

pub async fn run(args: RedeliverArgs) -> Result<()> {
    let route = args.route.connect()?;
    let RedeliverArgs { period, group, missing, dry_run, again, .. } = &args;
    let name = hashed(KIND, &serde_json::json!([period.start(), period.end(), group, missing]).to_string());
    let last = block_in_place(|| route.jobs(KIND))?.remove(&name);
    let begun = |job: &Job| chrono::DateTime::from_timestamp_millis(job.begun_at).unwrap_or_default();
    let job = match last {
        Some(job) if job.is_done && !again && !missing => {
            return say(format_args!(
                "this command sent its {} records at {}, so nothing is sent; --again sends them once more",
                job.count,
                begun(&job)
            ));
        }
        Some(job) if !job.is_done => {
            say(format_args!(
                "this command chose {} records at {}, and was interrupted; it sends only the rest",
                job.count,
                begun(&job)
            ))?;
            job
        }
        last => {
            let (choice, count) = choose(&route, &args).await?;
            if *dry_run {
                return say(format_args!(
                    "{}: {count} records would be sent again. Nothing was sent.",
                    route.name
                ));
            } else if count == 0 {
                return say(format_args!("{}: 0 records sent again", route.name));
            }
            block_in_place(|| route.begin(&name, last.as_ref(), choice, count))?
        }
    };
    if *dry_run {
        return Ok(());
    }
    let orders = block_in_place(|| OrderBook::read(route.control()))?;
    if orders.is_route_paused()
        || orders.paused_groups().any(|it| group.as_ref().is_none_or(|group| group == it))
    {
        tracing::warn!(route = route.name, "a pause does not hold a redelivery back");
    }
    tracing::warn!(route = route.name, redelivery = job.id, "sending {} records again", job.count);
    let job = route.finish(job, true, &stop_on_signal()?).await?;
    ensure!(job.is_done, "interrupted; run the command again to go on");
    block_in_place(|| route.store(&name, Some(&Job { parts: Vec::new(), ..job.clone() })))?;
    let refused = route.sent().dead_letters;
    let refused =
        if refused == 0 { String::new() } else { format!(", of which {refused} became dead letters") };
    say(format_args!("{}: {} records sent again{refused}", route.name, job.count))
}

/// With the count of its records.
async fn choose(route: &Connected, args: &RedeliverArgs) -> Result<(Choice, u64)> {
    let question = Question {
        period: args.period.clone(),
        group: args.group.clone(),
        wants_detail: false,
        rate: DEFAULT_RATE,
    };
    let (mut ledger, spans) = route.ledger(question).await?;
    let (mut choice, mut count, mut left, mut endings) = (Choice::default(), 0, Totals::default(), 0);
    let is_split = route.route().split.is_some();
    let add = |account: &Account| {
        let is_owed = |share: &&Share| match share.fate {
            fate if args.missing => {
                let is_lost = fate == Fate::Missing || (fate == Fate::Unknown && account.is_by_earlier_rules);
                account.fate == Fate::Missing && is_lost
            }
            _ if account.is_by_earlier_rules && matches!(account.fate, Fate::Waiting | Fate::DeadLetter) => {
                false
            }
            // It would end a later workflow of the ID.
            _ if share.ends_workflow => false,
            fate => !matches!(fate, Fate::Skipped | Fate::Waiting | Fate::DeadLetter),
        };
        let owed = Vec::from_iter(account.shares.iter().filter(is_owed));
        let place = (account.topic, account.partition, account.offset);
        if owed.is_empty() {
            left.add(account.fate);
            endings += u64::from(account.shares.iter().any(|share| share.ends_workflow));
            return Ok(());
        }
        count += 1;
        if is_split && (args.group.is_some() || owed.len() < account.shares.len()) {
            owed.iter().try_for_each(|share| choice.add(place, Some(WorkflowHash::of(share.workflow_id))))
        } else {
            choice.add(place, None)
        }
    };
    ledger.account(&spans, add).await?;
    ledger.progress.finish_and_clear();
    let remarks = [
        (left.of(Fate::Waiting), "still wait for their first delivery"),
        (left.of(Fate::DeadLetter), "are dead letters, which `weir dlq replay` sends"),
        (endings, "would cancel or terminate a workflow"),
    ];
    for (count, why) in remarks.into_iter().filter(|(count, _)| *count > 0 && !args.missing) {
        say(format_args!("left out: {count} that {why}"))?;
    }
    Ok((choice, count))
}
