//! `delivery: update` and `update_with_start`, and resends to users' own workflows.

use super::jobs::*;
use crate::support::*;

fn entries(scene: &Scene, count: usize) -> Vec<u64> {
    let of_all = |all: &[Chain]| all.iter().flat_map(Chain::entries).collect::<Vec<_>>();
    of_all(&chains_where(scene, 1, |all| of_all(all).len() >= count))
}

#[test]
fn each_update_has_a_reply_with_its_records_headers_and_position() {
    let scene = route(Scene::new(1));
    let binary = Outgoing { headers: vec![("request", vec![0xff, 0])], ..timed("a", 3, "book", "", 50) };
    scene.produce([
        record("a", 0, "open", "reject"),
        record("a", 1, "open", ""),
        record("a", 2, "book", "fail"),
        binary,
    ]);
    let (_worker, bridge) = (worker(&scene), scene.run("bridge"));
    scene.wait_for_commit();
    let replies = replies(&scene).until_end();
    let outline = |reply: &Seen| {
        let json = reply.json();
        assert_eq!((reply.key.as_deref(), &json["workflow_id"]), (Some(&b"a"[..]), &json!("a")));
        assert_eq!(
            (reply.header("weir.source.topic"), reply.header("weir.source.partition")),
            (&*scene.name, "0")
        );
        json!([reply.header("weir.source.offset"), json["status"], json["result"], json["failure"]])
    };
    assert_eq!(
        Value::from_iter(replies.iter().map(outline)),
        json!([
            ["0", "rejected", null, {"message": "no such currency", "type": "Invalid"}],
            ["1", "completed", 1, null],
            ["2", "failed", null, {"message": "overdrawn", "type": "Overdrawn"}],
            ["3", "completed", 3, null],
        ])
    );
    assert_eq!(replies[0].header("request"), "0");
    assert_eq!(replies[3].headers.iter().find(|(name, _)| name == "request").unwrap().1, [0xff, 0]);
    assert_eq!(
        replies[1].json()["run_id"],
        chains_where(&scene, 1, |_| true)[0].runs[0].started().original_execution_run_id
    );
    assert_eq!(["completed", "failed", "rejected"].map(|it| bridge.metric("updates_total", it)), [2, 1, 1]);
    // The third update makes the workflow continue as new, and the last has a timer. Temporal 1.25 counts otherwise.
    if !uses_oldest_servers() {
        scene.temporal.assert_actions(bridge.metric("billable_actions_total", "") as u64 + 2);
    }
    assert_has(&scene.cli(&["peek"]).ok(), &["sends the update \"book\" to workflow \"a\""]);
}

#[test]
fn with_no_reply_topic_a_rejected_update_is_a_dead_letter() {
    let scene = route(Scene::new(1)).route(json!({"reply_topic": null}));
    let rejected = record("a", 1, "book", "reject");
    scene.produce([record("a", 0, "open", "fail"), rejected.clone(), record("a", 2, "book", "")]);
    let (_worker, bridge) = (worker(&scene), scene.run("bridge"));
    scene.wait_for_commit();
    let letters = scene.dead_letters().until_end();
    assert_eq!((letters.len(), letters[0].header("weir.dead_letter.cause")), (1, "rejected"));
    assert_eq!(letters[0].text().as_bytes(), rejected.value.unwrap());
    assert_has(letters[0].header("__connect.errors.exception.message"), &["no such currency"]);
    assert_has(&bridge.log(), &["has failed", "overdrawn"]);
    assert_eq!(entries(&scene, 2), [0, 2]);
}

#[test]
fn a_slow_handler_holds_only_its_workflow_and_is_replied_to_after_a_crash() {
    let scene = route(Scene::new(1)).route(json!({"signal": {"max_in_flight": 1}}));
    scene.produce([
        record("slow", 0, "open", "wait"),
        record("slow", 1, "book", ""),
        record("quick", 2, "open", ""),
    ]);
    let (_worker, bridge) = (worker(&scene), scene.run("bridge"));
    assert_eq!(replies(&scene).until_count(1)[0].header("request"), "2");
    entries(&scene, 2);
    bridge.kill();
    scene.temporal.signal("slow", "release", &[]);
    assert_eq!(scene.committed(), 0);
    let _bridge = scene.run("bridge");
    scene.wait_for_commit();
    let of_slow = replies(&scene).until_end().into_iter().filter(|it| it.json()["workflow_id"] == "slow");
    assert_eq!(Vec::from_iter(of_slow.map(|it| it.json()["result"].clone())), [0, 1]);
    let mut entries = entries(&scene, 3);
    entries.sort_unstable();
    assert_eq!(entries, [0, 1, 2]);
}

