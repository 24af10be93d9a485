//! A record that comes back from the dead letter of a failed batch.

use crate::record::{DlqCause, Element, Record, Refusal, json};
use crate::wire::FailedBatch;
use crate::wire::dead_letter::BATCH;

pub fn failed_batch(record: &Record) -> Option<FailedBatch> {
    serde_json::from_slice(record.header(BATCH)?).ok()
}

/// The key that the item had in the batch. None for an element that was not in it.
pub fn key_in<'a>(
    batch: &'a FailedBatch,
    item_key: Option<&str>,
    element: Option<&Element>,
) -> Option<&'a str> {
    // A key that weir made up ends with the element's index.
    let is_its = |key: &&String| match (item_key, element) {
        (_, None) => true,
        (Some(item_key), _) => *key == item_key,
        (None, Some(element)) => key.rsplit('-').next().and_then(|it| it.parse().ok()) == Some(element.index),
    };
    batch.keys.iter().find(is_its).map(String::as_str)
}

/// Adds `redelivered_from` to an item's JSON.
pub fn mark(item: &mut Vec<u8>, batch: &FailedBatch) {
    item.pop();
    item.extend_from_slice(b",\"redelivered_from\":");
    json::write_string(item, &batch.batch_id);
    item.push(b'}');
}

/// For a split record of which nothing would be sent.
pub fn unrecognised(batch: &FailedBatch) -> Refusal {
    DlqCause::ActivityFailed.because(format!(
        "none of the record's events has the workflow ID and item key that it had in the batch {}; replay it with the file that first delivered it",
        batch.batch_id
    ))
}
