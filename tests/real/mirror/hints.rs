//! The mirror's cost follows accumulators' events, and promise 6 holds however hints fail.

use crate::support::checker::*;
use crate::support::*;

/// Each item is a batch, and no look of the mirror's own comes within a test's time.
fn entities() -> Scene {
    Scene::new(1)
        .route(json!({"accumulator": {"lifetime": "entity", "max_items": 1, "inactivity": "1h"}}))
        .mirror(json!({"max_poll_interval": "1h"}))
}

#[track_caller]
fn wait_for_hinted(mirrors: &[&Process], count: usize) {
    wait_until(&format!("{count} streams have hints"), || {
        mirrors.iter().map(|mirror| mirror.metric("mirror_open_streams", "hints")).sum::<i64>()
            == count as i64
    });
}

#[test]
fn idle_accumulators_cost_next_to_no_calls_and_a_restart_reads_only_those_with_news() {
    const GROUPS: usize = 50;
    let scene = entities();
    let (_bridge, _worker, mirror) = (scene.run("bridge"), scene.run("worker"), scene.run("mirror"));
    scene.send(GROUPS, GROUPS);
    scene.items(GROUPS);
    wait_for_hinted(&[&mirror], GROUPS);
    scene.temporal.wait_for_calls_to_fall_to(5);
    scene.send(3, 3);
    scene.items(GROUPS + 3);
    scene.temporal.wait_for_calls_to_fall_to(5);
    mirror.stop();
    let readings = || scene.temporal.calls(Some("GetWorkflowExecutionHistory"));
    let before = readings();
    scene.send(2, 2);
    let mirror = scene.run("mirror");
    scene.items(GROUPS + 5);
    wait_for_hinted(&[&mirror], GROUPS);
    scene.temporal.wait_for_calls_to_fall_to(5);
    assert!(readings() - before < 10, "{} histories were read", readings() - before);
    assert_eq!(scene.temporal.queries(), 0);
    check(&scene);
}

#[test]
fn each_of_two_mirrors_hears_of_its_own_workflows_from_two_workers() {
    let scene = entities();
    let _others = (scene.run("bridge,worker"), scene.run("worker"));
    let mirrors = [scene.run("mirror"), scene.run("mirror")];
    scene.send(20, 20);
    scene.items(20);
    mirrors.iter().for_each(|mirror| mirror.wait_for_metric("mirror_open_streams", "hints", 1));
    wait_for_hinted(&mirrors.each_ref(), 20);
    scene.send(20, 60);
    check(&scene);
}

#[test]
fn a_large_open_accumulator_costs_one_query_for_an_event() {
    let scene = entities().padded(300_000);
    let weir = scene.run_all();
    scene.send(1, 1);
    scene.items(1);
    wait_for_hinted(&[&weir], 1);
    scene.temporal.wait_for_calls_to_fall_to(5);
    let before = scene.temporal.queries();
    for count in 2..=6 {
        scene.send(1, 1);
        scene.items(count);
    }
    scene.temporal.wait_for_calls_to_fall_to(5);
    assert_eq!(scene.temporal.queries() - before, 5);
    check(&scene);
}

#[test]
fn events_whose_hints_kafka_refuses_are_found() {
    let scene = entities();
    let (_others, mirror) = (scene.run("bridge,worker"), scene.run("mirror"));
    scene.send(5, 5);
    scene.items(5);
    wait_for_hinted(&[&mirror], 5);
    // The worker's beats still fit, so only their numbers tell.
    let topic = format!("weir.{}.hints", scene.name);
    let runs_told = || {
        let hints = scene.kafka.tap(&topic).until_end();
        hints.iter().filter(|hint| hint.json()["run"].is_object()).count()
    };
    scene.kafka.set_topic(&topic, "max.message.bytes", "320");
    scene.temporal.wait_for_calls_to_fall_to(5);
    let before = runs_told();
    scene.send(5, 5);
    check(&scene);
    assert_eq!(runs_told(), before);
}

#[test]
fn a_worker_with_no_access_to_kafka_is_noticed_and_its_accumulators_are_polled() {
    let scene = entities();
    let (_bridge, worker, mirror) = (scene.run("bridge"), scene.run("worker"), scene.run("mirror"));
    scene.send(5, 5);
    scene.items(5);
    wait_for_hinted(&[&mirror], 5);
    worker.stop();
    let scene = scene.with(json!({"kafka": {"brokers": format!("127.0.0.1:{}", free_port())}}));
    let cut_off = scene.run("worker").ready();
    scene.send(5, 5);
    scene.items(10);
    wait_for_hinted(&[&mirror], 0);
    scene.send(5, 5);
    check(&scene);
    cut_off.wait_for_log("cannot send hints");
    assert_eq!(cut_off.metric("problem", ""), 0);
    cut_off.stop();
}

#[test]
fn a_terminated_accumulator_is_read_to_its_end_with_no_worker() {
    let scene = entities().mirror(json!({"closing_record": true}));
    let (others, mirror) = (scene.run("bridge,worker"), scene.run("mirror"));
    scene.send(1, 1);
    scene.items(1);
    wait_for_hinted(&[&mirror], 1);
    others.stop();
    scene.temporal.signal("accumulator-g0", "add-items", &[json!({"items": [{"key": "never seen"}]})]);
    scene.temporal.cli("workflow terminate -w accumulator-g0");
    assert_eq!(scene.stream("weir.closed", 1)[0].json()["status"], "terminated");
    check_batches(&scene, scene.stream("batches", 1).iter().map(Seen::text));
    scene.temporal.wait_for_calls_to_fall_to(5);
    assert_eq!(scene.temporal.queries(), 0);
}

#[test]
fn a_restart_acknowledges_nothing_again() {
    let scene = entities().mirror(json!({"ack_signal": "ack"}));
    let (_others, mirror) = (scene.run("bridge,worker"), scene.run("mirror"));
    scene.send(5, 5);
    scene.items(5);
    let acks = || scene.temporal.calls(Some("SignalWorkflowExecution"));
    wait_until("each workflow is acknowledged", || acks() >= 5);
    scene.temporal.wait_for_calls_to_fall_to(5);
    mirror.stop();
    let (before, mirror) = (acks(), scene.run("mirror"));
    wait_for_hinted(&[&mirror], 5);
    scene.temporal.wait_for_calls_to_fall_to(5);
    assert_eq!(acks(), before);
}