/// The run has started, and has not had the update.
#[test]
fn an_update_with_no_worker_holds_only_its_workflow_and_is_not_taken_for_delivered() {
    let scene = route(Scene::new(1)).route(json!({"signal": {"max_in_flight": 1}}));
    scene.produce([record("a", 0, "open", "")]);
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("held_lanes", "no_worker", 1);
    assert_has(&bridge.log(), &["task queue jobs"]);
    scene.produce([record("b", 1, "replace", "")]);
    bridge.wait_for_metric("starts_total", "", 1);
    assert_eq!(bridge.metric("call_errors_total", "unreachable"), 0);
    bridge.kill();
    let (_worker, _bridge) = (worker(&scene), scene.run("bridge"));
    scene.wait_for_commit();
    assert_eq!(replies(&scene).until_end()[0].json()["result"], 0);
    assert_eq!(entries(&scene, 1), [0]);
}

#[test]
fn a_run_that_has_all_its_updates_holds_the_rest_for_the_next() {
    let temporal = TemporalServer::start(false, &["history.maxTotalUpdates=2"]);
    let scene = route(Scene::on(Kafka::shared(), temporal, 1));
    scene.produce((0..4).map(|id| record("a", id, "open", "")));
    let (_worker, bridge) = (worker(&scene), scene.run("bridge"));
    bridge.wait_for_metric("held_lanes", "run_full", 1);
    scene.temporal.signal("a", "note", &[json!({})]);
    scene.wait_for_commit();
    assert_eq!(entries(&scene, 4), [0, 1, 2, 3]);
}

/// The workflow continues as new after three, so no request ID or update ID could tell.
#[test]
fn a_resend_is_dropped_over_runs_and_restarts_within_its_window() {
    let scene = route(Scene::new(1));
    let all =
        || (0..).zip(["open", "book", "note", "note", "book"]).map(|(id, kind)| record("a", id, kind, ""));
    scene.produce(all().chain(all()));
    let (_worker, bridge) = (worker(&scene), scene.run("bridge"));
    bridge.wait_for_metric("records_skipped_total", "duplicate", 5);
    scene.wait_for_commit();
    bridge.stop();
    scene.produce(all());
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("records_skipped_total", "duplicate", 5);
    assert_eq!(entries(&scene, 5), [0, 1, 2, 3, 4]);
    bridge.stop();
    scene.produce([record("a", 2, "note", "")]);
    let _bridge = scene.run_changed(&json!({"resends": {"window": "1ms"}}), "bridge");
    assert_eq!(entries(&scene, 6), [0, 1, 2, 3, 4, 2]);
}

#[test]
fn an_update_and_its_reply_pass_through_the_codec() {
    let codec = services(&[]);
    let scene = route(Scene::new(1)).with(json!({"temporal": {"codec": {"url": codec.url()}}}));
    scene.produce([record("a", 41, "open", ""), timed("a", 42, "book", "", 50)]);
    let mut worker = python("tests/python/jobs.py");
    let (_worker, _bridge) =
        (Process::start(scene.temporal.aim(worker.arg("--salted"))), scene.run("bridge"));
    let results = Vec::from_iter(replies(&scene).until_count(2).iter().map(|it| it.json()["result"].clone()));
    assert_eq!(results, [41, 42]);
    let run = scene.temporal.run_where("a", |run| run.events.len() > 10);
    assert!(Chain { workflow_id: "a".into(), runs: vec![run] }.entries().is_empty(), "an argument is plain");
}

#[test]
fn an_update_whose_run_ends_under_its_handler_has_a_failed_reply() {
    let scene = route(Scene::new(1));
    scene.produce([record("a", 0, "open", "wait")]);
    let (_worker, _bridge) = (worker(&scene), scene.run("bridge"));
    entries(&scene, 1);
    scene.temporal.cli("workflow terminate -w a");
    scene.wait_for_commit();
    assert_eq!(
        Vec::from_iter(replies(&scene).until_end().iter().map(|it| it.json()["status"].clone())),
        ["failed"]
    );
    assert_eq!(entries(&scene, 1), [0]);
}
