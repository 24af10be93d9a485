//! The whole loop: JSON orders in, deduplicated batches out.

use crate::support::checker::*;
use crate::support::*;

#[test]
fn resent_events_come_out_once_each_and_in_order() {
    const GROUPS: usize = 20;
    // A workflow forgets its keys when it completes, so each stays open until all is sent.
    let scene = Scene::new(4).route(json!({"accumulator": {"inactivity": "1h"}}));
    let mut events = Vec::new();
    for chunk in scene.events(GROUPS, 2000).chunks(500) {
        events.extend(chunk.iter().chain(&chunk[200..250]).cloned());
    }
    scene.produce(events);
    let weir = scene.run_all();
    scene.wait_for_commit();
    (0..GROUPS).for_each(|group| scene.temporal.signal(&format!("accumulator-g{group}"), "flush", &[]));
    check(&scene);
    let completed = scene
        .stream("status", 3 * GROUPS)
        .into_iter()
        .map(|event| event.json())
        .filter(|event| event["event"] == "completed");
    assert_eq!(completed.map(|event| event["duplicates"].as_i64().unwrap()).sum::<i64>(), 200);
    assert_eq!(weir.metric("records_total", ""), 2200);
    assert_eq!(weir.get("/healthz").0, 200);
    weir.stop();
}

