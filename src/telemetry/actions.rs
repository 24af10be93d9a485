//! The actions that weir causes and Temporal Cloud bills, counted as the server counts them: when a call succeeds.

use std::collections::BTreeMap;
use std::sync::Mutex;

use serde::Serialize;

use super::lock;
use super::metrics::{Counter, METRICS};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    /// With or without a start.
    Signal,
    Start,
    Query,
    Update,
    Timer,
    Activity,
    ActivityRetry,
    ContinueAsNew,
}

impl Action {
    fn label(self) -> &'static str {
        match self {
            Self::Signal => "signal",
            Self::Start => "start",
            Self::Query => "query",
            Self::Update => "update",
            Self::Timer => "timer",
            Self::Activity => "activity",
            Self::ActivityRetry => "activity_retry",
            Self::ContinueAsNew => "continue_as_new",
        }
    }

    pub fn of_route(self, route: &str) -> Counter {
        counter([route, "", self.label()])
    }

    pub fn of_mirror(self, mirror: &str) -> Counter {
        counter(["", mirror, self.label()])
    }
}

/// A metric's series cannot be listed, and the status page needs them.
static COUNTERS: Mutex<BTreeMap<[String; 3], Counter>> = Mutex::new(BTreeMap::new());

fn counter(labels: [&str; 3]) -> Counter {
    let mut counters = lock(&COUNTERS);
    counters.entry(labels.map(String::from)).or_insert_with(|| METRICS.billable_actions.with(labels)).clone()
}

/// Takes a route or a mirror off the page. The other's name is empty.
pub fn forget(route_and_mirror: [&str; 2]) {
    lock(&COUNTERS).retain(|labels, _| labels[..2] != route_and_mirror);
}

#[derive(Serialize)]
pub struct Total {
    route: String,
    mirror: String,
    kind: String,
    count: u64,
}

/// Since this process started.
pub fn totals() -> Vec<Total> {
    let total = |(labels, counter): (&[String; 3], &Counter)| {
        let [route, mirror, kind] = labels.clone();
        Total { route, mirror, kind, count: counter.get() }
    };
    lock(&COUNTERS).iter().map(total).filter(|total| total.count > 0).collect()
}
