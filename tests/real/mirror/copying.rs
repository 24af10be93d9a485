//! The mirror, on weir's accumulators and on Python workflows.

use std::sync::Arc;
use std::sync::atomic::{AtomicI32, Ordering::SeqCst};

use temporalio_common::protos::temporal::api::enums::v1::WorkflowExecutionStatus::*;

use crate::support::checker::*;
use crate::support::kafka_proxy::{KafkaProxy, PRODUCE, find};
use crate::support::*;

pub fn publishers() -> Scene {
    Scene::new(1).mirror(json!({"query": "TaskQueue = 'python'"}))
}

pub fn start(scene: &Scene, id: &str, script: Value) {
    scene.temporal.start("Publisher", "python", id, &[script]);
}

/// Returns the deleted run's ID.
pub fn delete_the_second_of_three_runs(scene: &Scene, id: &str) -> String {
    wait_until("three runs have closed", || {
        scene.temporal.list().iter().filter(|run| run.close_time.is_some()).count() == 3
    });
    let second = scene.temporal.list().remove(1).execution.unwrap().run_id;
    scene.temporal.delete(id, &second);
    wait_until("the run is gone", || {
        scene.temporal.list().len() == 2 && scene.temporal.describe_run(id, &second).is_none()
    });
    second
}

pub fn numbers(records: &[Seen], id: &str) -> Vec<u64> {
    records
        .iter()
        .filter(|record| record.header("weir.workflow_id") == id)
        .filter_map(|record| record.json()["n"].as_u64())
        .collect()
}

#[test]
fn python_workflows_are_copied_once_though_the_mirror_is_killed_until_they_close() {
    let scene = publishers();
    let (_worker, mirror) = (scene.python_worker(), scene.run("mirror").ready());
    let ids = ["keeps", "truncates", "it's \"odd\" \\ ид"];
    for id in ids {
        start(&scene, id, json!({"runs": 4, "events": 5, "pause": 0.3, "truncates": id == "truncates"}));
    }
    scene.output().until_count(3);
    mirror.kill();
    scene.temporal.wait_until_all_closed();
    let mirror = scene.run("mirror");
    mirror.wait_for_metric("mirror_gaps_total", "", 3);
    let mut output = scene.output();
    let records = output.until("the last events are copied", |records| {
        ids.iter().all(|id| numbers(records, id).contains(&19))
    });
    assert_eq!((numbers(records, ids[0]), numbers(records, ids[2])), ((0..20).collect(), (0..20).collect()));
    assert!(numbers(records, ids[1]).is_sorted_by(|a, b| a < b));
    assert_has(&mirror.log(), &["GAP", "to 14 were truncated"]);
}

#[test]
fn events_that_a_run_leaves_out_of_its_next_are_read_from_the_earlier_run() {
    let scene = publishers();
    let _worker = scene.python_worker();
    start(&scene, "w", json!({"runs": 3, "events": 5, "carries": false}));
    scene.temporal.wait_for_status("w", Completed);
    let mirror = scene.run("mirror");
    assert_eq!(numbers(scene.output().until_count(15), "w"), (0..15).collect::<Vec<_>>());
    assert_eq!(mirror.metric("mirror_gaps_total", ""), 0);
}

#[test]
fn a_run_that_starts_a_fresh_stream_is_copied_from_its_start() {
    let scene = publishers();
    let _worker = scene.python_worker();
    start(&scene, "w", json!({"runs": 3, "events": 5, "forgets": true}));
    scene.temporal.wait_for_status("w", Completed);
    let _mirror = scene.run("mirror");
    assert_eq!(numbers(scene.output().until_count(15), "w"), (0..15).collect::<Vec<_>>());
}

#[test]
fn a_stream_that_goes_back_is_copied_again_only_if_its_events_have_changed() {
    let scene = publishers();
    let (_worker, mirror) = (scene.python_worker(), scene.run("mirror").ready());
    let (ids, mut output) = (["stale", "rewritten"], scene.output());
    for id in ids {
        start(&scene, id, json!({"events": 2, "end": "wait"}));
    }
    output.until_count(4);
    for id in ids {
        scene.temporal.signal(id, "swap_log", &[]);
    }
    mirror.wait_for_metric("mirror_stuck_workflows", "went_back", 2);
    scene.temporal.signal("stale", "swap_log", &[]);
    for (id, number) in [("stale", 9), ("rewritten", 7), ("rewritten", 8), ("rewritten", 9)] {
        scene.temporal.signal(id, "publish", &[json!("odd"), json!({"n": number})]);
    }
    let records = output.until("the last events are copied", |records| {
        ids.iter().all(|id| numbers(records, id).contains(&9))
    });
    assert_eq!(numbers(records, "stale"), [0, 1, 9]);
    assert_eq!(numbers(records, "rewritten"), [0, 1, 7, 8, 9]);
}

