//! How a route reaches its workflows.

use super::findings::Violations;
use super::{accumulator, payload, placeholders};
use crate::config::*;

/// A setting that only some deliveries use.
struct Special {
    key: &'static str,
    differs: fn(&Route, &Route) -> bool,
    is_default: fn(&Route) -> bool,
    is_for: fn(Delivery) -> bool,
    refusal: &'static str,
}

const SPECIALS: &[Special] = &[
    Special {
        key: "workflow/reuse",
        differs: |one, other| one.workflow.reuse != other.workflow.reuse,
        is_default: |route| route.workflow.reuse == Reuse::Reject,
        is_for: Delivery::runs_each_record,
        refusal: "is for `delivery: start`; set that, or leave this out",
    },
    Special {
        key: "workflow/when_open",
        differs: |one, other| one.workflow.when_open != other.workflow.when_open,
        is_default: |route| route.workflow.when_open == WhenOpen::Skip,
        is_for: Delivery::runs_each_record,
        refusal: "is for `delivery: start`; set that, or leave this out",
    },
    Special {
        key: "max_running",
        differs: |_, _| false,
        is_default: |route| route.max_running.is_none(),
        is_for: Delivery::runs_each_record,
        refusal: "counts the workflows of `delivery: start`; set that, or leave this out",
    },
    Special {
        key: "missing_workflow",
        differs: |one, other| one.missing_workflow != other.missing_workflow,
        is_default: |route| route.missing_workflow == MissingWorkflow::default(),
        is_for: |delivery| !delivery.starts_executions(),
        refusal: "is for a delivery that needs an open workflow, such as `delivery: signal`; set that, or leave this out",
    },
    Special {
        key: "workflow/args",
        differs: |one, other| one.workflow.args != other.workflow.args,
        is_default: |route| route.workflow.args.is_none(),
        is_for: Delivery::starts_workflows,
        refusal: "is of no use to a delivery that starts no workflow; shape a signal, an update or an activity's argument with `item_value`",
    },
    Special {
        key: "workflow/start_at",
        differs: |one, other| one.workflow.start_at != other.workflow.start_at,
        is_default: |route| route.workflow.start_at.is_none(),
        is_for: |delivery| delivery.starts_workflows() && !delivery.sends_updates(),
        refusal: "is for `delivery: start` and `signal_with_start`: Temporal cannot delay a signal or an update",
    },
    Special {
        key: "update",
        differs: |one, other| one.update != other.update,
        is_default: |route| route.update.is_none(),
        is_for: Delivery::sends_updates,
        refusal: "is for `delivery: update` and `update_with_start`; set one, or leave this out",
    },
    Special {
        key: "reply_topic",
        differs: |_, _| false,
        is_default: |route| route.reply_topic.is_none(),
        is_for: Delivery::sends_updates,
        refusal: "takes the outcomes of updates; for those of workflows, use a mirror with `copy: outcomes`",
    },
    Special {
        key: "accumulator/activity",
        differs: |_, _| false,
        is_default: |route| route.accumulator.activity.is_none(),
        is_for: |delivery| delivery.can_feed_accumulator() || delivery.starts_activities(),
        refusal: "would never run: only `delivery: signal_with_start` starts an accumulator, and `delivery: activity` the activity alone; leave one of them out",
    },
    Special {
        key: "workflow",
        differs: |one, other| of_workflows_alone(&one.workflow) != of_workflows_alone(&other.workflow),
        is_default: |route| of_workflows_alone(&route.workflow) == of_workflows_alone(&Workflow::default()),
        is_for: |delivery| !delivery.starts_activities(),
        refusal: "`delivery: activity` starts no workflow, so it has no use for `type`, `memo`, `retry` or a timeout here; set those of `accumulator.activity`",
    },
];

