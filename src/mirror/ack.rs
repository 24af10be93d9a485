//! Tells a workflow the offset below which its stream is safe in Kafka.

use std::time::{Duration, Instant};

use super::roster::{Pace, Stuck};
use super::visit::Visit;
use crate::temporal::{Cause, Description};
use crate::wire::to_payload;

const ACK_PAUSE: Duration = Duration::from_secs(1);
/// Each acknowledgement is a signal. A history this long gets one only when its stream has gone idle.
const SPARING_EVENTS: i64 = 9_000;
/// Past these it gets none.
const NO_ACK_EVENTS: i64 = 25_000;
const NO_ACK_BYTES: i64 = 40 << 20;

impl Visit<'_> {
    /// Returns false where an acknowledgement is owed but must wait.
    pub(super) async fn acknowledge(
        &mut self,
        run: &Description,
        offset: u64,
        pace: Pace,
    ) -> Result<bool, Stuck> {
        let reading = &mut self.followed.reading;
        let Some(name) = self.plan.settings.ack_signal.as_ref().filter(|_| offset > reading.acked) else {
            return Ok(true);
        };
        if run.info.history_length >= NO_ACK_EVENTS || run.info.history_size_bytes >= NO_ACK_BYTES {
            let detail = "its history is too long for more acknowledgements; it must continue as new".into();
            return Err(Stuck { reason: "ack_limit", detail });
        } else if run.info.history_length >= SPARING_EVENTS && pace != Pace::Idle {
            return Ok(true);
        }
        if reading.acked_at.is_some_and(|at| at.elapsed() < ACK_PAUSE) {
            return Ok(false);
        }
        match self
            .plan
            .temporal()
            .await
            .signal(self.workflow_id, run.run_id(), name, vec![to_payload(&offset)])
            .await
        {
            Ok(()) => (reading.acked, reading.acked_at) = (offset, Some(Instant::now())),
            Err(error) if matches!(error.cause, Cause::NotFound | Cause::Busy) => return Ok(false),
            Err(error) => return Err(error.into()),
        }
        Ok(true)
    }
}
