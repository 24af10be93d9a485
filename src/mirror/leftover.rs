//! Ends a transaction that Kafka has left open in a checkpoint partition.
//!
//! Kafka 4.3.0 and 4.4.0 skip the end marker of a partition that has no leader for a moment (KAFKA-20734). The
//! records there stay hidden, and share the fate of the producer's next transaction. A mirror that went on from the
//! older checkpoint would copy events again, and commit both copies.

use std::collections::{HashMap, HashSet};
use std::ops::ControlFlow;

use anyhow::{Context, Result};
use futures::executor::block_on;
use rdkafka::Offset;
use rdkafka::producer::{FutureRecord, Producer as _};

use super::transactor::Transactor;
use crate::kafka::{Isolation, OwnedRecord, Partition, Reader, TIMEOUT};
use crate::wire::checkpoint::FIRST_RUN_ID;

/// The key of a record with no value. A partition joins a transaction only by taking a record.
const FILLER_KEY: &[u8] = b"weir.filler";

/// A submission: its checkpoint's key, and the timestamp that its records share.
type Stamp = (Vec<u8>, i64);

pub type Values = HashMap<Vec<u8>, Vec<u8>>;

/// Aborts the events that are still open, and keeps only the checkpoints whose events were committed. It blocks.
///
/// `visible` is what the partition holds before `open_from`. The checkpoints are ended last, so that after a
/// failure in any earlier step the next owner finds them open too.
pub fn end(shard: &Transactor, open_from: i64, visible: &Values) -> Result<()> {
    let Transactor { plan, producer, checkpoints } = shard;
    tracing::warn!(mirror = plan.name, "Kafka has left a transaction open in {checkpoints}; ending it");
    let mut hidden = Vec::new();
    reader(shard, Isolation::Uncommitted)?.read(
        &[(checkpoints.clone(), Offset::Offset(open_from))],
        |record| {
            hidden.push(OwnedRecord::new(record));
            ControlFlow::Continue(())
        },
    )?;
    let stamp = |record: &OwnedRecord| (record.key.clone().unwrap_or_default(), record.timestamp);
    let stamps: Vec<Stamp> = hidden.iter().map(stamp).collect();

    let outputs = output_partitions(shard)?;
    abort_in(shard, &outputs)?;
    let (mut kept, mut aborted) = (HashSet::new(), HashSet::new());
    for partition in &outputs {
        let written = count_events(shard, partition, &stamps, Isolation::Uncommitted)?;
        if written.is_empty() {
            continue;
        }
        // Any producer's open transaction would hide committed events.
        shard.wait_for_markers(partition)?;
        let committed = count_events(shard, partition, &stamps, Isolation::Committed)?;
        for (stamp, count) in written {
            if committed.get(stamp) == Some(&count) { &mut kept } else { &mut aborted }.insert(stamp);
        }
    }

    let mut verdicts = HashMap::from([(FILLER_KEY, None)]);
    for (record, stamp) in hidden.iter().zip(&stamps) {
        let verdict = verdicts.entry(&stamp.0).or_insert(visible.get(&stamp.0));
        if kept.contains(stamp) && !aborted.contains(stamp) {
            *verdict = record.value.as_ref();
        }
    }
    producer.begin_transaction()?;
    write(shard, verdicts.into_iter().map(|(key, value)| (checkpoints, key, value)))?;
    shard.commit()
}

fn output_partitions(shard: &Transactor) -> Result<Vec<Partition>> {
    let mut partitions = Vec::new();
    for topic in shard.plan.settings.output_topics() {
        partitions.extend(shard.plan.cluster.partitions(topic)?);
    }
    Ok(partitions)
}

/// Aborts whatever the shard has open in these partitions.
fn abort_in(shard: &Transactor, partitions: &[Partition]) -> Result<()> {
    let mut open = Vec::new();
    for partition in partitions {
        open.extend(shard.open_from(partition)?.map(|_| (partition, FILLER_KEY, None)));
    }
    if !open.is_empty() {
        shard.producer.begin_transaction()?;
        write(shard, open.into_iter())?;
        shard.producer.abort_transaction(TIMEOUT)?;
    }
    Ok(())
}

/// How many events of each of these submissions a consumer of the partition sees.
fn count_events<'a>(
    shard: &Transactor,
    partition: &Partition,
    stamps: &'a [Stamp],
    isolation: Isolation,
) -> Result<HashMap<&'a Stamp, usize>> {
    let mut counts = HashMap::new();
    let since = stamps.iter().map(|(_, timestamp)| *timestamp).min().unwrap_or(i64::MAX);
    let start = shard.offset(partition, Offset::Offset(since), Isolation::Uncommitted)?;
    if start < 0 {
        return Ok(counts);
    }
    // Other shards go on writing, so the reader might never catch up with the end.
    let end = shard.log_end(partition)?;
    reader(shard, isolation)?.read(&[(partition.clone(), Offset::Offset(start))], |record| {
        let chain = record.headers.iter().find(|(name, _)| *name == FIRST_RUN_ID).and_then(|(_, id)| *id);
        let is_its = |(key, timestamp): &&Stamp| *timestamp == record.timestamp && chain == Some(key);
        if let Some(stamp) = stamps.iter().find(is_its) {
            *counts.entry(stamp).or_default() += 1;
        }
        if record.offset < end { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    Ok(counts)
}

fn reader(shard: &Transactor, isolation: Isolation) -> Result<Reader> {
    Reader::isolated(&shard.plan.cluster.settings, &shard.plan.group(), isolation)
}

fn write<'a>(
    shard: &Transactor,
    records: impl Iterator<Item = (&'a Partition, &'a [u8], Option<&'a Vec<u8>>)>,
) -> Result<()> {
    let mut deliveries = Vec::new();
    for (partition, key, payload) in records {
        let record = FutureRecord {
            payload,
            ..FutureRecord::to(&partition.topic).partition(partition.index).key(key)
        };
        deliveries.push((partition, shard.producer.send_result(record).map_err(|(error, _)| error)?));
    }
    for (partition, delivery) in deliveries {
        block_on(delivery)?
            .map_err(|(error, _)| error)
            .with_context(|| format!("cannot end the open transaction in {partition}"))?;
    }
    Ok(())
}