fn of_workflows_alone(workflow: &Workflow) -> impl PartialEq + use<> {
    let Workflow { r#type, memo, retry, execution_timeout, run_timeout, task_timeout, .. } = workflow.clone();
    (r#type, memo, retry, [execution_timeout, run_timeout, task_timeout])
}

pub fn check(route: &Route, found: &mut Violations) {
    for Special { key, is_default, is_for, refusal, .. } in SPECIALS {
        let is_used = route.by_case().iter().any(|case| is_for(case.delivery));
        found.require(is_default(route) || is_used, key, *refusal);
    }
    if route.cases.is_empty() {
        return case(route, &Conditions::default(), found);
    }
    for (index, (Case { when, .. }, overlaid)) in route.cases.iter().zip(route.by_case()).enumerate() {
        found.enter_case(index);
        let leaves_records = !when.is_empty() || index + 1 == route.cases.len();
        let why = "a case with no `when` takes every record, so those after it get none; move it to the end";
        found.require(leaves_records, "when", why);
        for Special { key, differs, is_for, refusal, .. } in SPECIALS {
            found.require(!differs(route, overlaid) || is_for(overlaid.delivery), key, *refusal);
        }
        case(overlaid, when, found);
    }
}

fn case(route: &Route, when: &Conditions, found: &mut Violations) {
    item_value(route, found);
    calls(route, found);
    split(route, found);
    start_options(&route.workflow, found);
    if route.delivery.runs_each_record() {
        start(route, found);
    } else if route.delivery.starts_workflows() {
        with_start(&route.workflow, found);
    }
    if route.delivery.sends_updates() {
        update(route, found);
    }
    let has_activity = !route.delivery.starts_activities() || route.accumulator.activity.is_some();
    found.require(has_activity, "delivery", "`activity` needs `accumulator.activity`, as in `accumulator: {activity: {name: charge, task_queue: billing}}`");
    let why = "`flush` is a signal, and this delivery sends none; choose `skip`, `deliver` or `dead_letter`";
    let flushes = route.tombstones == Tombstones::Flush && takes_tombstones(when);
    found.require(!flushes || route.delivery.sends_signals() || route.sends_batches(), "tombstones", why);
    payload::check(route, found);
    placeholders::check(route, when, found);
    accumulator::check(route, found);
}

/// Whether it is known to: an expression may take them or not.
pub fn takes_tombstones(when: &Conditions) -> bool {
    when.expression.is_none() && when.values.keys().all(|path| !path.is_of_value())
}

fn start(route: &Route, found: &mut Violations) {
    let workflow = &route.workflow;
    let why = "`start` needs a `workflow.type` of your own: the accumulator takes its items as signals";
    found.require(!workflow.is_accumulator(), "delivery", why);
    let agrees = workflow.reuse == workflow.effective_reuse() || !found.is_set("workflow/reuse");
    let why = "`when_open: queue` and `replace` run every record, however the last run ended; leave this out";
    found.require(agrees, "workflow/reuse", why);
    let varying = [Variable::Group, Variable::Item, Variable::Offset, Variable::Date, Variable::Hour];
    let ids_differ = workflow.effective_reuse() != Reuse::Reject
        || varying.into_iter().any(|variable| workflow.id.uses(variable));
    let why = "nearly every record would be a duplicate; put {group}, {item} or {partition}-{offset}-{timestamp} in it";
    found.require(ids_differ, "workflow/id", why);
}

fn update(route: &Route, found: &mut Violations) {
    let has_name =
        route.update_name().is_some_and(|name| name.fixed().is_none_or(|text| !text.trim().is_empty()));
    found.require(has_name, "update/name", "expected the update's name, as in `update: {name: approve}`");
    let why =
        "`update_with_start` needs a `workflow.type` of your own: the accumulator takes its items as signals";
    found.require(!route.delivery.starts_workflows() || !route.workflow.is_accumulator(), "delivery", why);
}

fn with_start(workflow: &Workflow, found: &mut Violations) {
    let why = "is for `delivery: start`: a retried run would lack its signals and updates; retry the workflow's activities";
    found.require(workflow.retry.is_none(), "workflow/retry", why);
}

fn start_options(workflow: &Workflow, found: &mut Violations) {
    let Workflow { execution_timeout, run_timeout, task_timeout, retry, priority, .. } = workflow;
    for (key, timeout) in [("execution", execution_timeout), ("run", run_timeout), ("task", task_timeout)] {
        let is_long_enough = timeout.is_none_or(|span| span >= Span::seconds(1));
        found.require(is_long_enough, &format!("workflow/{key}_timeout"), "expected at least 1s");
    }
    if let Some(retry) = retry {
        found.retry("workflow/retry", retry);
    }
    if let Some(Priority { key, fairness_weight, .. }) = priority {
        found.require(*key != Some(0), "workflow/priority/key", "expected at least 1");
        let is_weight = fairness_weight.is_none_or(|weight| (0.001..=1000.0).contains(&weight));
        found.require(is_weight, "workflow/priority/fairness_weight", "expected 0.001 to 1000");
    }
}

fn item_value(route: &Route, found: &mut Violations) {
    route
        .item_value
        .iter()
        .flat_map(ItemValue::paths)
        .for_each(|path| found.has_root("item_value", path, route));
    match &route.item_value {
        Some(ItemValue::Path(path)) => {
            let why = "expected a path that starts at `value` or `let`";
            found.require(matches!(path.root, Root::Value | Root::Let), "item_value", why);
        }
        Some(ItemValue::Fields(fields)) => {
            let why = "expected at least one field, as in `{id: value.id}`";
            found.require(!fields.is_empty(), "item_value", why);
        }
        None => {}
    }
}

fn split(route: &Route, found: &mut Violations) {
    let Some(path) = &route.split else { return };
    found.require(path.root == Root::Value, "split", "expected a path that starts at `value`");
    found.require(route.format.has_fields(), "split", "text and bytes have no arrays");
    let is_of_event = |KeySpec(recipes): &KeySpec| {
        let looks_at_value = |piece: &Piece<KeyPath>| matches!(piece, Piece::Hole(path) if matches!(path.root, Root::Value | Root::Let));
        recipes.iter().all(|recipe| recipe.0.iter().any(looks_at_value))
    };
    let all_but_one = "or all of a record's events but one would be duplicates";
    let why = format!("with `split` it needs a path into `value`, {all_but_one}");
    found.require(route.item_key.as_ref().is_none_or(is_of_event), "item_key", why);
    if route.delivery.runs_each_record() {
        let id = &route.workflow.id;
        let ids_differ =
            id.uses(Variable::Item) || (id.uses(Variable::Group) && is_of_event(&route.group_key));
        let why = format!("with `split` it needs {{item}}, or a {{group}} from `value`, {all_but_one}");
        found.require(ids_differ, "workflow/id", why);
    } else if route.delivery.sends_signals() {
        let why = "with `split`, a record's events for one workflow travel in one signal; choose `batch` or `stream`";
        found.require(route.signal.format != SignalFormat::Item, "signal/format", why);
    }
    found.require(
        route.delivery.starts_executions() || route.missing_workflow.then == GiveUp::Skip,
        "missing_workflow/then",
        "with `split` it must be `skip`: a dead letter is a whole record, and would hold events that were delivered",
    );
}

fn calls(route: &Route, found: &mut Violations) {
    let (workflow, signal) = (&route.workflow, &route.signal);
    for (key, name) in [
        ("workflow/type", &workflow.r#type),
        ("workflow/task_queue", &workflow.task_queue),
        ("signal/name", &signal.name),
    ] {
        found.require(name.fixed().is_none_or(|text| !text.trim().is_empty()), key, "expected a name");
    }
    let why = "expected a template such as accumulator-{group}";
    found.require(!workflow.id.pieces.is_empty(), "workflow/id", why);
    found.require(workflow.shards >= 1, "workflow/shards", "expected at least 1");
    let shards_used = workflow.shards <= 1 || workflow.id.uses(Variable::Shard);
    found.require(shards_used, "workflow/shards", "needs {shard} in `workflow.id`");
    let flush_reaches_group = workflow.shards <= 1 || route.tombstones != Tombstones::Flush;
    let why = "`flush` cannot be used with `workflow.shards`: a tombstone goes to one workflow";
    found.require(flush_reaches_group, "tombstones", why);
    let rate_fits = (0.001..=10_000.0).contains(&signal.rate);
    found.require(rate_fits, "signal/rate", "expected signals a second, from 0.001 to 10000");
    found.require(route.max_calls_per_second != Some(0), "max_calls_per_second", "expected at least 1");
    found.require(
        (1000..=10_000_000).contains(&route.resends.keys),
        "resends/keys",
        "expected 1000 to 10000000",
    );
    let cap_fits = route.max_running.is_none_or(|most| (1..=1_000_000).contains(&most));
    found.require(cap_fits, "max_running", "expected 1 to 1000000");
    found.require(signal.max_in_flight >= 1, "signal/max_in_flight", "expected at least 1");
    found.require(signal.max_bytes.0 >= 1, "signal/max_bytes", "expected at least 1 byte");
    // The accumulator must reach its own point of continue-as-new before the guard holds its lane.
    let (least_bytes, least_events) = if route.uses_accumulator() { (6 * MIB, 5_000) } else { (KIB, 10) };
    found.size("guard/max_bytes", route.guard.max_bytes, least_bytes, 40 * MIB);
    let events_fit = (least_events..=45_000).contains(&route.guard.max_events);
    found.require(events_fit, "guard/max_events", format!("expected {least_events} to 45000"));
}
