//! When to tell a workflow the offset below which its stream is safe in Kafka.

use std::time::{Duration, Instant};

use super::stuck::{Stuck, StuckReason};
use crate::temporal::Description;

const PAUSE: Duration = Duration::from_secs(1);
/// Each acknowledgement is a signal. A history this long gets one only when its stream has gone idle.
const SPARING_EVENTS: i64 = 9_000;
/// Past these the mirror adds nothing to a history.
const FULL_EVENTS: i64 = 25_000;
const FULL_BYTES: i64 = 40 << 20;

pub fn is_history_full(run: &Description) -> bool {
    run.info.history_length >= FULL_EVENTS || run.info.history_size_bytes >= FULL_BYTES
}

/// Whether one that is owed may go now.
pub fn may_go(
    run: &Description,
    has_grown: bool,
    last_at: Option<Instant>,
    now: Instant,
) -> Result<bool, Stuck> {
    if is_history_full(run) {
        let detail = "its history is too long for more acknowledgements; it must continue as new";
        return Err(StuckReason::AckLimit.because(detail));
    }
    let is_spared = has_grown && run.info.history_length >= SPARING_EVENTS;
    Ok(!is_spared && last_at.is_none_or(|at| now - at >= PAUSE))
}
