//! Reads some of a topic's records, outside any group.

use std::ops::ControlFlow;

use anyhow::Result;
use rdkafka::Offset;

use crate::kafka::{Cluster, OwnedRecord, Reader};

const MAX_BYTES: usize = 32 << 20;
/// A group shows only as a run of one partition's records.
const LEAST_OF_A_PARTITION: usize = 50;

/// The newest, since a topic's format may have changed. It blocks.
pub fn read(cluster: &Cluster, group: &str, topic: &str, limit: usize) -> Result<Vec<OwnedRecord>> {
    let partitions = cluster.partitions(topic)?;
    let bounds = cluster.bounds(&partitions)?;
    let filled: Vec<_> = partitions.into_iter().zip(bounds).filter(|(_, it)| it.low < it.high).collect();
    let share = limit.div_ceil(filled.len().max(1)).max(LEAST_OF_A_PARTITION.min(limit));
    let reader = Reader::new(&cluster.settings, group)?;
    let (mut records, mut bytes) = (Vec::new(), 0);
    // The newest offsets may all be aborted, or compacted away.
    for depth in [share as i64, i64::MAX] {
        let starts: Vec<_> = filled
            .iter()
            .map(|(partition, it)| (partition.clone(), Offset::Offset(it.low.max(it.high - depth))))
            .collect();
        reader.read(&starts, |record| {
            bytes += record.size();
            records.push(OwnedRecord::new(record));
            let has_room = records.len() < limit && bytes < MAX_BYTES;
            if has_room { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        if !records.is_empty() {
            break;
        }
    }
    Ok(records)
}
