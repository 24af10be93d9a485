//! A record of which some or all was delivered before: from a failed batch, an abandoned share, or `weir redeliver`.

use super::intake::Origin;
use crate::record::{DlqCause, Element, Record, Refusal, json};
use crate::wire::dead_letter::{BATCH, WORKFLOW};
use crate::wire::{FailedBatch, WorkflowHash};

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
pub fn mark(item: &mut Vec<u8>, id: &str) {
    item.pop();
    item.extend_from_slice(b",\"redelivered_from\":");
    json::write_string(item, id);
    item.push(b'}');
}

/// For a split record of which nothing would be sent.
pub fn unrecognised(batch: &FailedBatch) -> Refusal {
    DlqCause::ActivityFailed.because(format!(
        "none of the record's events has the workflow ID and item key that it had in the batch {}; replay it with the file that first delivered it",
        batch.batch_id
    ))
}

/// Whether a split record's events for that workflow are to be sent.
pub fn is_owed(workflow_id: &str, record: &Record, origin: Origin) -> bool {
    let abandoned = origin.is_dead_letter.then(|| record.header_text(WORKFLOW)).flatten();
    abandoned.is_none_or(|id| id == workflow_id)
        && (origin.only.is_empty() || origin.only.contains(&WorkflowHash::of(workflow_id)))
}