#[test]
fn what_goes_over_the_wire_follows_the_published_schemas() {
    let scene = Scene::new(1);
    scene.kafka.set_topic(&scene.name, "retention.ms", "-1");
    let _weir = scene.run_all();
    scene.produce([Outgoing {
        timestamp: Some(1_766_088_000_000),
        ..Outgoing::of(r#"{"id":"i-1","group":"A"}"#)
    }]);
    let batch = &scene.stream("batches", 1)[0];
    let item = json!({"key": "i-1", "value": {"id": "i-1", "group": "A"}, "topic": scene.name, "partition": 0, "offset": 0, "timestamp": 1_766_088_000_000_i64});
    assert_eq!(
        batch.json(),
        json!({"group": "A", "batch_id": batch.json()["batch_id"], "reason": "inactivity", "items": [item]})
    );
    let names: Vec<&str> = batch.headers.iter().map(|(name, _)| name.as_str()).collect();
    assert_eq!(
        names,
        ["weir.workflow_id", "weir.first_run_id", "weir.stream_topic", "weir.offset", "weir.encoding"]
    );
    assert_eq!(
        (batch.header("weir.workflow_id"), batch.header("weir.encoding")),
        ("accumulator-A", "json/plain")
    );
    let life: Vec<Value> = scene.stream("status", 3).iter().map(Seen::json).collect();
    assert_eq!(
        life.iter().map(|event| &event["event"]).collect::<Vec<_>>(),
        ["opened", "processed", "completed"]
    );
    let run = &scene.temporal.runs()[0];
    let signal: Value = serde_json::from_slice(run.arguments("add-items")[0]).unwrap();
    assert_eq!(signal, json!({"items": [item]}));
    let input: Value = serde_json::from_slice(&run.input()[0].data).unwrap();
    let status = scene.temporal.query("accumulator-A", "status", &[]);
    let samples = json!({"add-items": [signal], "batch": [batch.json()], "status-event": life, "status": [status], "accumulator-input": [input], "config": [scene.config]});
    finish(python("tests/python/validate.py").arg(repository("schemas")).arg(samples.to_string())).ok();
}

#[test]
fn a_hot_group_keeps_its_rate_and_does_not_hold_up_a_quiet_one() {
    let scene = Scene::new(1);
    let weir = scene.run_all();
    scene.under_load(1, 200, || {
        weir.wait_for_metric("signals_total", "", 5);
        scene.produce(scene.events_of(["quiet".to_owned()]));
        scene.output().until("the quiet group's batch is out", |records| {
            records.iter().any(|record| record.text().contains(r#"{"group":"quiet","batch_id""#))
        });
        // Enough for the checker's longer span.
        weir.wait_for_metric("signals_total", "", 46);
    });
    let runs = check(&scene);
    let times: Vec<i64> = runs
        .iter()
        .filter(|run| run.workflow_id == "accumulator-g0")
        .flat_map(|run| run.signals().map(|(time, _)| time))
        .collect();
    assert!(
        times.len() > 10 && (times.len() as i64 - 1) * 250 <= times[times.len() - 1] - times[0],
        "over 4 a second: {times:?}"
    );
}

#[test]
fn signals_during_a_python_activity_or_a_completion_are_processed_once() {
    let activity = json!({"name": "record_slowly", "task_queue": "python"});
    let scene = Scene::new(2).route(json!({"accumulator": {"inactivity": "100ms", "activity": activity}}));
    let weir = scene.run("bridge,worker").ready();
    // No activity can end before its worker starts, so the second signals come during one.
    scene.send(4, 4);
    weir.wait_for_metric("worker_batches_waiting", "", 4);
    scene.send(4, 4);
    scene.wait_for_commit();
    let worker = scene.python_worker();
    // In bursts, since under a steady load no group would go quiet between two tasks of a busy machine.
    while scene.temporal.list().len() <= 40 {
        scene.under_load(16, 20, || scene.let_pass(40));
        scene.wait_for_commit();
        scene.temporal.wait_until_all_closed();
    }
    let runs = check_histories(&scene);
    scene.temporal.wait_until_all_closed();
    check_batches(&scene, worker.stdout().lines());
    assert!(worker.stdout().lines().count() > runs.len(), "no signal came during an activity");
}

#[test]
fn bad_records_reach_the_dead_letter_topic_unchanged_and_the_rest_flow_on() {
    let scene = Scene::new(1);
    let _weir = scene.run_all();
    let not_json = Outgoing {
        headers: vec![("own", vec![0xff, 0])],
        ..Outgoing::of(*b"{\"group\": oops \x01").keyed([0xfe, 1])
    };
    scene.send(3, 10);
    scene.produce([not_json.clone(), Outgoing::of(r#"{"id":1}"#)]);
    scene.send(3, 10);
    check(&scene);
    let letters = scene.dead_letters().until_end();
    assert_eq!(letters.len(), 2);
    assert_eq!(
        (&letters[0].key, &letters[0].value, &letters[0].headers[0]),
        (&not_json.key, &not_json.value, &("own".into(), vec![0xff, 0]))
    );
    let place = ["topic", "partition", "offset", "connector.name", "stage"]
        .map(|name| letters[0].header(&format!("__connect.errors.{name}")));
    assert_eq!(place, [&scene.name, "0", "10", &scene.name, "VALUE_CONVERTER"]);
    assert_has(letters[0].header("__connect.errors.exception.message"), &["not JSON"]);
    assert_has(letters[1].header("__connect.errors.exception.message"), &["value.group is missing"]);
}

#[test]
fn after_sigterm_and_a_restart_nothing_is_sent_again() {
    let scene = Scene::new(3);
    let _others = scene.run("worker,mirror");
    let last = scene.under_load(5, 100, || {
        let first = scene.run("bridge");
        first.wait_for_metric("items_total", "", 200);
        first.stop();
        let second = scene.run("bridge");
        second.wait_for_metric("items_total", "", 200);
        second
    });
    check(&scene);
    assert_eq!(
        last.metric("records_skipped_total", "already_delivered"),
        0,
        "the first bridge left work uncommitted"
    );
}

#[test]
fn the_demo_agrees_with_itself() {
    let finished = finish(weir().arg("demo").arg("--temporal").arg(tool("venv/bin/temporal")));
    assert!(!finished.stderr.contains("weir cannot create it"), "{}", finished.stderr);
    let output = finished.ok();
    assert_has(&output, &["order-hot", "duplicates dropped", "peak signal rate", "The counts agree"]);
}
