//! `delivery: cancel` and `terminate`.

use temporalio_common::protos::temporal::api::enums::v1::WorkflowExecutionStatus::*;

use super::jobs::*;
use crate::support::*;

fn start(scene: &Scene, id: &str) {
    scene.temporal.start("Job", "jobs", id, &[json!({"id": 0, "end": "wait"})]);
}

/// The second cancellation and the two skipped records leave nothing in any history.
#[test]
fn an_ending_that_is_read_again_spares_a_later_run() {
    let scene = route(Scene::new(1));
    let mut cases = scene.config["routes"][&scene.name]["cases"].clone();
    let skipping = json!({"when": {"value.group": "missing"}, "delivery": "terminate", "missing_workflow": {"wait": "0s", "then": "skip"}});
    cases.as_array_mut().unwrap().insert(0, skipping);
    let scene = scene.route(json!({"cases": cases}));
    let ids = ["terminated", "cancelled", "twice", "closed", "missing"];
    ids[..4].iter().for_each(|id| start(&scene, id));
    scene.temporal.cli("workflow terminate -w closed");
    let kinds = ["terminate", "cancel", "cancel", "terminate", "terminate"];
    scene.produce(
        ids.iter().zip(kinds).chain([(&"twice", "cancel")]).map(|(id, kind)| record(id, 0, kind, "")),
    );
    let bridge = scene.run("bridge");
    scene.wait_for_commit();
    bridge.wait_for_metric("records_skipped_total", "no_workflow", 1);
    assert_eq!(
        (bridge.metric("endings_total", ""), bridge.metric("records_skipped_total", "closed")),
        (4, 1)
    );
    // Only the test's own starts.
    scene.temporal.assert_actions(4);
    bridge.stop();
    let _worker = worker(&scene);
    for (id, status) in ids.into_iter().zip([Terminated, Canceled, Canceled]) {
        scene.temporal.wait_for_status(id, status);
    }
    ids.iter().for_each(|id| start(&scene, id));
    chains_where(&scene, 9, |_| true);
    read_again(&scene);
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("records_skipped_total", "", 6);
    assert_eq!(chains(&scene).iter().map(Chain::endings).collect::<Vec<_>>(), [1, 1, 1, 0, 0, 0, 0, 0, 0]);
}

/// These lie among the offsets that the last owner had reserved.
#[test]
fn an_ending_that_was_never_sent_is_sent_after_a_crash() {
    let scene = route(Scene::new(1));
    scene.produce([record("own", 0, "replace", "wait"), record("late", 0, "terminate", "")]);
    start(&scene, "again");
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("missing_workflows", "", 1);
    bridge.wait_for_metric("starts_total", "", 1);
    bridge.kill();
    scene.temporal.cli("workflow terminate -w again");
    ["again", "late"].iter().for_each(|id| start(&scene, id));
    scene.produce([
        record("again", 0, "terminate", ""),
        record("own", 1, "replace", "wait"),
        record("own", 0, "terminate", ""),
    ]);
    scene.produce([record("noted", 0, "note", ""), record("noted", 0, "terminate", "")]);
    start(&scene, "noted");
    scene.temporal.cli("workflow terminate -w noted");
    start(&scene, "noted");
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("endings_total", "", 4);
    ["again", "late", "own", "noted"].iter().for_each(|id| scene.temporal.wait_for_status(id, Terminated));
}
