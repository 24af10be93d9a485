//! The worker's memory, and what it tells of itself.

use crate::support::checker::*;
use crate::support::*;

#[test]
fn a_backlog_of_many_times_the_workers_memory_is_taken_in_with_few_replays() {
    const GROUPS: usize = 40;
    const MEMORY: i64 = 8 << 20;
    let activity = json!({"name": "record", "task_queue": "python"});
    let scene = Scene::new(1).padded(30_000).with(json!({"worker": {"memory": MEMORY}})).route(
        json!({"signal": {"max_bytes": 1}, "accumulator": {"max_bytes": "256KiB", "activity": activity}}),
    );
    scene.send(GROUPS, 25 * GROUPS);
    let (bridge, worker) = (scene.run("bridge"), scene.run("worker"));
    let mut peak = 0;
    wait_until("each group's first batch waits, with all its other items behind it", || {
        peak = peak.max(worker.metric("worker_memory_bytes", "cache"));
        bridge.delivered() == 25 * GROUPS as i64
            && worker.metric("worker_batches_waiting", "") == GROUPS as i64
    });
    // The polls that are open when it fills may each bring one more run, of an eighth of it. All 40 are five times it.
    assert!((MEMORY / 2..3 * MEMORY).contains(&peak), "{peak} bytes were cached");
    assert!(worker.metric("worker_evictions_total", "memory") > 0);
    let (replays, signals) = (worker.metric("worker_replays_total", ""), bridge.metric("signals_total", ""));
    assert!((1..signals / 2).contains(&replays), "{replays} replays for {signals} signals");
    let python = scene.python_worker();
    scene.temporal.wait_until_all_closed();
    check_batches(&scene, python.stdout().lines());
    wait_until("the cache is empty", || worker.metric("worker_memory_bytes", "") == 0);
}

#[test]
fn the_worker_tells_why_a_batch_waits_and_counts_each_batch_once_through_replays() {
    let retry = json!({"initial_interval": "1s", "backoff": 1});
    let activity = json!({"name": "refuse_first_item", "task_queue": "python", "retry": retry});
    let scene = Scene::new(1)
        .with(json!({"worker": {"cached_workflows": 2}}))
        .route(json!({"accumulator": {"lifetime": "entity", "max_items": 1, "activity": activity}}));
    let weir = scene.run("bridge,worker");
    let waiting = |activity: &str| format!(r#"route="{}",activity="{activity}""#, scene.name);
    let events = scene.events(6, 6);
    scene.produce(events.clone());
    weir.wait_for_metric("worker_batch_wait_seconds", &waiting("no_worker"), 1);
    weir.wait_for_metric("worker_batches_waiting", "", 6);
    let _python = scene.python_worker();
    weir.wait_for_metric("worker_batch_wait_seconds", &waiting("failing"), 1);
    weir.wait_for_metric("worker_batches_total", "handed_on", 5);
    scene.produce(events[1..].iter().cloned());
    weir.wait_for_metric("worker_duplicates_total", "", 5);
    let counts = ["worker_batches_total", "worker_duplicates_total", "worker_batches_waiting"];
    assert_eq!(counts.map(|name| weir.metric(name, &scene.name)), [5, 5, 1]);
    assert!(
        weir.metric("worker_replays_total", "") > 0 && weir.metric("worker_evictions_total", "other") > 0
    );
    assert!(weir.metric("worker_task_seconds_count", "") >= 16);
    weir.stop();
    let weir = scene.run("worker");
    weir.wait_for_metric("worker_batch_wait_seconds", &waiting("failing"), 1);
    scene.temporal.cli("workflow terminate -w accumulator-g0");
    wait_until("no batch waits", || {
        weir.metric("worker_batches_waiting", "") + weir.metric("worker_batch_wait_seconds", "") == 0
    });
}

#[test]
fn a_task_that_keeps_failing_is_counted() {
    let scene = Scene::new(1);
    let worker = scene.run("worker");
    scene.temporal.start("weir.Accumulator", "weir", "w", &[json!({"version": 99, "group": "g"})]);
    worker.wait_for_metric("worker_task_failures_total", "", 2);
    assert_eq!(worker.metric("worker_task_seconds_count", ""), 0);
}

#[test]
fn the_log_names_a_workflow_whose_activity_is_stalled() {
    let scene =
        Scene::new(1).route(json!({"accumulator": {"activity": {"name": "record", "task_queue": "nobody"}}}));
    let weir = scene.run("bridge,worker");
    scene.send(1, 1);
    weir.wait_for_log("BATCH WAITS");
    let log = weir.log();
    assert_has(
        log.lines().find(|line| line.contains("BATCH WAITS")).unwrap(),
        &["accumulator-g0", "no_worker"],
    );
}
