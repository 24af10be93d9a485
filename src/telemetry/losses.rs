//! Counts what was lost, and keeps it on the page for as long as its alert fires.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::lock;
use super::metrics::METRICS;

const SHOWN_FOR: Duration = Duration::from_secs(3600);

/// By component: how many, and when the last was.
static LOSSES: Mutex<BTreeMap<String, (u64, Instant)>> = Mutex::new(BTreeMap::new());

/// The route is empty where the worker's file has none for the records.
pub fn count_records(route: &str, count: u64) {
    METRICS.records_lost.with([route]).inc_by(count);
    add(if route.is_empty() { "worker".into() } else { format!("route/{route}") }, count);
}

pub fn count_gap(mirror: &str) {
    METRICS.mirror_gaps.with([mirror]).inc();
    add(format!("mirror/{mirror}"), 1);
}

fn add(component: String, count: u64) {
    let mut losses = lock(&LOSSES);
    let earlier = losses.get(&component).filter(|(_, at)| at.elapsed() < SHOWN_FOR).map_or(0, |it| it.0);
    losses.insert(component, (earlier.saturating_add(count), Instant::now()));
}

pub(super) fn forget(component: &str) {
    lock(&LOSSES).remove(component);
}

/// Each component with its count.
pub(super) fn recent() -> Vec<(String, u64)> {
    let losses = lock(&LOSSES);
    let recent = losses.iter().filter(|(_, (_, at))| at.elapsed() < SHOWN_FOR);
    recent.map(|(component, (count, _))| (component.clone(), *count)).collect()
}
