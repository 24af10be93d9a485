//! Finds the dead letters that earlier owners wrote for records above their commits, so that none is written again.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use anyhow::Result;
use rdkafka::Offset;

use crate::bridge::route_context::RouteContext;
use crate::kafka::{Isolation, Reader, in_words};
use crate::now::CLOCK_SKEW;
use crate::wire::CommitMetadata;
use crate::wire::dead_letter::POSITION;

/// The partitions wait meanwhile, and to miss a dead letter only writes it twice.
const MOST_LETTERS: i64 = 100_000;
const LONGEST_READ: Duration = Duration::from_secs(10);

/// Their offsets, by epoch. It blocks.
pub fn written_since(context: &RouteContext, metadata: &[&CommitMetadata]) -> HashMap<String, Vec<i64>> {
    let mut found = metadata.iter().map(|metadata| (metadata.epoch.clone(), Vec::new())).collect();
    if let Some(since) = metadata.iter().map(|metadata| metadata.since).min()
        && let Err(error) = read(context, (since - CLOCK_SKEW).max(0), &mut found)
    {
        let why = in_words(&error);
        tracing::warn!(
            route = context.name,
            "cannot read the latest dead letters, so some may be written again: {why}"
        );
    }
    found
}

fn read(context: &RouteContext, since: i64, found: &mut HashMap<String, Vec<i64>>) -> Result<()> {
    let (cluster, topic) = (&context.cluster, context.route.dead_letter_topic(&context.name));
    if cluster.describe(&topic)?.is_none() {
        return Ok(());
    }
    let partitions = cluster.partitions(&topic)?;
    let firsts = cluster.offsets(&partitions, Offset::Offset(since), Isolation::Uncommitted)?;
    if firsts.iter().all(|first| *first < 0) {
        return Ok(());
    }
    let ends = cluster.offsets(&partitions, Offset::End, Isolation::Uncommitted)?;
    let most = MOST_LETTERS / partitions.len() as i64;
    let recent = partitions.into_iter().zip(firsts).zip(ends).filter(|((_, first), _)| *first >= 0);
    let starts: Vec<_> =
        recent.map(|((it, first), end)| (it, Offset::Offset(first.max(end - most)))).collect();
    let began = Instant::now();
    Reader::new(&cluster.settings, &context.group)?.read(&starts, |letter| {
        if let Some((epoch, offset)) = letter.header_text(POSITION).and_then(|it| it.rsplit_once(':'))
            && let Some(offsets) = found.get_mut(epoch)
        {
            offsets.extend(offset.parse::<i64>());
        }
        if began.elapsed() < LONGEST_READ { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })
}
