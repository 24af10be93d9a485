//! Paces and counts one user's calls, whichever function makes them.

use std::num::NonZeroU32;

use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};

use crate::telemetry::metrics::Counter;

pub struct Meter {
    calls: DefaultDirectRateLimiter,
    /// The server limits lists apart from other calls.
    lists: DefaultDirectRateLimiter,
    counters: Counters,
}

pub struct Counters {
    pub calls: Counter,
    /// These three count only what succeeds, which is what is billed.
    pub queries: Counter,
    pub signals: Counter,
    pub updates: Counter,
}

impl Meter {
    pub fn new(calls_per_second: u32, lists_per_second: u32, counters: Counters) -> Self {
        let at_least_one = |count| NonZeroU32::new(count).unwrap_or(NonZeroU32::MIN);
        // Timers are too coarse to release calls one by one, so a fiftieth of a second's worth may go together.
        let calls = Quota::per_second(at_least_one(calls_per_second))
            .allow_burst(at_least_one(calls_per_second / 50));
        let lists = Quota::per_second(at_least_one(lists_per_second)).allow_burst(NonZeroU32::MIN);
        Self { calls: RateLimiter::direct(calls), lists: RateLimiter::direct(lists), counters }
    }

    /// `method` is the client's name for the call.
    pub(super) async fn admit(&self, method: &str) {
        let limiter = if method == "list_workflow_executions" { &self.lists } else { &self.calls };
        limiter.until_ready().await;
        self.counters.calls.inc();
    }

    pub(super) fn note_success(&self, method: &str) {
        match method {
            "query_workflow" => _ = self.counters.queries.inc(),
            "signal_workflow_execution" => _ = self.counters.signals.inc(),
            "update_workflow_execution" => _ = self.counters.updates.inc(),
            _ => {}
        }
    }
}