#[test]
fn a_deleted_run_is_passed_and_its_events_are_reported_as_a_gap() {
    let scene = publishers();
    let _worker = scene.python_worker();
    start(&scene, "w", json!({"runs": 3, "events": 5, "carries": false}));
    delete_the_second_of_three_runs(&scene, "w");
    let mirror = scene.run("mirror");
    assert_eq!(numbers(scene.output().until_count(10), "w"), (0..5).chain(10..15).collect::<Vec<_>>());
    mirror.wait_for_log("GAP: stream offsets 5 to 9");
}

#[test]
fn a_replica_killed_in_mid_transaction_leaves_no_event_twice() {
    let scene = Scene::new(2).route(json!({"accumulator": {"max_items": 2}}));
    let _others = scene.run("bridge,worker");
    let survivor = scene.run("mirror").ready();
    let (doomed_id, output) = (Arc::new(AtomicI32::new(0)), format!("{}.out", scene.name));
    let armed = doomed_id.clone();
    // The victim never hears that its events are written, so it cannot end their transaction.
    let kafka = KafkaProxy::to(&scene.kafka.brokers, move |api, answer| {
        if api == PRODUCE && find(answer, output.as_bytes()).is_some() {
            let id = armed.swap(0, SeqCst);
            // SAFETY: the test waits for the victim only after this, so the ID is still its own.
            assert!(id == 0 || unsafe { libc::kill(id, libc::SIGKILL) } == 0);
        }
    });
    let scene = scene.with(json!({"kafka": {"brokers": kafka.address}}));
    let mut victim = scene.run("mirror").ready();
    scene.under_load(8, 40, || {
        [&victim, &survivor].iter().for_each(|mirror| mirror.wait_for_metric("mirror_events_total", "", 10));
        doomed_id.store(victim.id() as i32, SeqCst);
        wait_until("the victim is killed in a transaction", || !victim.is_running());
    });
    check(&scene);
}

#[test]
fn a_workflow_id_reused_while_the_mirror_was_down_is_copied_chain_by_chain() {
    let scene = Scene::new(1).route(json!({"accumulator": {"inactivity": "1h"}}));
    let (_others, mirror) = (scene.run("bridge,worker"), scene.run("mirror"));
    let window = |count| {
        scene.send(1, 3);
        scene.wait_for_commit();
        scene.temporal.signal("accumulator-g0", "flush", &[]);
        wait_until("the window has completed", || {
            scene.temporal.list().iter().filter(|run| run.status() == Completed).count() == count
        });
    };
    window(1);
    scene.stream("batches", 1);
    mirror.kill();
    (2..=3).for_each(window);
    let _mirror = scene.run("mirror");
    check(&scene);
    let chains: std::collections::BTreeSet<_> =
        scene.stream("batches", 3).iter().map(|batch| batch.header("weir.first_run_id").to_owned()).collect();
    assert_eq!(chains.len(), 3);
}

