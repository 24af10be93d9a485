//! Fetches the records that items were made of.

use std::ops::ControlFlow;
use std::sync::Arc;

use anyhow::Result;
use rdkafka::Offset;

use super::writer::{Letter, Original};
use crate::config::Inputs;
use crate::kafka::{Cluster, OwnedRecord, Reader};
use crate::wire::dead_letter::original;

/// To read through fewer offsets than this is quicker than to ask again.
const LONGEST_STRIDE: i64 = 5000;

/// Puts each record in the place of its stand-in, which stays where `inputs` no longer have it. Each partition's
/// letters must be in the order of their offsets. It blocks.
pub fn restore_originals(
    cluster: &Cluster,
    group: &str,
    inputs: &Inputs,
    letters: &mut [Arc<Letter>],
) -> Result<()> {
    let reader = Reader::new(&cluster.settings, group)?;
    let mut letters: Vec<_> = letters.iter_mut().collect();
    letters.sort_by(|one, other| one.record.partition.cmp(&other.record.partition));
    for wanted in letters.chunk_by_mut(|one, next| one.record.partition == next.record.partition) {
        let partition = wanted[0].record.partition.clone();
        // Whoever can signal a workflow must not have weir copy other topics.
        if !inputs.has(&partition.topic)
            || cluster.describe(&partition.topic)?.is_none()
            || !cluster.partitions(&partition.topic)?.contains(&partition)
        {
            continue;
        }
        let Some(bounds) = cluster.bounds(std::slice::from_ref(&partition))?.pop() else { continue };
        let position = |offset| wanted.partition_point(|letter| letter.record.offset < offset);
        let held = position(bounds.low)..position(bounds.high);
        for near in
            wanted[held].chunk_by_mut(|one, next| next.record.offset - one.record.offset < LONGEST_STRIDE)
        {
            let (first, last) = (near[0].record.offset, near[near.len() - 1].record.offset);
            reader.read(&[(partition.clone(), Offset::Offset(first))], |record| {
                if let Ok(index) = near.binary_search_by_key(&record.offset, |it| it.record.offset) {
                    let letter = Arc::make_mut(near[index]);
                    let found = match letter.original {
                        Original::AtOffset => Some(*record),
                        Original::InDeadLetter => original(record),
                        Original::AtOffsetAndTime | Original::InHand => {
                            Some(*record).filter(|it| it.timestamp == letter.record.timestamp)
                        }
                    };
                    found.iter().for_each(|record| letter.record = OwnedRecord::new(record));
                }
                if record.offset < last { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            })?;
        }
    }
    Ok(())
}
