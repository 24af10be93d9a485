//! `delivery: signal`: records for workflows that others start.

use crate::support::checker::*;
use crate::support::*;

fn signalling(scene: Scene, missing_workflow: Value) -> Scene {
    scene.route(
        json!({"delivery": "signal", "workflow": {"id": "{group}"}, "missing_workflow": missing_workflow}),
    )
}

fn start(scene: &Scene, id: &str) {
    scene.temporal.start("NobodyRunsThis", "none", id, &[]);
}

#[test]
fn early_records_wait_in_order_through_a_crash_and_hold_up_no_neighbour() {
    let scene = signalling(Scene::new(1), json!({"wait": "1h"})).padded(1000).with(json!({"buffer": "1MiB"}));
    scene.produce(scene.events_of(std::iter::repeat_n("early".into(), 2000)));
    (0..5).for_each(|group| start(&scene, &format!("g{group}")));
    scene.send(5, 50);
    let bridge = scene.run("bridge");
    bridge.wait_for_delivered(50);
    bridge.wait_for_metric("missing_workflows", "", 1);
    let status: Value = serde_json::from_str(&bridge.get("/status.json").1).unwrap();
    assert_eq!(
        (&status["routes"][&scene.name]["missing"][0]["group"], &status["problems"]),
        (&json!("early"), &json!([]))
    );
    assert_eq!((scene.committed(), bridge.metric("held_lanes", "")), (0, 0));
    assert!(scene.temporal.describe("early").is_none(), "a signal started a workflow");
    bridge.kill();
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("missing_workflows", "", 1);
    // Its pauses grow with the time waited, so this ends long before the hour.
    start(&scene, "early");
    let runs = check_histories(&scene);
    assert!(
        runs.iter().map(|run| run.signals().count()).sum::<usize>() < 100,
        "its records were not batched"
    );
    assert!(scene.dead_letters().until_end().is_empty());
}

#[test]
fn a_record_whose_workflow_never_comes_is_a_whole_dead_letter_and_can_be_replayed() {
    let scene = signalling(Scene::new(1), json!({"wait": "2s"}))
        .route(json!({"item_value": {"id": "value.id"}, "signal": {"name": "one", "format": "item"}}));
    start(&scene, "closed");
    scene.temporal.cli("workflow terminate -w closed");
    let with_header = |event| Outgoing { headers: vec![("trace", b"t".into())], ..event };
    scene.produce(scene.events_of(["never", "closed"].map(String::from)).into_iter().map(with_header));
    let bridge = scene.run("bridge");
    scene.wait_for_commit();
    let mut letters = scene.dead_letters().until_end();
    letters.sort_by_key(|letter| letter.header("__connect.errors.offset").to_owned());
    assert_eq!(letters.len(), 2);
    for (number, (letter, group)) in letters.iter().zip(["never", "closed"]).enumerate() {
        assert_eq!(letter.text().as_bytes(), scene.event(group, number).value.unwrap());
        assert_eq!(
            (letter.key.as_deref(), letter.header("trace"), letter.header("weir.dead_letter.cause")),
            (Some(group.as_bytes()), "t", "no_workflow")
        );
    }
    bridge.wait_for_metric("dead_letters_total", "no_workflow", 2);
    start(&scene, "never");
    assert_has(&scene.cli(&["dlq", "replay"]).ok(), &["1 delivered, 1 refused again"]);
    let run =
        wait_for("it is listed", || scene.temporal.runs().into_iter().find(|it| it.workflow_id == "never"));
    assert_eq!(run.arguments("one"), [br#"{"id":0}"#]);
}

#[test]
fn a_dead_letter_that_cannot_be_written_does_not_repeat_its_neighbours() {
    let scene = signalling(Scene::new(1), json!({"wait": "1s"}));
    let topic = format!("weir.{}.dlq", scene.name);
    scene.kafka.create_topic(&topic, 1, &[("max.message.bytes", "2000")]);
    let noise: String = std::iter::repeat_with(fastrand::alphanumeric).take(9000).collect();
    scene.produce([
        scene.event("g0", 0),
        Outgoing::of(json!({"group": "g0", "id": 1, "noise": noise}).to_string()),
    ]);
    let scene = scene.with(json!({"kafka": {"properties": {"batch.num.messages": 1}}}));
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("held_lanes", "rejected", 1);
    scene.kafka.set_topic(&topic, "max.message.bytes", "20000");
    scene.wait_for_commit();
    assert_eq!(
        scene.dead_letters().until_end().iter().map(|it| it.json()["id"].clone()).collect::<Vec<_>>(),
        [0, 1]
    );
}

/// To wait once for each record, or for each filling of the buffer, would outlast the test's patience.
#[test]
fn a_backlog_for_gone_workflows_does_not_wait_for_each() {
    let trials =
        [("dead_letter", 2, "1MiB", "dead_letters_total"), ("skip", 2000, "128KiB", "records_skipped_total")];
    for (then, groups, buffer, reason) in trials {
        let scene = signalling(Scene::new(1), json!({"wait": "10s", "then": then}))
            .route(json!({"signal": {"format": "item"}}))
            .with(json!({"buffer": buffer}));
        scene.send(groups, 2000);
        let bridge = scene.run("bridge");
        scene.wait_for_commit();
        bridge.wait_for_metric(reason, "no_workflow", 2000);
        assert_eq!(scene.dead_letters().until_end().len(), if then == "skip" { 0 } else { 2000 });
        assert_eq!(scene.temporal.actions(), 0);
    }
}

#[test]
fn a_signal_that_ends_its_workflow_and_gets_no_answer_is_no_dead_letter() {
    let (scene, proxy) = signalling(Scene::new(1), json!({"wait": "0s"}))
        .route(json!({"item_key": null, "signal": {"name": "advance", "format": "item"}}))
        .proxied();
    scene.temporal.start("Order", "python", "A", &[json!({})]);
    let (_worker, bridge) = (scene.python_worker(), scene.run("bridge"));
    let send = |kind| scene.produce([Outgoing::of(json!({"group": "A", "id": 0, "type": kind}).to_string())]);
    send("paid");
    scene.wait_for_commit();
    proxy.set(Mode::DropAnswers);
    send("shipped");
    bridge.wait_for_metric("call_errors_total", "unreachable", 1);
    proxy.set(Mode::Pass);
    scene.wait_for_commit();
    scene.temporal.wait_until_all_closed();
    assert_eq!(scene.temporal.runs()[0].arguments("advance").len(), 2);
    assert!(scene.dead_letters().until_end().is_empty());
}

#[test]
fn the_guard_holds_a_signalled_workflow() {
    let scene = signalling(Scene::new(1), json!({"wait": "0s"}))
        .padded(10_000)
        .route(json!({"guard": {"max_bytes": "64KiB"}, "signal": {"max_bytes": 1}}));
    start(&scene, "g0");
    scene.send(1, 50);
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("held_lanes", "history", 1);
    assert!(scene.temporal.describe("g0").unwrap().history_size_bytes < 128 << 10);
    assert_eq!(bridge.metric("dead_letters_total", ""), 0);
}
