//! More groups than the buffer holds: wide backlogs, and many open windows.

use std::collections::BTreeMap;
use std::ops::Range;

use super::changes::{end_windows, on_log_clock, produce_at};
use crate::support::checker::*;
use crate::support::*;

const SIGNAL: Option<&str> = Some("SignalWithStartWorkflowExecution");

/// How many workflows have had which signals, each as its items and its `close`.
fn signals(scene: &Scene) -> BTreeMap<String, usize> {
    let mut counts = BTreeMap::new();
    for run in scene.temporal.runs() {
        let signals =
            run.arguments("add-items").into_iter().map(|json| serde_json::from_slice::<Value>(json).unwrap());
        let outline = signals.map(|it| {
            format!("{} {}", it["items"].as_array().unwrap().len(), it["close"].as_str().unwrap_or("open"))
        });
        *counts.entry(Vec::from_iter(outline).join(", ")).or_default() += 1;
    }
    counts
}

#[track_caller]
fn assert_orders_came_whole(scene: &Scene, orders: usize) {
    wait_until("the visibility store lists them all", || scene.temporal.list().len() >= orders);
    assert_eq!(signals(scene), [("3 inactivity".into(), orders)].into());
}

/// Each has three items, and none follows another of its own.
fn produce_orders(scene: &Scene, step: usize, orders: Range<usize>) {
    produce_at(scene, step, (0..3).flat_map(|_| orders.clone()).map(|order| format!("order{order}")));
}

/// The server is slower than the reading, however busy the machine.
fn wide_backlog(groups: usize) -> Scene {
    let scene =
        Scene::new(2).padded(200).with(json!({"buffer": "1MiB"})).route(json!({"max_calls_per_second": 40}));
    scene.send(groups, 60 * groups);
    scene
}

#[test]
fn a_backlog_of_more_groups_than_the_buffer_holds_goes_in_about_one_signal_each() {
    const GROUPS: usize = 200;
    let scene = wide_backlog(GROUPS);
    let bridge = scene.run("bridge");
    check_histories(&scene);
    let calls = scene.temporal.calls(SIGNAL);
    assert!(calls <= GROUPS as u64 * 3 / 2 + scene.temporal.timeouts(), "{calls} signals");
    assert!(bridge.metric("records_refetched_total", "") > 0);
    assert_eq!(scene.audit(), json!({"delivered": scene.sent_count()}));
}

#[test]
fn a_crash_among_parked_groups_loses_and_repeats_nothing() {
    let scene = wide_backlog(120);
    let bridge = scene.run("bridge").ready();
    wait_until("some are delivered, and some parked", || {
        bridge.metric("signals_total", "") > 20 && bridge.metric("parked_groups", "") > 0
    });
    bridge.kill();
    let _bridge = scene.run("bridge");
    scene.wait_for_commit();
    assert_eq!(scene.audit(), json!({"delivered": scene.sent_count()}));
}

#[test]
fn windows_that_are_parked_close_whole_and_a_restart_looks_up_only_those_that_end() {
    const OPEN: usize = 3000;
    let scene = on_log_clock(Scene::new(1)).with(json!({"buffer": "512KiB"}));
    produce_orders(&scene, 0, 0..20);
    produce_orders(&scene, 1, 20..40);
    produce_orders(&scene, 2, 40..OPEN);
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("open_windows", "", OPEN as i64);
    let figures = ["signals_total", "main_lag_records", "oldest_undelivered_seconds", "set_aside_groups"];
    wait_until("nothing is shown as late", || figures.map(|name| bridge.metric(name, "")) == [0; 4]);
    produce_orders(&scene, 3, OPEN..OPEN + 1);
    bridge.wait_for_metric("signals_total", "", 20);
    assert_eq!(bridge.metric("windows_released_total", ""), 0);
    bridge.kill();
    produce_orders(&scene, 4, OPEN + 1..OPEN + 2);
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("signals_total", "", 20);
    assert_orders_came_whole(&scene, 40);
    let lookups = scene.temporal.calls(Some("DescribeWorkflowExecution"));
    assert!(lookups < OPEN as u64 / 5, "{lookups} lookups");
    assert_has(&scene.cli(&["abandon", "order1500"]).ok(), &["are now dead letters"]);
    assert_eq!(scene.dead_letters().until_end().len(), 3);
}

#[test]
fn past_the_limit_of_parked_windows_new_ones_wait_for_another_round_and_none_is_cut() {
    const ORDERS: usize = 1150;
    let scene =
        on_log_clock(Scene::new(1)).with(json!({"buffer": "64KiB"})).route(json!({"signal": {"rate": 1000}}));
    produce_at(&scene, 0, (0..3 * ORDERS).map(|index| format!("order{}", index / 3)));
    let bridge = scene.run("bridge");
    bridge.wait_for_log("open windows that its buffer allows");
    assert_eq!(scene.temporal.calls(SIGNAL), 0);
    end_windows(&scene, 0);
    scene.wait_for_commit();
    assert_orders_came_whole(&scene, ORDERS);
    wait_until("the problem is over", || bridge.metric("problem", "windows") == 0);
}

#[test]
fn a_restart_does_not_make_a_window_on_an_idle_partition_wait_anew() {
    let scene =
        Scene::new(1).route(json!({"accumulator": {"clock": "log", "inactivity": "1h", "max_wait": "2h"}}));
    scene.send(1, 3);
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("open_windows", "", 1);
    bridge.stop();
    let mut metadata = scene.kafka.commit_note(&scene.group(), &scene.name);
    metadata["read_by"]["at"] = json!(metadata["read_by"]["at"].as_i64().unwrap() - 3_600_000);
    scene.kafka.commit(&scene.group(), &scene.name, 0, &metadata.to_string());
    let _bridge = scene.run("bridge");
    scene.wait_for_commit();
    assert_orders_came_whole(&scene, 1);
}

#[test]
fn parked_records_that_kafka_deletes_are_counted_as_lost_once() {
    let scene = on_log_clock(Scene::new(1)).with(json!({"buffer": "256KiB"}));
    produce_orders(&scene, 0, 0..500);
    let bridge = scene.run("bridge").ready();
    bridge.wait_for_metric("parked_groups", "", 500);
    let below = scene.kafka.all(&scene.name, rdkafka::Offset::Offset(1200));
    block_on(scene.kafka.admin.delete_records(&below, &Default::default())).unwrap();
    bridge.wait_for_log("deleted offsets 0 to 1199");
    wait_until("the commit has passed them", || scene.committed() == 1200);
    wait_until("the others stay parked", || bridge.metric("parked_groups", "") == 300);
    assert_eq!(bridge.metric("records_lost_total", ""), 1200);
}
