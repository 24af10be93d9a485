//! The settings of weir's own workflow, and of the log's clock.

use super::findings::Violations;
use crate::config::*;

/// The accumulator carries its keys through continue-as-new, inside one payload.
const MAX_DEDUP_KEYS: u32 = 25_000;

pub fn check(route: &Route, found: &mut Violations) {
    let sends_batches = route.delivery.starts_executions() && route.sends_batches();
    let clock_fits = route.accumulator.clock == Clock::Arrival || sends_batches;
    let why = "`log` needs `signal.format: batch` and `delivery: signal_with_start`, or `delivery: activity`: no other call can say that its window closes";
    found.require(clock_fits, "accumulator/clock", why);
    if route.uses_accumulator() {
        workflow(route, found);
    }
    if route.uses_accumulator() || route.delivery.starts_activities() {
        batches(&route.accumulator, found);
    }
}

fn workflow(route: &Route, found: &mut Violations) {
    let own_type = "is for your own `workflow.type`";
    found.require(route.workflow.args.is_none(), "workflow/args", own_type);
    found.require(route.workflow.start_at.is_none(), "workflow/start_at", own_type);
    for (key, timeout) in
        [("execution", route.workflow.execution_timeout), ("run", route.workflow.run_timeout)]
    {
        let why = format!("{own_type}: an accumulator that timed out would lose its items");
        found.require(timeout.is_none(), &format!("workflow/{key}_timeout"), why);
    }
    found.require(route.signal.format != SignalFormat::Item, "signal/format", format!("`item` {own_type}"));
    let has_default_name = route.signal.name == Signal::default().name;
    found.require(has_default_name, "signal/name", format!("another name {own_type}"));
}

fn batches(settings: &Accumulator, found: &mut Violations) {
    let activity = settings.activity.as_ref();
    let spans = [
        ("accumulator/inactivity", Some(settings.inactivity)),
        ("accumulator/max_wait", Some(settings.max_wait)),
        ("accumulator/activity/timeout", activity.map(|activity| activity.timeout)),
    ];
    for (key, span) in spans {
        found.require(span.is_none_or(|span| span.as_millis() > 0), key, "expected at least 1ms");
    }
    found.require(settings.max_items >= 1, "accumulator/max_items", "expected at least 1");
    found.require(settings.max_bytes.0 >= 1, "accumulator/max_bytes", "expected at least 1 byte");
    let keys_fit = settings.dedup_keys <= MAX_DEDUP_KEYS;
    found.require(keys_fit, "accumulator/dedup_keys", format!("expected at most {MAX_DEDUP_KEYS}"));
    if let Some(ActivityConfig { name, retry, .. }) = activity {
        found.require(!name.trim().is_empty(), "accumulator/activity/name", "expected a name");
        found.retry("accumulator/activity/retry", retry);
    }
}
