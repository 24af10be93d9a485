//! The dead letters of a batch that its activity has given up.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::writer::{Letter, Original};
use crate::kafka::{OwnedRecord, Partition};
use crate::record::DlqCause;
use crate::wire::{FailedBatch, Item, to_json};

/// For each record, what its items know of it, in the order of partitions and offsets. Several values make an array.
pub fn of_failed_batch(items: Vec<Item>, workflow_id: &str, batch_id: &str, error: &str) -> Vec<Arc<Letter>> {
    let mut by_record = BTreeMap::<_, (Vec<_>, Vec<_>)>::new();
    for Item { key, value, topic, partition, offset, timestamp, .. } in items {
        let record = (Partition { topic, index: partition }, offset, timestamp);
        by_record.entry(record).or_default().extend([(key, value)]);
    }
    let refusal =
        DlqCause::ActivityFailed.because(format!("the activity gave up the batch {batch_id}: {error}"));
    let letter = |((partition, offset, timestamp), (keys, values)): (_, (_, Vec<_>))| {
        let value = Some(if let [only] = &values[..] { to_json(only) } else { to_json(&values) });
        let batch = FailedBatch { batch_id: batch_id.into(), workflow_id: workflow_id.into(), keys };
        let record = OwnedRecord { partition, offset, timestamp, key: None, value, headers: Vec::new() };
        let (original, failed_batch) = (Original::AtOffsetAndTime, Some(to_json(&batch)));
        Letter { record, original, refusal: refusal.clone(), position: None, failed_batch, workflow_id: None }
            .into()
    };
    by_record.into_iter().map(letter).collect()
}
