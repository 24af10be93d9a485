//! The replay filter, on histories that long activities, operators and standby clusters have made odd.

use std::time::Instant;

use temporalio_common::protos::temporal::api::enums::v1::EventType;
use temporalio_common::protos::temporal::api::enums::v1::WorkflowExecutionStatus::*;

use super::crashes::apply_unanswered;
use super::life_cycle::closed_runs;
use crate::support::checker::*;
use crate::support::*;

#[test]
fn a_signal_that_came_during_a_long_activity_is_not_sent_again() {
    let (scene, proxy) =
        Scene::new(1).route(json!({"workflow": {"type": "Busy", "task_queue": "python"}})).proxied();
    let (busy, worker) = (scene.file("busy", ""), scene.python_worker());
    scene.temporal.start("Busy", "python", "accumulator-g0", &[json!(busy)]);
    worker.wait_for_log("busy");
    // Longer than weir allows for clocks that differ.
    let_last(Instant::now(), 62);
    let bridge = scene.run("bridge");
    apply_unanswered(&scene, &proxy, &bridge, 1);
    bridge.kill();
    std::fs::remove_file(busy).unwrap();
    wait_until("the activity has ended", || {
        scene.temporal.runs()[0]
            .events
            .iter()
            .any(|event| event.event_type() == EventType::ActivityTaskCompleted)
    });
    proxy.set(Mode::Pass);
    let _bridge = scene.run("bridge");
    check_histories(&scene);
}

#[test]
fn no_start_is_repeated_after_a_run_is_reset_terminated_or_deleted() {
    const IDS: [&str; 4] = ["reset", "terminated", "first-deleted", "last-deleted"];
    let workflow = json!({"type": "Order", "task_queue": "python", "id": "{group}", "reuse": "allow"});
    let (scene, proxy) = Scene::new(1).route(json!({"delivery": "start", "workflow": workflow})).proxied();
    let produce = |round: usize| {
        let kind = |id| if id == "terminated" && round == 1 { "created" } else { "shipped" };
        scene.produce(
            IDS.map(|id| Outgoing::of(json!({"group": id, "id": round, "type": kind(id)}).to_string())),
        );
    };
    let (_worker, bridge) = (scene.python_worker(), scene.run("bridge").ready());
    proxy.set(Mode::Away);
    produce(0);
    let early_note = wait_for("the records are granted", || {
        Some(scene.kafka.commit_note(&scene.group(), &scene.name))
            .filter(|note| note["until"].as_i64() >= Some(16))
    });
    proxy.set(Mode::Pass);
    for round in 1..4 {
        closed_runs(&scene, 4 * round);
        produce(round);
        scene.wait_for_commit();
        if round == 1 {
            scene.temporal.cli("workflow terminate -w terminated");
        }
    }
    let runs = closed_runs(&scene, 16);
    bridge.kill();

    let run_of = |id: &str, round| {
        let run = runs.iter().filter(|run| run.workflow_id == id).nth(round).unwrap();
        run.info.execution.clone().unwrap().run_id
    };
    scene.temporal.cli(&format!(
        "workflow reset -w reset -r {} --type FirstWorkflowTask --reason test",
        run_of("reset", 0)
    ));
    scene.temporal.wait_for_status("reset", Completed);
    for (id, round) in [("first-deleted", 0), ("last-deleted", 3)] {
        scene.temporal.delete(id, &run_of(id, round));
        wait_until("the run is gone", || scene.temporal.describe_run(id, &run_of(id, round)).is_none());
    }
    wait_until("the store knows", || scene.temporal.list().len() == 15);
    // As if no later commit had reached Kafka.
    scene.kafka.commit(&scene.group(), &scene.name, 0, &early_note.to_string());
    let bridge = scene.run("bridge");
    scene.wait_for_commit();
    // Nothing is left to show that the last record of `last-deleted` had a run.
    wait_until("every record is counted", || {
        bridge.metric("starts_total", "") + bridge.metric("records_skipped_total", "") == 16
    });
    assert_eq!(
        (bridge.metric("starts_total", ""), bridge.metric("records_skipped_total", "already_delivered")),
        (1, 15)
    );
}

#[test]
fn a_standbys_older_histories_are_not_trusted() {
    let scene = Scene::new(1).route(json!({"workflow": {"type": "NobodyRunsThis"}}));
    let (scene, proxy) = scene.proxied();
    let bridge = scene.run("bridge");
    apply_unanswered(&scene, &proxy, &bridge, 2);
    bridge.kill();
    let standby = scene.file("standby", "");
    let (scene, _gateway) = scene.behind_gateway(&format!("--standby={}", standby.display()));
    let bridge = scene.run("bridge");
    wait_until("it holds its groups, or has sent them", || {
        bridge.metric("held_lanes", "standby") + bridge.delivered() > 0
    });
    let check = scene.cli(&["check"]);
    std::fs::remove_file(standby).unwrap();
    check_histories(&scene);
    assert_has(&(check.stdout + &check.stderr), &["standby cluster", "the active cluster east"]);
}
