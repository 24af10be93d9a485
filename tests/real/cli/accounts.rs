//! Promise 11: `weir trace` and `weir audit`.

use temporalio_common::protos::temporal::api::enums::v1::WorkflowExecutionStatus::Completed;

use crate::bridge::{jobs, life_cycle};
use crate::support::*;

fn at(scene: &Scene, group: &str, number: usize, timestamp: i64) -> Outgoing {
    Outgoing { timestamp: Some(timestamp), ..scene.event(group, number) }
}

#[test]
fn a_trace_gives_each_fate_with_its_run_event_batch_rule_or_cause() {
    let scene = Scene::new(1).route(json!({"group_key": "key", "exclude": "value.id == 1"}));
    scene.produce([
        scene.event("a", 0),
        scene.event("a", 1),
        Outgoing::of("{").keyed("a"),
        scene.event("b", 3),
    ]);
    let weir = scene.run("bridge,worker");
    scene.wait_for_commit();
    scene.temporal.wait_for_status("accumulator-a", Completed);
    weir.stop();
    scene.produce([scene.event("a", 4)]);
    let actions = scene.temporal.actions();
    let lines = scene.accounts(&["trace", "a"]);
    let outline = Value::from_iter(lines.iter().map(|it| json!([it["offset"], it["fate"]])));
    assert_eq!(outline, json!([[0, "delivered"], [1, "skipped"], [2, "dead_letter"], [4, "waiting"]]));
    let run = scene.temporal.run_where("accumulator-a", |_| true);
    let run_id = &run.started().original_execution_run_id;
    assert_eq!((&lines[0]["run_id"], &lines[0]["event_id"]), (&json!(run_id), &json!(2)));
    assert_eq!(
        (&lines[0]["batch_id"], &lines[0]["topic"]),
        (&json!(format!("{run_id}-1")), &json!(scene.name))
    );
    let text = scene.cli(&["trace", "a"]).ok();
    assert_has(
        &text,
        &["the rule exclude skips it", "bad_value", "no replica is reading", "4 records: 1 delivered"],
    );
    assert_has(&scene.cli(&["trace", "nobody"]).fails(1), &["no record of the group \"nobody\""]);
    assert_eq!(scene.audit(), json!({"delivered": 2, "skipped": 1, "dead_letter": 1, "waiting": 1}));
    assert_eq!(scene.temporal.actions(), actions);
}

#[test]
fn a_trace_of_a_large_topic_reads_only_the_keys_partitions() {
    let scene = Scene::new(16).route(json!({"group_key": "key"}));
    let filler = |index| Outgoing { partition: Some(index % 16), ..Outgoing::of("{}").keyed("other") };
    scene.produce((0..500_000).map(filler).chain([scene.event("a", 0)]));
    let finished = scene.cli(&["trace", "a"]);
    assert!(
        (1..=3).contains(&finished.stderr.matches(&format!("{}[", scene.name)).count()),
        "{}",
        finished.stderr
    );
    assert_has(&finished.ok(), &["1 records", "1 waiting"]);
    scene.produce((0..16).map(|partition| Outgoing { partition: Some(partition), ..scene.event("a", 1) }));
    assert_eq!(scene.accounts(&["trace", "a", "--all-partitions"]).len(), 17);
}

#[test]
fn an_audit_finds_nothing_amiss_after_a_crash_and_takes_a_period() {
    let scene = Scene::new(4);
    let (replicas, _worker) = (scene.replicas(), scene.run("worker"));
    let [killed, _other] = replicas;
    scene.under_load(20, 500, || {
        scene.let_pass(1000);
        killed.kill();
        scene.let_pass(500);
        let fates = scene.fates(&["audit"]);
        assert_eq!(fates.iter().find(|it| !["delivered", "waiting"].contains(&it.as_str())), None);
    });
    checker::check_histories(&scene);
    assert_eq!(scene.audit(), json!({"delivered": scene.sent_count()}));
    let (start, text) = (chrono::Utc::now().timestamp_millis() + 600_000, |at| {
        chrono::DateTime::from_timestamp_millis(at).unwrap().to_rfc3339()
    });
    scene.produce([2, 0, -1, 1].map(|millis| at(&scene, "late", (millis + 1) as usize, start + millis)));
    scene.wait_for_commit();
    let lines = scene.accounts(&["audit", "--from", &text(start), "--to", &text(start + 2)]);
    let outline = Value::from_iter(lines.iter().map(|it| json!([it["timestamp"], it["fate"]])));
    assert_eq!(outline, json!([[start, "delivered"], [start + 1, "delivered"]]));
    assert_has(&scene.cli(&["audit", "--from", "yesterday"]).fails(2), &["RFC 3339"]);
}

