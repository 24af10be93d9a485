//! Which of a partition's records may be sent, and from when.
//!
//! The commit metadata reserves offsets before they are sent, so the next owner knows which ones to look up.

use std::time::{Duration, Instant};

use super::resume::ResumePoint;

pub struct Grant {
    /// When the last owner's lease is over.
    pub free_at: Instant,
    /// Nothing is sent before this.
    pub opens_at: Instant,
    /// Only offsets below this may be sent: Kafka holds commit metadata that says so.
    pub until: i64,
    /// The offset after the highest that was handed to Temporal, or that a signal left its window open for.
    pub sent_until: i64,
}

impl Grant {
    /// Nothing is sent until `pause` after the last owner's lease.
    pub fn new(resume: &ResumePoint, pause: Duration, now: Instant) -> Self {
        let free_at = now + resume.last_lease;
        Self { free_at, opens_at: free_at + pause, until: resume.start, sent_until: resume.start }
    }

    pub fn give_back_from(&mut self, offset: i64) {
        self.until = self.until.min(offset);
    }

    pub fn mark_sent(&mut self, offset: i64) {
        debug_assert!(offset < self.until, "an offset is sent that no commit has reserved");
        self.sent_until = self.sent_until.max(offset + 1);
    }
}
