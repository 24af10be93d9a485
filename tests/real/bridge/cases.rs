//! One topic's records, each delivered as its case says.

use super::life_cycle::{self, closed_runs, event, seen};
use crate::support::*;

#[test]
fn orders_run_once_and_see_their_events_once_through_resends_and_a_crash() {
    const ORDERS: usize = 50;
    let scene = life_cycle::route(Scene::new(4), "2s");
    let _worker = scene.python_worker();
    let all = |kind: &'static str| (0..ORDERS).map(move |order| event(order, kind));
    let early = all("created").chain(all("created").step_by(3)).chain(all("paid")).collect();
    let late = [event("unknown", "paid"), event(0, "viewed")].into_iter().chain(all("shipped")).collect();
    // Each bridge has records of its own, however far the one before has got.
    for records in [early, late] as [Vec<_>; 2] {
        scene.produce(records);
        let bridge = scene.run("bridge");
        bridge.wait_for_metric("signals_total", "", 5);
        bridge.kill();
    }
    let bridge = scene.run("bridge");
    life_cycle::check(&scene, ORDERS, &["unknown".into()]);
    let before = bridge.metric("records_skipped_total", "duplicate");
    scene.produce(all("created").chain([event(0, "viewed")]));
    life_cycle::check(&scene, ORDERS, &["unknown".into()]);
    bridge.wait_for_metric("records_skipped_total", "duplicate", before + ORDERS as i64);
    bridge.wait_for_metric("records_skipped_total", "no_case", 1);
}

#[test]
fn an_order_costs_one_call_for_each_event_and_its_cases_share_one_rate() {
    let scene = life_cycle::route(Scene::new(1), "1m").route(json!({"signal": {"rate": 1}}));
    scene.produce(["created", "created", "paid", "shipped"].map(|kind| event("A", kind)));
    let bridge = scene.run("bridge");
    scene.wait_for_commit();
    let run = wait_for("the run is listed", || scene.temporal.runs().pop());
    let started = run.info.start_time.map(|time| time.seconds * 1000 + i64::from(time.nanos) / 1_000_000);
    let times: Vec<_> = started.into_iter().chain(run.signals().map(|(time, _)| time)).collect();
    assert!(times.len() == 3 && times.windows(2).all(|pair| pair[1] - pair[0] >= 990), "{times:?}");
    scene.temporal.wait_for_calls_to_fall_to(5);
    let calls =
        ["StartWorkflowExecution", "SignalWorkflowExecution"].map(|it| scene.temporal.calls(Some(it)));
    assert_eq!((calls, scene.temporal.actions()), ([1, 2], 3));
    assert_eq!(bridge.metric("billable_actions_total", ""), 3);
}

#[test]
fn a_start_from_another_partition_overtakes_and_one_from_the_same_keeps_its_place() {
    let scene = life_cycle::route(Scene::new(2), "1h");
    let on = |partition, order, kind| Outgoing { partition: Some(partition), ..event(order, kind) };
    scene.produce([on(0, "A", "paid"), on(0, "A", "shipped"), on(0, "B", "paid"), on(0, "B", "created")]);
    let (_worker, bridge) = (scene.python_worker(), scene.run("bridge"));
    bridge.wait_for_metric("missing_workflows", "", 2);
    scene.produce([on(1, "A", "created")]);
    assert_eq!(closed_runs(&scene, 1)[0].result(), Some(seen("A", &["created", "paid", "shipped"])));
    assert!(scene.temporal.describe("order-B").is_none());
}

#[test]
fn peek_status_and_check_know_the_cases() {
    let scene = life_cycle::route(Scene::new(1), "1m").with(json!({"mirrors": null}));
    scene.produce(["created", "paid", "viewed"].map(|kind| event("A", kind)));
    let outline =
        |line: &Value| json!([line["outcome"], line["case"], line["delivery"], line["signal"], line["item"]]);
    assert_eq!(
        json_lines(&scene.cli(&["peek", "--json"]).ok()).iter().map(outline).collect::<Vec<_>>(),
        [
            json!(["deliver", 0, "start", null, {"order": "A", "type": "created"}]),
            json!(["deliver", 1, "signal", "advance", {"order": "A", "type": "paid"}]),
            json!(["no_case", null, null, null, null]),
        ]
    );
    assert_has(
        &scene.cli(&["peek"]).ok(),
        &[r#"starts workflow "order-A""#, r#"signals "advance" to"#, "no_case"],
    );
    assert_has(&scene.cli(&["check"]).fails(1), &["the task queue python has no poller for workflows"]);
    assert_has(&scene.cli(&["status", "A"]).fails(1), &["there is no workflow order-A in"]);
    let (_worker, _weir) = (scene.python_worker(), scene.run_all());
    scene.wait_for_commit();
    assert_has(&scene.cli(&["status", "A"]).ok(), &["order-A (running"]);
    assert!(!scene.cli(&["check"]).ok().contains("task queue weir"));
}
