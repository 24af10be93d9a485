//! What an accumulator does with a signal whose argument was a reference to external storage.
//!
//! A worker with no storage drops another sender's, and a replay must do as the first run did whatever the worker
//! has by then. So taking one leaves a patch marker in the history.

use serde::{Deserialize, Serialize};
use temporalio_sdk::SyncWorkflowContext;

use crate::temporal::api::common::v1::Payload;
use crate::wire::POSITIONS_HEADER;
use crate::wire::reference::Claim;

/// A signal that was a reference has a [`Mark`] in this header. Another reference that could not be fetched has
/// the reason in its metadata, under this name.
pub const STORED_MARK: &str = "weir-stored";

#[derive(Deserialize, Serialize)]
pub struct Mark {
    pub reference_bytes: usize,
    /// None where it was fetched.
    pub failure: Option<String>,
}

const NO_STORAGE: &str = "a signal is in external storage; set temporal.external_storage on this worker";

pub enum SignalVerdict {
    /// It is as it was sent, and may be a reference that cannot be read.
    Inline,
    Fetched,
    /// It counts as it did for the worker that never fetched it.
    Drop {
        reference_bytes: usize,
    },
    /// The task must fail for this reason, and be tried again.
    Wait(String),
}

/// `dropped` counts what the workflow has dropped so far. The SDK keeps its answer for each marker, so each drop
/// leads to another.
pub fn judge<W>(ctx: &SyncWorkflowContext<W>, argument: Option<&Payload>, dropped: u64) -> SignalVerdict {
    let is_bridges = ctx.headers().contains_key(POSITIONS_HEADER);
    let is_taken = || is_bridges || ctx.patched(&format!("stored-signal-{dropped}"));
    match ctx.headers().get(STORED_MARK).and_then(|mark| serde_json::from_slice(&mark.data).ok()) {
        None if argument.and_then(Claim::of).is_none() => SignalVerdict::Inline,
        None if is_bridges || (ctx.is_replaying() && is_taken()) => SignalVerdict::Wait(NO_STORAGE.into()),
        None => SignalVerdict::Drop { reference_bytes: argument.map_or(0, |reference| reference.data.len()) },
        Some(Mark { reference_bytes, .. }) if !is_taken() => SignalVerdict::Drop { reference_bytes },
        Some(Mark { failure, .. }) => failure.map_or(SignalVerdict::Fetched, SignalVerdict::Wait),
    }
}