#[test]
fn an_audit_finds_records_that_were_passed_over_or_read_twice_and_does_not_guess_at_a_deleted_run() {
    let scene = Scene::new(1).route(json!({"item_key": null}));
    scene.send(2, 4);
    let run_once = || {
        let bridge = scene.run("bridge");
        scene.wait_for_commit();
        bridge.stop();
    };
    run_once();
    scene.send(2, 2);
    scene.kafka.reset_offsets(&scene.group(), &scene.name, 6);
    scene.produce(scene.events_of(["g0", "deleted"].map(String::from)));
    run_once();
    assert_eq!(scene.fates(&["audit"])[3..], ["delivered", "missing", "missing", "delivered", "delivered"]);
    scene.temporal.delete("accumulator-deleted", "");
    scene.wait_for_audit(json!({"delivered": 5, "missing": 2, "unknown": 1}));
    scene.kafka.reset_offsets(&scene.group(), &scene.name, 6);
    run_once();
    let finished = scene.cli(&["audit"]);
    assert_has(
        &finished.stdout,
        &["@4 ", "@5 ", "moved past it", "@6 ", "twice: it was first in event", "2 missing, 1 twice"],
    );
    assert_eq!(finished.stdout.lines().count(), 4);
    assert_has(&finished.fails(1), &["2 records are missing, and 1 were delivered twice"]);
}

#[test]
fn an_audit_finds_what_a_terminated_or_reset_run_took_and_a_redelivery_brings_it_back() {
    let scene =
        Scene::new(1).route(json!({"accumulator": {"inactivity": "1h", "max_wait": "2h", "max_items": 2}}));
    let send = |groups: &[&str]| {
        scene.produce(scene.events_of(groups.iter().map(|it| it.to_string())));
        scene.wait_for_commit();
    };
    let (_bridge, worker) = (scene.run("bridge"), scene.run("worker"));
    send(&["ended", "ended", "ended", "reset", "reapplied"]);
    for (id, count) in [("ended", 3), ("reset", 1), ("reapplied", 1)] {
        wait_until("the worker has them", || {
            scene.temporal.query(&format!("accumulator-{id}"), "status", &[])["received"] == count
        });
    }
    worker.stop();
    send(&["reset", "reapplied", "unseen", "ended"]);
    assert_eq!(scene.audit(), json!({"delivered": 9}));
    scene.temporal.cli("workflow terminate -w accumulator-ended");
    scene.temporal.cli("workflow terminate -w accumulator-unseen");
    scene.temporal.cli(
        "workflow reset -w accumulator-reset --type FirstWorkflowTask --reason test --reapply-exclude All",
    );
    scene.temporal.cli("workflow reset -w accumulator-reapplied --type FirstWorkflowTask --reason test");
    scene.wait_for_audit(json!({"delivered": 5, "missing": 4}));
    let missing = |lines: Vec<Value>| {
        Value::from_iter(lines.iter().filter(|it| it["fate"] == "missing").map(|it| it["offset"].clone()))
    };
    assert_eq!(missing(scene.accounts(&["audit"])), json!([2, 5, 7, 8]));
    assert_has(
        &scene.cli(&["trace", "ended"]).ok(),
        &["was terminated while it waited for a batch", "before a worker had seen it"],
    );

    assert_has(&scene.cli(&["redeliver", "--missing", "--dry-run"]).ok(), &["4 records would be sent"]);
    assert_has(&scene.cli(&["redeliver", "--missing"]).ok(), &["4 records sent again"]);
    assert_eq!(scene.audit(), json!({"delivered": 9}));
    assert_has(&scene.cli(&["redeliver", "--missing"]).ok(), &["0 records sent again"]);
}

