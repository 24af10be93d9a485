//! `weir abandon`: has the bridge make dead letters of a group's undelivered records.
//!
//! Only a partition's owner knows what is under way, so the command gives an order and watches.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::task::block_in_place;

use super::pause::Patience;
use super::{Connected, DEFAULT_RATE, RouteArgs};
use crate::cli::say;
use crate::control::OrderBook;
use crate::kafka::{Partition, Reader};
use crate::ledger::{Account, Fate, Ledger, Question, Spans};
use crate::wire::control::{OrderKind, TopicEnds};
use crate::wire::{CommitMetadata, WorkflowHash};

const PAUSE: Duration = Duration::from_secs(1);

/// Make dead letters of a group's undelivered records, so that they can be replayed or left
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  weir abandon -c weir.yaml order-17 --dry-run\n  weir abandon -c weir.yaml --route orders order-17"
)]
pub struct AbandonArgs {
    #[command(flatten)]
    route: RouteArgs,
    /// The group's key, as `weir peek` prints it
    #[arg(allow_negative_numbers = true)]
    group: String,
    /// Count the records, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    patience: Patience,
}

pub async fn run(AbandonArgs { route, group, dry_run, patience }: AbandonArgs) -> Result<()> {
    let route = route.connect()?;
    route.require_own_workflows()?;
    let question = Question { group: Some(group.clone()), rate: DEFAULT_RATE, ..Question::default() };
    let (mut ledger, mut spans) = route.ledger(question).await?;
    let kind = OrderKind::Abandon { group: group.clone(), ends: block_in_place(|| ends_of(&route, &spans))? };
    let partitions = Vec::from_iter(spans.iter().map(|(partition, _)| partition.clone()));
    let committed = block_in_place(|| {
        Reader::new(&route.cluster.settings, &route.consumer_group)?.committed(&partitions)
    })?;
    for ((_, span), committed) in spans.iter_mut().zip(committed) {
        span.start = span.start.max(committed.unwrap_or(0)).min(span.end);
    }
    let (subject, name) = (format!("the group {group:?} of {}", route.name), kind.name());
    let (mut waiting, letters_before) = count(&mut ledger, &spans).await?;
    if dry_run {
        return say(format_args!(
            "{waiting} records of {subject} would become dead letters. Nothing was changed."
        ));
    }
    let book = block_in_place(|| OrderBook::read(route.control()))?;
    let (mut letters, mut progress_at, is_given) =
        (letters_before, Instant::now(), waiting > 0 || book.orders.contains_key(&name));
    if waiting > 0 && !block_in_place(|| route.await_obedience(route.give(kind, &book)?, patience.timeout.0))?
    {
        return say(format_args!(
            "no replica is running; the next one makes dead letters of the {waiting} records of {subject}"
        ));
    }
    while waiting > 0 {
        ensure!(
            progress_at.elapsed() < patience.timeout.0,
            "{waiting} records of {subject} still wait, and the order stands. The bridge needs Temporal and the dead-letter topic for it, and reads only so far into a paused route"
        );
        tokio::time::sleep(PAUSE).await;
        let before = waiting;
        (waiting, letters) = count(&mut ledger, &spans).await?;
        if waiting < before {
            progress_at = Instant::now();
        }
    }
    if is_given && route.route().split.is_some() {
        await_commit(&route, &mut ledger, &spans, patience.timeout.0).await?;
    }
    if is_given {
        block_in_place(|| route.take_back(&name))?;
    }
    say(format_args!(
        "{} records of {subject} are now dead letters, with the cause `abandoned`",
        letters.saturating_sub(letters_before)
    ))
}

/// The records that no workflow has yet, and those that are dead letters.
async fn count(ledger: &mut Ledger<'_>, spans: &Spans) -> Result<(u64, u64)> {
    let (mut waiting, mut letters) = (0, 0);
    let add = |account: &Account| {
        waiting += u64::from(
            account.fate == Fate::Waiting && account.run_id.is_none() && account.workflow_id.is_some(),
        );
        letters += u64::from(account.fate == Fate::DeadLetter);
        Ok(())
    };
    ledger.account(spans, add).await?;
    ledger.progress.finish_and_clear();
    Ok((waiting, letters))
}

/// A next owner skips no split record for its dead letter, so until the commit it needs the order.
async fn await_commit(
    route: &Connected,
    ledger: &mut Ledger<'_>,
    spans: &Spans,
    timeout: Duration,
) -> Result<()> {
    let mut last = BTreeMap::new();
    let note = |account: &Account| {
        for share in account.shares.iter().filter(|share| share.fate == Fate::DeadLetter) {
            let partition = Partition { topic: account.topic.into(), index: account.partition };
            last.insert((partition, WorkflowHash::of(share.workflow_id)), account.offset);
        }
        Ok(())
    };
    ledger.account(spans, note).await?;
    let began = Instant::now();
    loop {
        for (partition, _, metadata) in block_in_place(|| route.cluster.commits(&route.consumer_group, None))?
        {
            let Some(metadata) = CommitMetadata::parse(&metadata) else { continue };
            last.retain(|(its, workflow), offset| {
                *its != partition || !metadata.has_settled(*offset, Some(*workflow))
            });
        }
        if last.is_empty() {
            return Ok(());
        }
        ensure!(
            began.elapsed() < timeout,
            "the dead letters are written, but not yet committed; the order stands until you run the command again"
        );
        tokio::time::sleep(PAUSE).await;
    }
}

fn ends_of(route: &Connected, spans: &Spans) -> Result<Vec<TopicEnds>> {
    let mut all = Vec::new();
    for spans in spans.chunk_by(|one, next| one.0.topic == next.0.topic) {
        let topic = spans[0].0.topic.clone();
        let offsets = spans.iter().map(|(_, span)| span.end).collect();
        all.push(TopicEnds { topic_id: route.topic_id(&topic)?, topic, offsets });
    }
    Ok(all)
}
