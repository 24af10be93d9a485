//! Tells what operators have paused or abandoned.

use crate::bridge::core::Orders;
use crate::telemetry::metrics::METRICS;
use crate::telemetry::printable;

pub fn log_orders(route: &str, before: &Orders, now: &Orders) {
    match (before.is_route_paused, now.is_route_paused) {
        (false, true) => tracing::warn!(route, "the route is paused"),
        (true, false) => tracing::info!(route, "the route is resumed"),
        _ => {}
    }
    for group in now.paused_groups.difference(&before.paused_groups) {
        tracing::warn!(route, group = printable(group), "a group is paused");
    }
    for group in before.paused_groups.difference(&now.paused_groups) {
        tracing::info!(route, group = printable(group), "a group is resumed");
    }
    for group in now.abandoned.keys().filter(|group| !before.abandoned.contains_key(*group)) {
        tracing::warn!(route, group = printable(group), "a group's undelivered records are abandoned");
    }
    METRICS.paused.with([route]).set(now.is_route_paused.into());
    METRICS.paused_groups.with([route]).set(now.paused_groups.len() as i64);
}
