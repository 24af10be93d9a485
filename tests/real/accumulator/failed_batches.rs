//! A batch that its activity gives up becomes dead letters, which can be replayed.

use std::path::PathBuf;

use temporalio_common::protos::temporal::api::enums::v1::WorkflowExecutionStatus::Completed;

use super::options::record;
use crate::support::*;

/// The activity refuses the group g0 for as long as the file exists. An entity remembers the keys of a failed batch.
fn refusing() -> (Scene, PathBuf, Process) {
    let retry = json!({"max_attempts": 2, "initial_interval": "100ms"});
    let activity = json!({"name": "refuse_g0_for_now", "task_queue": "python", "retry": retry});
    let mut scene = Scene::new(1).route(json!({"accumulator": {"lifetime": "entity", "activity": activity}}));
    let refusal = scene.file("refusal", "");
    scene.environment.push(("REFUSAL", refusal.display().to_string()));
    let worker = scene.python_worker();
    (scene, refusal, worker)
}

/// Once there are `count`.
fn handed_on(worker: &Process, count: usize) -> Vec<Value> {
    let items = || -> Vec<Value> {
        json_lines(&worker.stdout())
            .iter()
            .flat_map(|batch| batch["items"].as_array().unwrap().clone())
            .collect()
    };
    let mut items =
        wait_for(&format!("{count} items are handed on"), || Some(items()).filter(|it| it.len() >= count));
    items.sort_by_key(|item| item["value"]["id"].as_u64());
    items
}

#[test]
fn each_record_of_a_failed_batch_is_a_dead_letter_and_a_replay_hands_it_on() {
    let (scene, refusal, worker) = refusing();
    let events: Vec<_> = scene
        .events(2, 6)
        .into_iter()
        .map(|it| Outgoing { headers: vec![("h", b"v".into())], ..it })
        .collect();
    scene.produce(events.clone());
    let (_bridge, weir) = (scene.run("bridge"), scene.run("worker"));
    weir.wait_for_metric("dead_letters_total", "activity_failed", 3);
    for (letter, event) in scene.dead_letters().until_end().iter().zip(events.iter().step_by(2)) {
        assert_eq!((&letter.key, &letter.value, letter.header("h")), (&event.key, &event.value, "v"));
        assert_eq!(letter.header("weir.dead_letter.cause"), "activity_failed");
        assert_has(letter.header("__connect.errors.exception.message"), &["card declined"]);
    }
    assert_has(&scene.cli(&["dlq", "replay"]).ok(), &["3 delivered"]);
    weir.wait_for_metric("dead_letters_total", "activity_failed", 6);

    // A worker that replays the history writes none again.
    wait_until("both tasks are recorded", || {
        scene.temporal.query("accumulator-g0", "status", &[])["handed_on"] == 6
    });
    assert_eq!(scene.audit(), json!({"delivered": 3, "dead_letter": 3}));
    weir.kill();
    let _weir = scene.run("worker");
    std::fs::remove_file(refusal).unwrap();
    assert_has(&scene.cli(&["dlq", "replay"]).ok(), &["3 delivered"]);
    let keys: Vec<_> = handed_on(&worker, 6).iter().map(|item| item["key"].clone()).collect();
    assert_eq!(keys, ["0", "1", "2", "3", "4", "5"]);
    assert_eq!(scene.dead_letters().until_end().len(), 6);
    scene.temporal.signal("accumulator-g0", "close", &[]);
    scene.temporal.wait_for_status("accumulator-g0", Completed);
    assert_eq!(scene.audit(), json!({"delivered": 6}));
    record(
        "redelivery",
        scene.temporal.runs().iter().find(|run| run.workflow_id == "accumulator-g0").unwrap(),
    );
}

#[test]
fn a_replay_of_a_split_record_sends_only_the_events_that_failed() {
    let (scene, refusal, worker) = refusing();
    let scene = scene.route(json!({"split": "value", "item_key": null}));
    let events =
        ["g0", "g1", "g0"].into_iter().enumerate().map(|(id, group)| json!({"group": group, "id": id}));
    scene.produce([Outgoing::of(Value::from_iter(events).to_string())]);
    let weir = scene.run("bridge,worker");
    weir.wait_for_metric("dead_letters_total", "activity_failed", 1);
    std::fs::remove_file(refusal).unwrap();
    assert_has(&scene.cli(&["dlq", "replay"]).ok(), &["1 delivered"]);
    let items = handed_on(&worker, 3);
    let are_marked: Vec<_> = items.iter().map(|item| item["redelivered_from"].is_string()).collect();
    assert_eq!(are_marked, [true, false, true]);
    let stem = |item: &Value| item["key"].as_str().unwrap().rsplit_once('-').unwrap().0.to_owned();
    assert_eq!(stem(&items[0]), stem(&items[1]), "an item has another key than at first");
}

#[test]
fn a_worker_that_dies_before_it_can_write_them_loses_none() {
    let (mut scene, _refusal, _worker) = refusing();
    scene.send(1, 3);
    let (_bridge, usual) = (scene.run("bridge"), scene.config.clone());
    let away = Proxy::to(&scene.kafka.brokers);
    away.set(Mode::Away);
    scene = scene.with(json!({"kafka": {"brokers": away.address}}));
    let cut_off = scene.run("worker");
    cut_off.wait_for_log("cannot read the records of dead letters again");
    cut_off.kill();
    scene.config = usual;
    scene.run("worker").wait_for_metric("dead_letters_total", "activity_failed", 3);
    assert_eq!(scene.dead_letters().until_end().len(), 3);
}

#[test]
fn the_items_stand_in_for_a_record_that_kafka_no_longer_has() {
    let (scene, _refusal, _worker) = refusing();
    let scene = scene.route(json!({"split": "value"}));
    let events = json!([{"group": "g0", "id": 0}, {"group": "g0", "id": 1}]);
    scene.produce([Outgoing::of(events.to_string()).keyed("gone")]);
    let _bridge = scene.run("bridge");
    scene.wait_for_commit();
    scene.recreate_topic();
    scene.run("worker").wait_for_metric("dead_letters_total", "activity_failed", 1);
    let letter = scene.dead_letters().until_end().remove(0);
    assert_eq!((letter.json(), letter.key), (events, None));
}
