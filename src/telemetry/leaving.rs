//! Takes back what a part has shown, when it has ended in a process that goes on. Its counters stay.

use super::metrics::METRICS;
use super::problems::Component;
use super::{actions, board, losses, readiness, warnings};

const OF_WORKER: &str = "worker_";

/// One that `stays` is about to begin again, and keeps its place on the page.
pub fn end_route(name: &str, stays: bool) {
    end_component(&format!("route/{name}"), stays);
    // The worker goes on with the route's accumulators.
    METRICS.forget_gauges(|metric, label| label == ("route", name) && !metric.starts_with(OF_WORKER));
    if !stays {
        board::remove_route(name);
        actions::forget([name, ""]);
    }
}

pub fn end_mirror(name: &str, stays: bool) {
    end_component(&format!("mirror/{name}"), stays);
    METRICS.forget_gauges(|_, label| label == ("mirror", name));
    if !stays {
        board::remove_mirror(name);
        actions::forget(["", name]);
    }
}

/// With the components of its task queues.
pub fn end_worker<'a>(components: impl Iterator<Item = &'a str>) {
    components.for_each(|name| end_component(name, false));
    ["worker", "failed-batches"].into_iter().for_each(|name| Component::new(name).clear_all());
    METRICS.forget_gauges(|metric, _| metric.starts_with(OF_WORKER));
    board::remove_stalled_batches();
}

fn end_component(name: &str, stays: bool) {
    if !stays {
        readiness::remove(name);
        losses::forget(name);
    }
    Component::new(name).clear_all();
    warnings::withdraw_all(name);
}
