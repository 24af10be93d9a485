//! How the mirror finds runs, where the visibility store lists them late.

use temporalio_common::protos::temporal::api::enums::v1::WorkflowExecutionStatus::*;

use crate::mirror::{numbers, publishers, start};
use crate::support::*;

/// Lists leave out what the scene's file `unlisted` names: at first, all.
fn with_late_lists(scene: Scene) -> (Scene, Process) {
    let file = scene.file("unlisted", "all");
    scene.behind_gateway(&format!("--unlisted={}", file.display()))
}

fn let_scans_pass(scene: &Scene, count: u64) {
    let scans = || scene.temporal.calls(Some("ListWorkflowExecutions"));
    let before = scans();
    wait_until("the mirror has looked again and again", || scans() >= before + count);
}

#[test]
fn a_reused_id_keeps_its_order_when_the_visibility_store_catches_up() {
    let (scene, _gateway) = with_late_lists(publishers());
    let (_worker, _mirror) = (scene.python_worker(), scene.run("mirror").ready());
    let_scans_pass(&scene, 3);
    start(&scene, "w", json!({"events": 2}));
    scene.temporal.wait_for_status("w", Completed);
    let_scans_pass(&scene, 16);
    start(&scene, "w", json!({"events": 2, "published": 2}));
    wait_until("both runs are in the store", || scene.temporal.list().len() == 2);
    scene.file("unlisted", "");
    assert_eq!(numbers(scene.output().until_count(4), "w"), [0, 1, 2, 3]);
}
