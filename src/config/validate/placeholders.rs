//! Where a placeholder may stand.

use super::delivery::takes_tombstones;
use super::findings::Violations;
use crate::config::*;
use crate::wire::POSITIONS_HEADER;

/// For one case.
pub fn check(route: &Route, when: &Conditions, found: &mut Violations) {
    let id = &route.workflow.id;
    for path in id.paths() {
        let why = format!(
            "`{{{path}}}` cannot stand in an ID; make it the `group_key` or `item_key`, and write {{group}} or {{item}}"
        );
        found.require(false, "workflow/id", why);
    }
    for (variable, name) in Variable::OF_ONE_RECORD {
        let why = format!("{name} needs `delivery: start`: a signal can hold many records; use {{group}}");
        found.require(
            route.delivery.runs_each_record() || route.has_activity_for_each_record() || !id.uses(variable),
            "workflow/id",
            why,
        );
    }
    for (key, path) in route.record_paths() {
        found.has_fields(key, path, route);
    }
    let is_free = |name: &String| !name.trim().is_empty() && name != POSITIONS_HEADER;
    let why = format!("expected names other than `{POSITIONS_HEADER}`, which is weir's own");
    found.require(route.workflow.headers.keys().all(is_free), "workflow/headers", why);
    found.no_placeholder("workflow/headers", route.workflow.headers.keys());
    let flushes = route.tombstones == Tombstones::Flush && takes_tombstones(when);
    for (key, path) in
        route.text_paths().filter(|(key, path)| path.is_of_value() && *key != "workflow/headers")
    {
        let why = format!(
            "a tombstone has no {path}, so `tombstones: flush` could not fill this; use the key or a header"
        );
        found.require(!flushes, key, why);
    }
}

/// Names that are used as they are written.
pub fn refuse_in_plain_names(config: &Config, found: &mut Violations) {
    found.enter(&[]);
    found.no_placeholder("worker/task_queues", config.worker.task_queues.iter());
    namespaces("worker/namespaces", config.worker.namespaces.iter(), found);
    for (name, route) in &config.routes {
        found.enter(&["routes", name]);
        namespaces("namespace", route.namespace.iter(), found);
        found.no_placeholder("signal/stream_topic", &route.signal.stream_topic);
        let activity = route.accumulator.activity.iter().map(|it| &it.name);
        found.no_placeholder("accumulator/activity/name", activity);
        let chooses_queue =
            |case: &Route| case.uses_accumulator() && case.workflow.task_queue.fixed().is_none();
        found.require(
            !route.by_case().iter().any(chooses_queue) || !config.worker.task_queues.is_empty(),
            "workflow/task_queue",
            "weir's worker must know which task queues to poll; list them in `worker.task_queues`, or put the placeholder in `accumulator.activity.task_queue`",
        );
    }
    for (name, mirror) in &config.mirrors {
        found.enter(&["mirrors", name]);
        namespaces("namespace", mirror.namespace.iter(), found);
        found.no_placeholder("ack_signal", &mirror.ack_signal);
    }
}

fn namespaces<'a>(key: &str, names: impl Iterator<Item = &'a String>, found: &mut Violations) {
    for name in names {
        found.no_placeholder(key, [name]);
        found.require(!name.trim().is_empty() && !name.contains(char::is_control), key, "expected a name");
    }
}
