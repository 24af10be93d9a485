//! Temporal's limits and the signal rate, where a hand-written consumer breaks them.

use temporalio_common::protos::temporal::api::enums::v1::WorkflowExecutionStatus::ContinuedAsNew;

use crate::support::checker::*;
use crate::support::*;

#[test]
fn with_no_worker_64_mb_for_one_group_wait_in_kafka() {
    let scene = Scene::new(2)
        .padded(64_000)
        .with(json!({"buffer": "8MiB"}))
        .route(json!({"signal": {"max_bytes": "1MiB"}}));
    let on = |partition, events: Vec<Outgoing>| {
        events.into_iter().map(move |event| Outgoing { partition: Some(partition), ..event })
    };
    scene.produce(on(0, scene.events(1, 1000)));
    // The second bridge knows nothing of what the first one sent.
    for _ in 0..2 {
        let bridge = scene.run("bridge");
        bridge.wait_for_metric("held_lanes", "history", 1);
        bridge.wait_for_log("is its worker running?");
        assert!(bridge.metric("buffer_bytes", "") < 10 << 20);
        bridge.stop();
    }
    let size = scene.temporal.describe("accumulator-g0").unwrap().history_size_bytes;
    assert!((8 << 20..12 << 20).contains(&size), "the history has {size} bytes");
    assert!(scene.committed() < 200);
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("held_lanes", "history", 1);
    scene.produce(on(1, scene.events_of(["other".to_owned()])));
    wait_for("the held lane lets another pass", || scene.temporal.describe("accumulator-other"));
    let _others = scene.run("worker,mirror");
    check(&scene);
}

#[test]
fn the_guard_holds_for_a_users_own_workflow_across_replicas() {
    let workflow = json!({"type": "Taker", "task_queue": "python", "args": ["{group}", 2]});
    let scene = Scene::new(2)
        .spread()
        .route(json!({"workflow": workflow, "guard": {"max_events": 20}, "signal": {"max_bytes": "1KiB"}}));
    let bridges = [scene.run("bridge"), scene.run("bridge")];
    wait_until("each replica has a partition", || {
        bridges.iter().all(|bridge| bridge.metric("partitions", "") == 1)
    });
    scene.send(1, 300);
    bridges.iter().for_each(|bridge| bridge.wait_for_metric("held_lanes", "history", 1));
    let length = scene.temporal.describe("accumulator-g0").unwrap().history_length;
    assert!((20..26).contains(&length), "the history has {length} events");
    let _worker = scene.python_worker();
    check_histories(&scene);
}

#[test]
fn one_window_of_8_mb_rolls_over_and_loses_nothing() {
    let accumulator = json!({"inactivity": "1h", "max_bytes": "100MiB", "max_items": 1_000_000});
    let scene = Scene::new(1).padded(2000).route(json!({"accumulator": accumulator}));
    scene.send(1, 4000);
    let _weir = scene.run_all();
    scene.wait_for_commit();
    scene.temporal.signal("accumulator-g0", "flush", &[]);
    let runs = check(&scene);
    assert!(runs.iter().any(|run| run.info.status() == ContinuedAsNew));
}

#[test]
fn three_replicas_share_one_groups_rate() {
    let scene = Scene::new(4).spread();
    let _others = scene.run("worker,mirror");
    let bridges = [(); 3].map(|()| scene.run("bridge"));
    wait_until("each replica has a partition", || {
        bridges.iter().all(|bridge| bridge.metric("partitions", "") > 0)
    });
    scene.under_load(1, 100, || {
        bridges.iter().for_each(|bridge| bridge.wait_for_metric("signals_total", "", 15))
    });
    check(&scene);
}
