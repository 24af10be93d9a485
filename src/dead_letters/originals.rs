//! Fetches the records that items were made of.

use std::ops::ControlFlow;

use anyhow::Result;
use rdkafka::Offset;

use crate::config::Inputs;
use crate::kafka::{Cluster, OwnedRecord, Reader};

/// To read through fewer offsets than this is quicker than to ask again.
const LONGEST_STRIDE: i64 = 5000;

/// Puts each record in the place of its stand-in. A stand-in stays where `inputs` have no record with its offset and
/// timestamp. They must be in the order of their partitions and offsets. It blocks.
pub fn restore_originals(
    cluster: &Cluster,
    group: &str,
    inputs: &Inputs,
    stand_ins: &mut [OwnedRecord],
) -> Result<()> {
    let reader = Reader::new(&cluster.settings, group)?;
    for wanted in stand_ins.chunk_by_mut(|one, next| one.partition == next.partition) {
        let partition = wanted[0].partition.clone();
        // Whoever can signal a workflow must not have weir copy other topics.
        if !inputs.has(&partition.topic)
            || cluster.describe(&partition.topic)?.is_none()
            || !cluster.partitions(&partition.topic)?.contains(&partition)
        {
            continue;
        }
        let Some(bounds) = cluster.bounds(std::slice::from_ref(&partition))?.pop() else { continue };
        let position = |offset| wanted.partition_point(|record| record.offset < offset);
        let held = position(bounds.low)..position(bounds.high);
        for near in wanted[held].chunk_by_mut(|one, next| next.offset - one.offset < LONGEST_STRIDE) {
            let (first, last) = (near[0].offset, near[near.len() - 1].offset);
            reader.read(&[(partition.clone(), Offset::Offset(first))], |record| {
                if let Ok(index) = near.binary_search_by_key(&record.offset, |it| it.offset)
                    && near[index].timestamp == record.timestamp
                {
                    near[index] = OwnedRecord::new(record);
                }
                if record.offset < last { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            })?;
        }
    }
    Ok(())
}