#[test]
fn listed_ids_are_awaited_and_read_to_their_end_however_they_close() {
    let ids = ["completed", "failed", "canceled", "terminated", "timed_out", "un_%! \"odd\" \\ ид", "'"];
    let scene = Scene::new(1).mirror(json!({"query": null, "workflow_ids": ids, "closing_record": true}));
    let (_worker, mirror) = (scene.python_worker(), scene.run("mirror").ready());
    start(&scene, "un_%! listed", json!({"events": 3}));
    start(&scene, ids[5], json!({"events": 3}));
    scene.output().until_count(4);
    mirror.stop();
    for (id, end) in ids.iter().zip(["complete", "fail", "wait", "wait"]) {
        start(&scene, id, json!({"events": 3, "end": end}));
        scene.temporal.query(id, "__temporal_workflow_stream_offset", &[]);
    }
    scene.temporal.cli(r#"workflow start -w timed_out --type Publisher -t python --execution-timeout 8s --input {"events":3,"end":"wait"}"#);
    scene.temporal.cli("workflow cancel -w canceled");
    scene.temporal.cli("workflow terminate -w terminated");
    scene.temporal.wait_for_status("timed_out", TimedOut);
    let _mirror = scene.run("mirror");
    let records = scene.output().until_count(24).to_vec();
    check_mirror(&records);
    assert_eq!(numbers(&records, "un_%! listed"), [0u64; 0]);
    for id in &ids[..5] {
        let last = records.iter().rfind(|record| record.header("weir.workflow_id") == *id).unwrap();
        assert_eq!(
            (numbers(&records, id), last.header("weir.stream_topic"), &last.json()["status"]),
            (vec![0, 1, 2], "weir.closed", &json!(id))
        );
    }
}

#[test]
fn stream_topics_are_chosen_and_routed_and_an_ack_lets_the_workflow_return() {
    let scene = publishers();
    let odd_topic = format!("{}.odd", scene.name);
    let scene = scene.mirror(
        json!({"stream_topics": ["even", "odd"], "topics": {"odd": odd_topic}, "ack_signal": "finish"}),
    );
    let _worker = scene.python_worker();
    start(&scene, "w", json!({"events": 4, "end": "wait"}));
    scene.temporal.query("w", "__temporal_workflow_stream_offset", &[]);
    scene.temporal.signal("w", "publish", &[json!("private"), json!({"n": 99})]);
    let _mirror = scene.run("mirror");
    scene.temporal.wait_for_status("w", Completed);
    assert_eq!(scene.temporal.runs()[0].arguments("finish"), [b"5"]);
    assert_eq!(
        (
            numbers(scene.output().until_count(2), "w"),
            numbers(scene.kafka.tap(&odd_topic).until_count(2), "w")
        ),
        (vec![0, 2], vec![1, 3])
    );
}

#[test]
fn stuck_workflows_are_reported_and_hold_up_no_others_and_an_idle_history_does_not_grow() {
    let scene = Scene::new(1)
        .mirror(json!({"query": "WorkflowType IN ('Publisher', 'Taker')", "checkpoint_partitions": 1}));
    let topic = format!("{}.out", scene.name);
    scene.kafka.create_topic(&topic, 1, &[("max.message.bytes", "10000")]);
    let (_worker, mirror) = (scene.python_worker(), scene.run("mirror"));
    scene.temporal.start("Taker", "python", "no-stream", &[json!("g"), json!(1)]);
    scene.temporal.start("Publisher", "nobody", "no-worker", &[json!({})]);
    start(&scene, "large", json!({"events": 1, "end": "wait"}));
    scene.temporal.query("large", "__temporal_workflow_stream_offset", &[]);
    scene.temporal.signal("large", "publish", &[json!("even"), json!({"n": 1, "pad": "x".repeat(50_000)})]);
    start(&scene, "idle", json!({"events": 2, "end": "wait"}));
    scene.output().until("the healthy workflow is copied", |records| numbers(records, "idle") == [0, 1]);
    let length = scene.temporal.describe("idle").unwrap().history_length;
    for reason in ["no_stream", "no_worker", "too_large"] {
        mirror.wait_for_metric("mirror_stuck_workflows", reason, 1);
    }
    assert_eq!(scene.temporal.describe("idle").unwrap().history_length, length);
    scene.kafka.set_topic(&topic, "max.message.bytes", "100000");
    check_mirror(
        scene.output().until("the large event is copied", |records| numbers(records, "large") == [0, 1]),
    );
}

#[test]
fn checkpoints_of_finished_workflows_are_deleted_and_nothing_is_copied_again() {
    let scene = publishers().mirror(json!({"checkpoint_ttl": "5s", "checkpoint_partitions": 1}));
    let (_worker, mirror) = (scene.python_worker(), scene.run("mirror").ready());
    start(&scene, "silent", json!({"end": "wait"}));
    start(&scene, "first", json!({"events": 2}));
    let chain = scene.output().until_count(2)[0].header("weir.first_run_id").as_bytes().to_vec();
    let is_deletion = |record: &Seen| record.key.as_ref() == Some(&chain) && record.value.is_none();
    scene
        .kafka
        .tap(&format!("weir.{}.checkpoints", scene.name))
        .until("the checkpoint is deleted", |records| records.iter().any(is_deletion));
    mirror.stop();
    start(&scene, "second", json!({"events": 2, "pause": 1}));
    let _mirror = scene.run("mirror");
    let mut output = scene.output();
    assert_eq!(
        numbers(
            output.until("the second is copied", |records| numbers(records, "second") == [0, 1]),
            "first"
        ),
        [0, 1]
    );
}

#[test]
fn a_scan_of_many_pages_gets_through_a_low_limit_on_lists() {
    let limits = ["frontend.namespaceRPS.visibility=2", "frontend.visibilityMaxPageSize=2"];
    let scene = Scene::on(Kafka::shared(), TemporalServer::start(false, &limits), 1);
    let _others = scene.run("bridge,worker");
    scene.send(20, 20);
    scene.wait_for_commit();
    let mirror = scene.run("mirror");
    scene.items(20);
    check_batches(&scene, scene.stream("batches", 20).iter().map(Seen::text));
    assert!(!mirror.log().contains("cannot list workflows"), "{}", mirror.log());
}
