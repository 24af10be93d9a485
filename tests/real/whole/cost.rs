//! What Temporal bills, by its own count and by weir's.

use crate::bridge::log_clock::{pace, with_activity};
use crate::mirror::copying::{numbers, publishers, start};
use crate::support::checker::*;
use crate::support::*;

const ORDERS: usize = 8;

/// Returns when each order's three stream events are in Kafka.
fn mirror_orders(accumulator: Value) -> Scene {
    let scene = with_activity().route(json!({"accumulator": accumulator}));
    let worker = scene.python_worker();
    let weir = [scene.run("bridge"), scene.run("worker"), scene.run("mirror")].map(Process::ready);
    weir[0].wait_for_log("to_check");
    pace(&scene, (0..5).map(|_| scene.events(ORDERS, ORDERS)).collect(), |_| {});
    check_mirror(&scene.stream("status", 3 * ORDERS));
    // A slow server splits an order on the arrival clock, whose first part then has three events too.
    check_histories(&scene);
    scene.temporal.wait_until_all_closed();
    check_batches(&scene, worker.stdout().lines());
    scene.temporal.wait_for_calls_to_fall_to(10);
    scene
}

#[test]
fn a_mirrored_order_on_the_logs_clock_costs_two_actions() {
    mirror_orders(json!({"clock": "log"})).temporal.assert_actions(2 * ORDERS as u64);
}

#[test]
fn a_mirrored_order_on_the_arrival_clock_costs_no_query() {
    let scene = mirror_orders(json!({"clock": "arrival", "inactivity": "2s"}));
    assert_eq!(scene.temporal.queries(), 0);
}

#[test]
fn weirs_count_of_actions_is_the_servers() {
    let retry = json!({"max_attempts": 3, "initial_interval": "10ms"});
    let activity = json!({"name": "refuse_first_item", "task_queue": "python", "retry": retry});
    let temporal = TemporalServer::start(false, &["limit.historyCount.suggestContinueAsNew=70"]);
    let scene = Scene::on(Kafka::shared(), temporal, 1)
        .padded(100_000)
        .route(json!({"accumulator": {"inactivity": "3s", "max_items": 2, "activity": activity}}))
        .mirror(json!({"ack_signal": "ack"}));
    let (_worker, weir) = (scene.python_worker(), scene.run_all());
    let kinds = ["signal", "timer", "activity", "activity_retry", "continue_as_new", "query"];
    wait_until("weir has caused each kind of action", || {
        scene.send(2, 2);
        scene.wait_for_commit();
        kinds.iter().all(|kind| weir.metric("billable_actions_total", &format!(r#"kind="{kind}""#)) > 0)
    });
    scene.temporal.wait_until_all_closed();
    wait_until("the mirror has finished", || weir.metric("mirror_workflows", "") == 0);
    scene.temporal.wait_for_calls_to_fall_to(5);
    let of =
        |owner: &str| weir.metric("billable_actions_total", &format!(r#"{owner}="{}""#, scene.name)) as u64;
    let acks = scene.temporal.calls(Some("SignalWorkflowExecution"));
    assert!((1..=scene.temporal.queries() + acks).contains(&of("mirror")));
    let (counted, billed) = (of("route") + of("mirror"), scene.temporal.actions());
    // Only one side may know what became of a call that timed out.
    assert!(counted.abs_diff(billed) <= scene.temporal.timeouts(), "{counted} counted, {billed} billed");
    let shown: Value = serde_json::from_str(&weir.get("/status.json").1).unwrap();
    let shown = shown["actions"].as_array().unwrap().iter().map(|row| row["count"].as_u64().unwrap());
    assert_eq!(shown.sum::<u64>(), counted);
}

fn idle_publishers(count: usize, long_polls: usize) -> (Scene, Process, Process) {
    let scene = publishers().mirror(json!({"max_long_polls": long_polls, "max_poll_interval": "1h"}));
    let (worker, mirror) = (scene.python_worker(), scene.run("mirror"));
    (0..count).for_each(|index| start(&scene, &format!("w{index}"), json!({"events": 1, "end": "wait"})));
    scene.output().until_count(count);
    (scene, worker, mirror)
}

fn publish_to_each(scene: &Scene, count: usize) {
    let ids: Vec<_> = (0..count).map(|index| format!("w{index}")).collect();
    ids.iter().for_each(|id| scene.temporal.signal(id, "publish", &[json!("odd"), json!({"n": 1})]));
    check_mirror(
        scene.output().until("each has come", |records| ids.iter().all(|id| numbers(records, id) == [0, 1])),
    );
}

#[test]
fn a_users_idle_stream_costs_no_query_and_ever_fewer_calls_even_after_a_restart() {
    let (scene, _worker, mirror) = idle_publishers(20, 0);
    scene.temporal.wait_for_calls_to_fall_to(40);
    let queries = scene.temporal.queries();
    scene.temporal.wait_for_calls_to_fall_to(15);
    mirror.stop();
    let mirror = scene.run("mirror");
    mirror.wait_for_metric("mirror_open_streams", "polling", 20);
    scene.temporal.wait_for_calls_to_fall_to(15);
    assert_eq!(scene.temporal.queries(), queries);
    publish_to_each(&scene, 20);
}

#[test]
fn as_many_streams_as_the_setting_allows_wait_on_a_long_poll() {
    let (scene, _worker, mirror) = idle_publishers(12, 10);
    wait_until("ten have a long poll, and two are polled", || {
        ["long_poll", "polling"].map(|news| mirror.metric("mirror_open_streams", news)) == [10, 2]
    });
    scene.temporal.wait_for_calls_to_fall_to(10);
    publish_to_each(&scene, 12);
}
