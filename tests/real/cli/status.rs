//! What `weir status` and `weir flush` say.

use crate::support::*;

#[test]
fn a_busy_worker_is_not_reported_as_absent() {
    // Temporal soon forgets a worker that does not poll, as one with no free slot does not.
    let temporal = TemporalServer::start(false, &["matching.PollerHistoryTTL=\"2s\""]);
    let scene = Scene::on(Kafka::shared(), temporal, 1);
    let status = |id: &str| scene.cli(&["status", "--workflow-id", id]).ok();
    let worker = scene.python_worker_with(|command| _ = command.env("ACTIVITY_SLOTS", "1"));
    scene.temporal.start("Busy", "python", "first", &[json!(scene.file("busy", ""))]);
    worker.wait_for_log("busy");
    scene.temporal.start("Busy", "python", "second", &[json!("absent")]);
    wait_until("Temporal has forgotten the worker", || status("second").contains("outlast waits"));
    assert!(!status("first").contains("outlast"), "{}", status("first"));
}

#[test]
fn a_task_that_waits_for_a_slow_worker_does_not_make_it_absent() {
    let scene = Scene::new(1);
    let worker = scene.python_worker();
    scene.temporal.start("Taker", "python", "first", &[json!("g"), json!(9)]);
    wait_until("the worker has polled", || scene.temporal.describe("first").unwrap().history_length > 2);
    worker.signal(libc::SIGSTOP);
    // Its open polls take the first of these.
    let ids = Vec::from_iter((0..12).map(|number| format!("later-{number}")));
    ids.iter().for_each(|id| scene.temporal.start("Taker", "python", id, &[json!("g"), json!(9)]));
    let shown = wait_for("the last one's wait is a problem", || {
        Some(scene.cli(&["status", "--workflow-id", &ids[11]]).ok()).filter(|it| it.contains("task queue"))
    });
    assert_has(&shown, &["the workers of the task queue python are busy"]);
    assert!(!shown.contains("no worker"), "{shown}");
}

#[test]
fn flush_says_flushed_only_where_something_was_pending() {
    let scene = Scene::new(1).route(json!({"accumulator": {"inactivity": "1h", "lifetime": "entity"}}));
    let _bridge = scene.run("bridge");
    scene.send(2, 6);
    scene.wait_for_commit();
    let unanswered = scene.cli(&["flush", "g1"]).ok();
    assert!(!unanswered.contains("flushed"), "{unanswered}");
    assert_has(&unanswered, &["no worker polls the task queue weir"]);
    let _worker = scene.run("worker");
    wait_until("the worker answers", || scene.cli(&["status", "g0"]).ok().contains("3 pending"));
    assert_eq!(scene.cli(&["flush", "g0"]).ok(), "accumulator-g0: flushed 3 items\n");
    assert_eq!(scene.cli(&["flush", "g0"]).ok(), "accumulator-g0: nothing was pending\n");
    let line = json_lines(&scene.cli(&["flush", "g0", "--json"]).ok()).remove(0);
    assert_eq!(line, json!({"workflow_id": "accumulator-g0", "flushed": false, "pending": 0}));
}
