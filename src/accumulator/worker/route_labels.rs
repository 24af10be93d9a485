//! The routes that label a worker's metrics. Their names come from workflows' inputs, which anyone may write.

use std::collections::BTreeSet;
use std::sync::Mutex;

use crate::telemetry::lock;
use crate::telemetry::metrics::METRICS;

const MAX_ROUTES: usize = 200;
const MAX_NAME_BYTES: usize = 249;

#[derive(Default)]
pub struct RouteLabels(Mutex<BTreeSet<String>>);

impl RouteLabels {
    /// Empty for no name, for one that no route can have, and for one too many.
    pub fn label(&self, name: Option<&str>) -> String {
        let mut known = lock(&self.0);
        let is_fit = |name: &&str| {
            name.len() <= MAX_NAME_BYTES
                && name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
                && (known.len() < MAX_ROUTES || known.contains(*name))
        };
        let label = name.filter(is_fit).unwrap_or_default();
        if known.insert(label.into()) {
            // Counters that exist from the start let an alert see their first rise.
            METRICS.worker_duplicates.with([label]);
            METRICS.worker_batches.with([label, "handed_on"]);
            METRICS.worker_batches.with([label, "failed"]);
        }
        label.into()
    }

    pub fn all(&self) -> Vec<String> {
        lock(&self.0).iter().cloned().collect()
    }
}
