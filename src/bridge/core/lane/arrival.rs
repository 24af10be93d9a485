//! A decoded record, as the core takes it.

use std::sync::Arc;

use super::envelope::Envelope;
use crate::bridge::core::ids::{CaseId, PartitionId};
use crate::record::{Record, Target};
use crate::telemetry::trace;
use crate::wire::ResendKey;

pub struct Arrival<'a> {
    pub partition: PartitionId,
    pub offset: i64,
    pub case: CaseId,
    pub workflow_id: &'a str,
    pub target: Target<'a>,
    /// The item as its call will carry it. None asks for a `flush` signal.
    pub item: Option<&'a [u8]>,
    /// None where the bridge drops no resend of it.
    pub resend_key: Option<ResendKey>,
    /// None where the route's calls take only items from their records.
    pub envelope: Option<Arc<Envelope>>,
    pub trace: Option<trace::Parent>,
    /// Kept only where it may yet become a dead letter for want of a workflow.
    pub record: Record<'a>,
}

impl Arrival<'_> {
    #[inline]
    pub fn bytes(&self) -> usize {
        self.item.map_or(0, <[u8]>::len) + self.envelope.as_deref().map_or(0, Envelope::bytes)
    }
}
