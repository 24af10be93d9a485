//! When to tell a workflow the offset below which its stream is safe in Kafka.

use std::time::{Duration, Instant};

use super::stuck::{Reason, Stuck};
use crate::temporal::Description;

const PAUSE: Duration = Duration::from_secs(1);
/// Each acknowledgement is a signal. A history this long gets one only when its stream has gone idle.
const SPARING_EVENTS: i64 = 9_000;
/// Past these it gets none.
const NO_ACK_EVENTS: i64 = 25_000;
const NO_ACK_BYTES: i64 = 40 << 20;

/// Whether one that is owed may go now.
pub fn may_go(
    run: &Description,
    has_grown: bool,
    last_at: Option<Instant>,
    now: Instant,
) -> Result<bool, Stuck> {
    if run.info.history_length >= NO_ACK_EVENTS || run.info.history_size_bytes >= NO_ACK_BYTES {
        let detail = "its history is too long for more acknowledgements; it must continue as new";
        return Err(Reason::AckLimit.because(detail));
    }
    let is_spared = has_grown && run.info.history_length >= SPARING_EVENTS;
    Ok(!is_spared && last_at.is_none_or(|at| now - at >= PAUSE))
}
