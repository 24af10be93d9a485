//! A decoded record, as the core takes it.

use super::ids::{CaseId, Slot};
use crate::record::{Record, Target};
use crate::telemetry::trace;

pub struct Arrival<'a> {
    pub slot: Slot,
    pub offset: i64,
    pub case: CaseId,
    pub workflow_id: &'a str,
    pub target: Target<'a>,
    /// The item as its call will carry it. None asks for a `flush` signal.
    pub item: Option<&'a [u8]>,
    pub trace: Option<trace::Parent>,
    /// Kept only where it may yet become a dead letter for want of a workflow.
    pub record: Record<'a>,
}
