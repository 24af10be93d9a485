//! Ends a transaction that Kafka has left open in a checkpoint partition.
//!
//! Kafka 4.3.0 and 4.4.0 skip the end marker of a partition that has no leader for a moment (KAFKA-20734). The
//! records there stay hidden, and share the fate of the producer's next transaction. A mirror that went on from the
//! older checkpoint would copy events again, and commit both copies.

use std::collections::{HashMap, HashSet};
use std::ops::{ControlFlow, Range};

use anyhow::{Context, Result};
use rdkafka::Offset;
use rdkafka::producer::Producer as _;
use tokio::runtime::Handle;

use crate::kafka::{Isolation, OwnedRecord, Partition, Reader, TIMEOUT};
use crate::mirror::write::{ShardRecord, Transactor, record_in, send};
use crate::wire::checkpoint::FIRST_RUN_ID;

/// The key of a record with no value. A partition joins a transaction only by taking a record.
const FILLER_KEY: &[u8] = b"weir.filler";

/// A submission: its checkpoint's key, and the timestamp that its records share.
type Stamp = (Vec<u8>, i64);

pub type LatestValues = HashMap<Vec<u8>, Vec<u8>>;

/// Aborts the events that are still open, and keeps only the checkpoints whose events were committed. It blocks.
///
/// `visible` is what the partition holds before `open_from`. The checkpoints are ended last, so that after a
/// failure in any earlier step the next owner finds them open too.
pub fn end(shard: &Transactor, open_from: i64, visible: &LatestValues) -> Result<()> {
    let Transactor { context, producer, checkpoints } = shard;
    tracing::warn!(mirror = context.name, "Kafka has left a transaction open in {checkpoints}; ending it");
    let mut hidden = Vec::new();
    shard.reader(Isolation::Uncommitted)?.read(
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
        let Some(span) = span_of(shard, partition, &stamps)? else { continue };
        let written = count_events(shard.reader(Isolation::Uncommitted)?, partition, &span, &stamps)?;
        if written.is_empty() {
            continue;
        }
        // Any producer's open transaction would hide committed events.
        shard.wait_for_markers(partition)?;
        let committed = count_events(shard.reader(Isolation::Committed)?, partition, &span, &stamps)?;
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
    let records =
        verdicts.into_iter().map(|(key, value)| record_in(checkpoints, key, value.map(Vec::as_slice)));
    write(shard, records.collect())?;
    shard.commit()
}

fn output_partitions(shard: &Transactor) -> Result<Vec<Partition>> {
    let mut partitions = Vec::new();
    for topic in shard.context.settings().output_topics() {
        partitions.extend(shard.context.cluster.partitions(topic)?);
    }
    Ok(partitions)
}

/// Aborts whatever the shard has open in these partitions.
fn abort_in(shard: &Transactor, partitions: &[Partition]) -> Result<()> {
    let mut open = Vec::new();
    for partition in partitions {
        open.extend(shard.open_from(partition)?.map(|_| record_in(partition, FILLER_KEY, None)));
    }
    if !open.is_empty() {
        shard.producer.begin_transaction()?;
        write(shard, open)?;
        shard.producer.abort_transaction(TIMEOUT)?;
    }
    Ok(())
}

/// The offsets of the partition that can hold these submissions' events. None where no record is that late.
fn span_of(shard: &Transactor, partition: &Partition, stamps: &[Stamp]) -> Result<Option<Range<i64>>> {
    let since = stamps.iter().map(|(_, timestamp)| *timestamp).min().unwrap_or(i64::MAX);
    let start = shard.offset(partition, Offset::Offset(since), Isolation::Uncommitted)?;
    if start < 0 {
        return Ok(None);
    }
    // Other shards go on writing, so a reader might never catch up with the end.
    Ok(Some(start..shard.log_end(partition)?))
}

/// How many events of each of these submissions the reader sees.
fn count_events<'a>(
    reader: Reader,
    partition: &Partition,
    span: &Range<i64>,
    stamps: &'a [Stamp],
) -> Result<HashMap<&'a Stamp, usize>> {
    let mut counts = HashMap::new();
    reader.read(&[(partition.clone(), Offset::Offset(span.start))], |record| {
        let chain = record.header(FIRST_RUN_ID);
        let is_its = |(key, timestamp): &&Stamp| *timestamp == record.timestamp && chain == Some(key);
        if let Some(stamp) = stamps.iter().find(is_its) {
            *counts.entry(stamp).or_default() += 1;
        }
        if record.offset < span.end { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    Ok(counts)
}

fn write(shard: &Transactor, records: Vec<ShardRecord>) -> Result<()> {
    let errors = Handle::current().block_on(send(&shard.producer, records));
    errors.into_iter().next().map_or(Ok(()), Err).context("cannot end the open transaction")
}
