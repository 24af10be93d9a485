//! A route on which an order is created, paid and shipped, and the judge of what its workflows saw.

use std::collections::BTreeSet;

use crate::support::checker::check_rate;
use crate::support::*;

pub fn route(scene: Scene, wait: &str) -> Scene {
    scene.route(json!({
        "group_key": "value.order",
        "item_key": null,
        "item_value": {"order": "value.order", "type": "value.type"},
        "workflow": {"type": "Order", "task_queue": "python", "id": "order-{group}"},
        "missing_workflow": {"wait": wait},
        "cases": [
            {"when": {"value.type": "created"}, "delivery": "start"},
            {"when": {"value.type": ["paid", "shipped"]}, "delivery": "signal", "signal": {"name": "advance", "format": "item"}},
        ],
    }))
}

pub fn event(order: impl ToString, kind: &str) -> Outgoing {
    let order = order.to_string();
    Outgoing::of(json!({"order": order, "type": kind, "card": "4111"}).to_string()).keyed(order)
}

pub fn seen(order: impl ToString, kinds: &[&str]) -> Value {
    kinds.iter().map(|kind| json!({"order": order.to_string(), "type": kind})).collect()
}

/// The runs, once `count` are listed and all have closed.
pub fn closed_runs(scene: &Scene, count: usize) -> Vec<Run> {
    wait_until(&format!("{count} runs have closed"), || {
        let runs = scene.temporal.list();
        runs.len() >= count && runs.iter().all(|run| run.close_time.is_some())
    });
    scene.temporal.runs()
}

/// Each of the first `count` orders ran once and saw its events once, in order, and only `unknown` have dead letters.
pub fn check(scene: &Scene, count: usize, unknown: &[String]) {
    scene.wait_for_commit();
    let runs = closed_runs(scene, count);
    let orders: BTreeSet<_> = runs.iter().map(|run| run.workflow_id.trim_start_matches("order-")).collect();
    assert_eq!((runs.len(), orders.len()), (count, count));
    for run in &runs {
        let order = run.workflow_id.trim_start_matches("order-");
        assert_eq!(run.result(), Some(seen(order, &["created", "paid", "shipped"])), "{}", run.workflow_id);
        check_rate(&run.workflow_id, run.signals().map(|(time, _)| time).collect());
    }
    let letters = scene.dead_letters().until_end();
    assert!(letters.iter().all(|letter| letter.header("weir.dead_letter.cause") == "no_workflow"));
    // A crash can write one twice.
    let refused: BTreeSet<_> = letters.iter().map(|letter| letter.text().as_bytes().to_vec()).collect();
    assert_eq!(refused, unknown.iter().filter_map(|order| event(order, "paid").value).collect());
}
