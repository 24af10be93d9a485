//! Routes and mirrors with namespaces of their own.

use super::changes::{end_windows, on_log_clock, produce_steps};
use crate::support::checker::*;
use crate::support::*;

#[test]
fn a_route_and_a_mirror_need_only_their_own_namespace_and_a_misspelt_one_can_be_mended() {
    let scene = Scene::new(1);
    let own = json!({"namespace": scene.name});
    let scene = scene.with(json!({"temporal": {"namespace": "absent"}})).route(own.clone()).mirror(own);
    scene.send(2, 10);
    let misspelt = scene.run_changed(&json!({"namespace": "misspelt"}), "bridge");
    misspelt.wait_for_metric("held_lanes", "namespace_missing", 1);
    misspelt.stop();
    let weir = scene.run_all();
    check(&scene);
    assert_has(&scene.cli(&["check"]).ok(), &[&format!("has the namespace {}", scene.name)]);
    assert_has(&scene.cli(&["status", "g0"]).ok(), &["accumulator-g0"]);
    assert_has(&weir.get("/metrics").1, &[&format!("task_queue=\"{}/weir\"", scene.name)]);
}

#[test]
fn a_new_namespace_after_crashes_takes_each_record_once_and_leaves_no_window_open() {
    let scene = on_log_clock(Scene::new(1))
        .with(json!({"worker": {"namespaces": ["later"]}}))
        .route(json!({"signal": {"max_bytes": 600}}));
    let (later, patch) = (scene.temporal.server.namespace("later"), json!({"namespace": "later"}));
    later.register();
    let (_worker, first) = (scene.run("worker"), scene.run("bridge"));
    produce_steps(&scene, 0..10);
    first.wait_for_delivered(60);
    first.kill();
    let second = scene.run_changed(&patch, "bridge");
    wait_until("the earlier rules' stretch has its end", || {
        scene.kafka.commit_note(&scene.group(), &scene.name)["earlier"][0][2] == 100
    });
    produce_steps(&scene, 10..20);
    wait_until("the later namespace has a long window", || later.describe("accumulator-steady").is_some());
    second.kill();
    let _third = scene.run_changed(&patch, "bridge");
    end_windows(&scene, 20);
    scene.wait_for_commit();
    let ids = wait_for("every event is in a history", || {
        let runs = [scene.temporal.runs(), later.runs()];
        let signals = runs.iter().flatten().flat_map(|run| run.arguments("add-items"));
        let items = signals.flat_map(|json| {
            serde_json::from_slice::<Value>(json).unwrap()["items"].as_array().unwrap().clone()
        });
        let mut ids: Vec<_> = items.map(|item| item["value"]["id"].as_u64().unwrap()).collect();
        ids.sort();
        Some(ids).filter(|ids| ids.len() >= 200)
    });
    assert_eq!(ids, Vec::from_iter(0..200));
    scene.temporal.wait_until_all_closed();
    later.wait_until_all_closed();
}