#[test]
fn an_audit_knows_starts_updates_endings_and_their_duplicates() {
    let scene = jobs::route(Scene::new(2)).route(json!({"max_running": 4}));
    scene.produce((0..3).flat_map(jobs::step).chain([jobs::record("account0", 100, "book", "reject")]));
    let (_worker, _bridge) = (jobs::worker(&scene), scene.run("bridge"));
    jobs::wait_until_accounted_for(&scene, 3, 1);

    let scene = life_cycle::route(Scene::new(1), "1s");
    let kinds = ["created", "paid", "created", "shipped", "other"];
    scene.produce(
        kinds.map(|kind| life_cycle::event(1, kind)).into_iter().chain([life_cycle::event(2, "paid")]),
    );
    let (_worker, _bridge) = (scene.python_worker(), scene.run("bridge"));
    scene.wait_for_commit();
    assert_eq!(
        scene.fates(&["audit"]),
        ["delivered", "delivered", "skipped", "delivered", "skipped", "dead_letter"]
    );
    scene.produce([life_cycle::event(2, "created")]);
    scene.wait_for_commit();
    scene.cli(&["dlq", "replay"]).ok();
    assert_eq!(scene.fates(&["trace", "2"]), ["delivered", "delivered"]);
}

#[test]
fn an_audit_follows_records_under_the_rules_that_they_were_read_under() {
    let mut scene = Scene::new(1).route(json!({"exclude": {"value.group": "g1"}}));
    for patch in [json!({}), json!({"exclude": {"value.group": "g2"}, "workflow": {"id": "new-{group}"}})] {
        scene = scene.route(patch);
        scene.send(3, 3);
        let bridge = scene.run("bridge");
        scene.wait_for_commit();
        bridge.stop();
    }
    let lines = scene.accounts(&["audit"]);
    let places = Value::from_iter(
        lines
            .iter()
            .map(|it| if it["fate"] == "skipped" { json!("skipped") } else { it["workflow_id"].clone() }),
    );
    assert_eq!(places, json!(["accumulator-g0", "skipped", "accumulator-g2", "new-g0", "new-g1", "skipped"]));
    assert_eq!(scene.audit(), json!({"delivered": 4, "skipped": 2}));
}

#[test]
fn an_audit_reads_what_the_last_release_delivered() {
    let scene = life_cycle::route(Scene::new(1), "1s");
    scene.produce(["created", "paid", "shipped"].map(|kind| life_cycle::event(1, kind)));
    let released =
        Process::start(&mut scene.command_of(latest_released_weir(), &["run", "--role", "bridge"]));
    scene.wait_for_commit();
    released.stop();
    assert_eq!(scene.audit(), json!({"delivered": 3}));
    scene.produce([life_cycle::event(2, "created")]);
    let _bridge = scene.run("bridge");
    scene.wait_for_commit();
    scene.temporal.delete("order-1", "");
    scene.wait_for_audit(json!({"delivered": 1, "unknown": 3}));
}

#[test]
fn an_audit_finds_workflows_whose_ids_have_a_key_that_weir_made_up() {
    let workflow = json!({"type": "Job", "task_queue": "none", "id": "job-{item}"});
    let scene = Scene::new(1)
        .route(json!({"item_key": null, "accumulator": null, "delivery": "start", "workflow": workflow}));
    scene.send(2, 2);
    let _bridge = scene.run("bridge");
    scene.wait_for_commit();
    assert_eq!(scene.audit(), json!({"delivered": 2}));
}

#[test]
fn an_audit_finds_what_a_terminated_run_had_for_its_activity() {
    let activity = json!({"name": "record", "task_queue": "nobody"});
    let scene = Scene::new(1).route(json!({"accumulator": {"max_items": 2, "activity": activity}}));
    scene.send(1, 3);
    let _weir = scene.run("bridge,worker");
    scene.wait_for_commit();
    wait_until("a batch waits", || {
        scene.cli(&["trace", "g0"]).ok().contains("its batch waits for the activity")
    });
    scene.temporal.cli("workflow terminate -w accumulator-g0");
    assert_eq!(scene.fates(&["audit"]), ["missing"; 3]);
    assert_has(&scene.cli(&["trace", "g0"]).ok(), &["before the activity had completed its batch"]);
}
