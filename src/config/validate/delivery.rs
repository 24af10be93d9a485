//! How a route reaches its workflows.

use super::findings::Findings;
use crate::config::*;

/// The accumulator carries its keys through continue-as-new, inside one payload.
const MAX_DEDUP_KEYS: u32 = 25_000;

pub fn check(route: &Route, found: &mut Findings) {
    if route.cases.is_empty() {
        return case(route, found);
    }
    for (index, (Case { when, .. }, overlaid)) in route.cases.iter().zip(route.by_case()).enumerate() {
        found.enter_case(index);
        found.require(
            when.values().all(|values| !values.is_empty()),
            "when",
            "expected a value or a list for each path",
        );
        found.require(
            !when.is_empty() || index + 1 == route.cases.len(),
            "when",
            "a case with no `when` takes every record, so those after it get none; move it to the end",
        );
        case(overlaid, found);
    }
}

fn case(route: &Route, found: &mut Findings) {
    item_value(route, found);
    calls(route, found);
    accumulator(route, found);
}

fn item_value(route: &Route, found: &mut Findings) {
    match &route.item_value {
        Some(ItemValue::Path(path)) => {
            found.require(path.root == Root::Value, "item_value", "expected a path that starts at `value`");
        }
        Some(ItemValue::Fields(fields)) => {
            found.require(
                !fields.is_empty(),
                "item_value",
                "expected at least one field, as in `{id: value.id}`",
            );
        }
        None => {}
    }
}

fn calls(route: &Route, found: &mut Findings) {
    let (workflow, signal) = (&route.workflow, &route.signal);
    for (key, text) in [
        ("workflow/type", &workflow.r#type),
        ("workflow/task_queue", &workflow.task_queue),
        ("signal/name", &signal.name),
    ] {
        found.require(!text.trim().is_empty(), key, "expected a name");
    }
    found.require(
        !workflow.id.pieces.is_empty(),
        "workflow/id",
        "expected a template such as accumulator-{group}",
    );
    found.require(workflow.shards >= 1, "workflow/shards", "expected at least 1");
    let shards_used = workflow.shards <= 1 || workflow.id.uses(Variable::Shard);
    found.require(shards_used, "workflow/shards", "needs {shard} in `workflow.id`");
    let flush_reaches_group = workflow.shards <= 1 || route.tombstones != Tombstones::Flush;
    found.require(
        flush_reaches_group,
        "tombstones",
        "`flush` cannot be used with `workflow.shards`: a tombstone goes to one workflow",
    );
    found.require(
        (0.001..=10_000.0).contains(&signal.rate),
        "signal/rate",
        "expected signals a second, from 0.001 to 10000",
    );
    found.require(signal.max_in_flight >= 1, "signal/max_in_flight", "expected at least 1");
    found.require(signal.max_bytes.0 >= 1, "signal/max_bytes", "expected at least 1 byte");
    // The accumulator must reach its own point of rollover before the guard holds its lane.
    let (least_bytes, least_events) = if route.uses_accumulator() { (6 * MIB, 5_000) } else { (KIB, 10) };
    found.size("guard/max_bytes", route.guard.max_bytes, least_bytes, 40 * MIB);
    let events_fit = (least_events..=45_000).contains(&route.guard.max_events);
    found.require(events_fit, "guard/max_events", format!("expected {least_events} to 45000"));
}

fn accumulator(route: &Route, found: &mut Findings) {
    found.require(
        route.accumulator.clock == Clock::Arrival || route.signal.format == SignalFormat::Batch,
        "accumulator/clock",
        "`log` needs `signal.format: batch`: only such a signal can say that its window closes",
    );
    if !route.uses_accumulator() {
        return;
    }
    let own_type = "is for your own `workflow.type`";
    found.require(route.workflow.args.is_none(), "workflow/args", own_type);
    found.require(route.signal.format != SignalFormat::Item, "signal/format", format!("`item` {own_type}"));
    found.require(
        route.signal.name == Signal::default().name,
        "signal/name",
        format!("another name {own_type}"),
    );
    let settings = &route.accumulator;
    let activity = settings.activity.as_ref();
    let spans = [
        ("accumulator/inactivity", Some(settings.inactivity)),
        ("accumulator/max_wait", Some(settings.max_wait)),
        ("accumulator/activity/timeout", activity.map(|activity| activity.timeout)),
        (
            "accumulator/activity/retry/initial_interval",
            activity.map(|activity| activity.retry.initial_interval),
        ),
    ];
    for (key, span) in spans {
        found.require(span.is_none_or(|span| span.as_millis() > 0), key, "expected at least 1ms");
    }
    found.require(settings.max_items >= 1, "accumulator/max_items", "expected at least 1");
    found.require(settings.max_bytes.0 >= 1, "accumulator/max_bytes", "expected at least 1 byte");
    found.require(
        settings.dedup_keys <= MAX_DEDUP_KEYS,
        "accumulator/dedup_keys",
        format!("expected at most {MAX_DEDUP_KEYS}"),
    );
    if let Some(Activity { name, retry, .. }) = activity {
        found.require(!name.trim().is_empty(), "accumulator/activity/name", "expected a name");
        found.require(
            (1.0..=100.0).contains(&retry.backoff),
            "accumulator/activity/retry/backoff",
            "expected 1 to 100",
        );
        let ordered = retry.max_interval >= retry.initial_interval;
        found.require(
            ordered,
            "accumulator/activity/retry/max_interval",
            "expected at least `initial_interval`",
        );
    }
}
