//! The latest time at which a partition is known to have had no record that was not read.
//!
//! An empty poll proves nothing: a broker may be away, or this process frozen. An end that Kafka gave does.

use std::time::Instant;

#[derive(Default)]
pub struct ReadToEnd {
    /// An end that was reached, and when Kafka was asked for it.
    reached: Option<(i64, Instant)>,
    /// A later one, which may not be reached yet.
    heard: Option<(i64, Instant)>,
}

impl ReadToEnd {
    /// When the partition last had no record from `next` on.
    pub fn at(&self, next: i64) -> Option<Instant> {
        [self.heard, self.reached]
            .into_iter()
            .flatten()
            .find(|(end, _)| *end <= next)
            .map(|(_, asked_at)| asked_at)
    }

    /// Whether another answer could prove more.
    pub fn can_use_answer(&self, next: i64) -> bool {
        self.heard.is_none_or(|(end, _)| end <= next)
    }

    /// An end that is not reached yet is kept: with open transactions, each new one could be out of reach.
    pub fn hear(&mut self, end: i64, asked_at: Instant, next: i64) {
        if self.can_use_answer(next) {
            self.reached = self.heard.replace((end, asked_at));
        }
    }
}
