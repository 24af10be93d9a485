//! Starts whose ID is made of an offset, which a recreated or copied topic gives to another record.

use sha2::{Digest, Sha256};

use super::lookup::positions_in;
use crate::record::{MAX_ID_BYTES, Record};
use crate::temporal::api::enums::v1::WorkflowIdReusePolicy;
use crate::temporal::api::workflowservice::v1::StartWorkflowExecutionRequest as Start;
use crate::temporal::{CallError, Cause, Temporal};
use crate::wire::hex;

/// Histories hold it, so it must never change.
pub fn digest(record: &Record) -> String {
    let mut hash = Sha256::new_with_prefix(record.timestamp.to_be_bytes());
    for part in [record.key, record.value].map(Option::unwrap_or_default) {
        hash.update((part.len() as u64).to_be_bytes());
        hash.update(part);
    }
    hex(&hash.finalize()[..6])
}

/// For a start whose ID is taken: the one to make in its place, where another record took it. `timestamp` is its record's.
pub async fn start_beside(
    temporal: &Temporal,
    mut start: Start,
    timestamp: i64,
) -> Result<Option<Start>, CallError> {
    let Some(own) = positions_in(start.header.as_ref()) else { return Ok(None) };
    let latest = temporal.timed_start(&start.workflow_id, "").await?;
    let (started_at, started) = if latest.1.continued_execution_run_id.is_empty() {
        latest
    } else {
        match temporal.timed_start(&start.workflow_id, &latest.1.first_execution_run_id).await {
            Err(error) if error.cause == Cause::NotFound => latest,
            first => first?,
        }
    };
    let is_anothers = match positions_in(started.header.as_ref()) {
        None => false,
        Some(theirs) if theirs.last == own.last => false,
        // An earlier release wrote no hash. A record that is newer than the run cannot have started it.
        Some(theirs) if theirs.record.is_empty() => {
            timestamp > started_at
                && temporal.plain(started.input).await? != start.input.clone().unwrap_or_default().payloads
        }
        Some(theirs) => theirs.record != own.record,
    };
    if !is_anothers {
        return Ok(None);
    }
    let id = &mut start.workflow_id;
    id.truncate(id.floor_char_boundary(MAX_ID_BYTES - own.record.len() - 1));
    id.extend(["-", &own.record]);
    start.workflow_id_reuse_policy = WorkflowIdReusePolicy::RejectDuplicate.into();
    Ok(Some(start))
}
