//! How the mirror finds runs, where the visibility store lists them late.

use temporalio_common::protos::temporal::api::enums::v1::WorkflowExecutionStatus::*;

use super::copying::{numbers, publishers, start};
use crate::support::checker::*;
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

#[test]
fn an_accumulator_that_is_listed_out_of_turn_is_still_copied_before_its_ids_next() {
    let (scene, _gateway) = with_late_lists(Scene::new(1));
    let (_others, _mirror) = (scene.run("bridge,worker").ready(), scene.run("mirror").ready());
    scene.file("unlisted", "");
    scene.produce(scene.events_of(["first".into()]));
    scene.items(1);
    // The mirror reads hints by now, or does with the next of the worker's beats.
    let beats = || scene.kafka.ends(&format!("weir.{}.hints", scene.name), "read_committed")[0];
    let before = beats();
    wait_until("hints flow", || beats() >= before + 4);
    scene.file("unlisted", "all");
    scene.send(1, 1);
    scene.temporal.wait_for_status("accumulator-g0", Completed);
    scene.file("unlisted", scene.temporal.describe("accumulator-g0").unwrap().execution.unwrap().run_id);
    scene.send(1, 1);
    wait_until("all three runs are in the store", || scene.temporal.list().len() == 3);
    let_scans_pass(&scene, 8);
    scene.file("unlisted", "");
    check(&scene);
}

#[test]
fn a_reused_id_waits_for_its_earlier_run_however_late_that_is_listed_and_across_a_restart() {
    let (scene, _gateway) = with_late_lists(Scene::new(1));
    let (_others, mirror) = (scene.run("bridge,worker").ready(), scene.run("mirror").ready());
    scene.send(1, 1);
    scene.temporal.wait_for_status("accumulator-g0", Completed);
    let began = std::time::Instant::now();
    scene.file("unlisted", scene.temporal.describe("accumulator-g0").unwrap().execution.unwrap().run_id);
    scene.send(1, 1);
    let_last(began, 70);
    let log = mirror.log();
    mirror.stop();
    let _mirror = scene.run("mirror").ready();
    let_scans_pass(&scene, 8);
    scene.file("unlisted", "");
    check(&scene);
    assert_has(&log, &["the visibility store has yet to list"]);
}
