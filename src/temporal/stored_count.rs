//! How many bytes of the bridge's signals a run has in external storage.
//!
//! Older servers count none, and later ones count activities' results too, which never bring a run nearer its end.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::api::history::v1::history_event::Attributes;
use super::{CallResult, Description, Temporal};
use crate::wire::POSITIONS_HEADER;
use crate::wire::reference::stored_bytes;

#[derive(Default)]
pub struct StoredCount {
    pub has_uploaded: AtomicBool,
    is_by_server: AtomicBool,
}

impl Temporal {
    /// An answer that is under `exact_from` may be too high.
    pub async fn stored_bytes(
        &self,
        workflow_id: &str,
        run: &Description,
        exact_from: i64,
    ) -> CallResult<i64> {
        let count = &self.shared.stored_count;
        count.is_by_server.fetch_or(run.info.external_payload_count > 0, Relaxed);
        let is_counted = count.is_by_server.load(Relaxed) || !count.has_uploaded.load(Relaxed);
        if exact_from <= 0 || (is_counted && run.info.external_payload_size_bytes < exact_from) {
            return Ok(run.info.external_payload_size_bytes);
        }
        let (mut bytes, mut token) = (0, Vec::new());
        loop {
            let (events, next_token) = self.history(workflow_id, run.run_id(), token, false).await?;
            let inputs = events.into_iter().filter_map(|event| match event.attributes? {
                Attributes::WorkflowExecutionSignaledEventAttributes(signal) => signal
                    .input
                    .filter(|_| signal.header.is_some_and(|it| it.fields.contains_key(POSITIONS_HEADER))),
                _ => None,
            });
            bytes +=
                inputs.flat_map(|input| input.payloads).map(|payload| stored_bytes(&payload)).sum::<usize>();
            if next_token.is_empty() {
                return Ok(bytes as i64);
            }
            token = next_token;
        }
    }
}
