//! `workflow.when_open` and `max_running`.

use temporalio_common::protos::temporal::api::enums::v1::WorkflowExecutionStatus::*;

use super::jobs::*;
use crate::support::*;

#[track_caller]
fn wait_for_queue(bridge: &Process, running: i64, queued: i64) {
    wait_until(&format!("{running} run and {queued} are queued"), || {
        (bridge.metric("running_workflows", ""), bridge.metric("queued_records", "")) == (running, queued)
    });
}

#[test]
fn an_ids_records_run_one_at_a_time_however_each_ends() {
    let workflow = json!({"type": "Job", "task_queue": "jobs", "id": "{group}", "when_open": "queue", "run_timeout": "5s",
        "retry": {"max_attempts": 2, "initial_interval": "100ms"}});
    let scene = Scene::new(1).route(json!({"delivery": "start", "workflow": workflow}));
    let ends = ["complete", "fail", "continue", "complete"];
    scene.produce((0..).zip(ends).map(|(id, end)| timed("a", id, "", end, 100)));
    // The second is a producer's resend.
    scene.produce([(4, "wait"), (4, "wait"), (5, "complete")].map(|(id, end)| record("b", id, "", end)));
    let (_worker, bridge) = (worker(&scene), scene.run("bridge"));
    let all = chains_where(&scene, 6, |all| all.iter().map(|chain| chain.runs.len()).sum::<usize>() >= 9);
    check_queue(&all, "a", 0..4);
    check_queue(&all, "b", 4..6);
    let runs_of = |record| all.iter().find(|chain| chain.record() == record).unwrap().runs.len();
    assert_eq!([1, 2, 4].map(runs_of), [2; 3], "a retry, a continuation and a timeout's retry");
    bridge.wait_for_metric("records_skipped_total", "duplicate", 1);
}

#[test]
fn a_queue_is_shown_costs_nothing_and_is_no_stall() {
    let scene = route(Scene::new(1)).route(json!({"max_running": 2, "max_long_polls": 1}));
    scene.kafka.set_topic(&scene.name, "retention.ms", "36000000");
    let timestamp = Some(chrono::Utc::now().timestamp_millis() - 6 * 3_600_000);
    let groups = ["a", "a", "b", "c", "a"];
    scene.produce(
        (0..).zip(groups).map(|(id, group)| Outgoing { timestamp, ..record(group, id, "queue", "wait") }),
    );
    let bridge = scene.run("bridge");
    wait_for_queue(&bridge, 2, 3);
    bridge.wait_for_metric("set_aside_retention_percent", "", 60);
    let figures = ["oldest_undelivered_seconds", "main_lag_records", "held_lanes", "set_aside_groups"];
    assert_eq!(figures.map(|name| bridge.metric(name, "")), [0; 4]);
    let page: Value = serde_json::from_str(&bridge.get("/status.json").1).unwrap();
    let route = &page["routes"][&scene.name];
    assert_eq!((&route["running"], &route["queued"]), (&json!(2), &json!(3)));
    assert_has(&page["problems"].to_string(), &["the queue in", "retention"]);
    wait_until("`weir status` has the queue", || {
        scene.cli(&["status", "a"]).ok().contains("2 running, 3 queued")
    });
    assert_has(&scene.cli(&["status", "c"]).fails(1), &["2 running, 3 queued"]);

    // One of the two has the long poll, and the other is looked at in turn.
    for (id, next) in [("b", "c"), ("a", "a")] {
        let ended = scene.temporal.describe(id).unwrap().execution;
        scene.temporal.cli(&format!("workflow terminate -w {id}"));
        wait_until("the next has started", || {
            scene.temporal.describe(next).is_some_and(|run| run.execution != ended)
        });
    }
    wait_for_queue(&bridge, 2, 1);
    scene.temporal.assert_actions(4);
    assert_eq!(most_at_once(chains_where(&scene, 4, |_| true).iter()), 2);
}

#[test]
fn a_start_that_waits_for_anothers_run_is_not_billed() {
    let scene = route(Scene::new(1));
    scene.temporal.start("Job", "jobs", "a", &[json!({"id": 0})]);
    scene.produce([1, 2].map(|id| record("a", id, "queue", "")));
    let bridge = scene.run("bridge");
    wait_for_queue(&bridge, 1, 2);
    scene.temporal.wait_for_calls_to_fall_to(5);
    scene.temporal.assert_actions(1);
    let _worker = worker(&scene);
    check_queue(&chains_where(&scene, 3, |_| true), "a", 0..3);
    scene.temporal.assert_actions(3);
}

/// More are running than a commit can name, and the buffer holds few of those that wait.
#[test]
fn a_new_owner_finds_what_is_running_and_still_signals_it() {
    const MOST: usize = 70;
    let scene = route(Scene::new(1)).route(json!({"max_running": MOST})).with(json!({"buffer": "1MiB"}));
    let start = |id| record(&format!("j{id}"), id, "queue", "wait");
    scene.produce((0..MOST as u64 + 5).map(start));
    let bridge = scene.run("bridge");
    wait_for_queue(&bridge, MOST as i64, 5);
    bridge.kill();
    scene.produce([record("j0", 0, "finish", ""), record("j1", 0, "terminate", "")]);
    scene.produce((MOST as u64 + 5..2000).map(start));
    let (_worker, bridge) = (worker(&scene), scene.run("bridge"));
    scene.temporal.wait_for_status("j0", Completed);
    wait_for_queue(&bridge, MOST as i64, 2000 - MOST as i64 - 2);
    let all = chains_where(&scene, MOST + 2, |_| true);
    assert_eq!((all.len(), most_at_once(all.iter())), (MOST + 2, MOST));
    assert!(bridge.metric("lanes", "") < 1000, "the backlog did not stay in Kafka");
}

#[test]
fn one_slot_goes_round_the_partitions_of_two_replicas() {
    let scene = route(Scene::new(4)).route(json!({"max_running": 1}));
    let (_worker, bridges) = (worker(&scene), [scene.run("bridge"), scene.run("bridge")]);
    wait_until("each has two partitions", || bridges.iter().all(|it| it.metric("partitions", "") == 2));
    let into = |partition: i32, id| Outgoing {
        partition: Some(partition),
        ..timed(&format!("p{partition}"), id, "queue", "", 100)
    };
    scene.produce((0..10_000).map(|id| into(0, id)));
    wait_until("the busy partition has begun", || scene.temporal.describe("p0").is_some());
    scene.produce((1..4).flat_map(|partition| [0, 1].map(|id| into(partition, id))));
    let all =
        chains_where(&scene, 7, |all| all.iter().filter(|chain| chain.workflow_id != "p0").count() == 6);
    (1..4).for_each(|partition| check_queue(&all, &format!("p{partition}"), 0..2));
    assert_eq!(most_at_once(all.iter()), 1);
}

#[test]
fn a_replacement_that_is_read_again_ends_no_run() {
    let scene = route(Scene::new(1)).route(json!({"item_key": null}));
    scene.produce((0..3).map(|id| record("a", id, "replace", "wait")));
    let bridge = scene.run("bridge");
    scene.wait_for_commit();
    bridge.stop();
    read_again(&scene);
    scene.run("bridge").wait_for_metric("records_skipped_total", "already_delivered", 3);
    let all = chains_where(&scene, 3, |all| all[1].runs[0].info.close_time.is_some());
    let fates: Vec<_> = all.iter().map(|chain| (chain.record(), chain.runs[0].info.status())).collect();
    assert_eq!(fates, [(0, Terminated), (1, Terminated), (2, Running)]);
}

/// The long ones keep the commit back, so the new owner reads more finished starts than its buffer holds.
#[test]
fn a_takeover_gets_past_the_finished_starts_between_running_workflows() {
    let workflow = json!({"type": "Job", "task_queue": "jobs", "id": "{group}"});
    let route = json!({"delivery": "start", "max_running": 70, "workflow": workflow});
    let scene = Scene::new(1).route(route).with(json!({"buffer": "512KiB"}));
    let start =
        |id| record(&format!("j{id}"), id, "", if id < 66 || id == 400 { "wait" } else { "complete" });
    scene.produce((0..=400).map(start));
    let (_worker, bridge) = (worker(&scene), scene.run("bridge"));
    wait_until("the last has started", || scene.temporal.describe("j400").is_some());
    bridge.stop();
    scene.produce([start(401)]);
    let _bridge = scene.run("bridge");
    scene.temporal.wait_for_status("j401", Completed);
}

#[test]
fn a_resend_that_waits_in_a_queue_is_dropped_after_a_takeover() {
    let scene = route(Scene::new(1));
    let ends = [(0, "complete"), (1, "wait"), (2, "complete"), (0, "complete"), (3, "complete")];
    scene.produce(ends.map(|(id, end)| record("a", id, "queue", end)));
    let (_worker, bridge) = (worker(&scene), scene.run("bridge"));
    bridge.wait_for_metric("starts_total", "", 2);
    bridge.stop();
    scene.temporal.signal("a", "finish", &[json!({})]);
    let _bridge = scene.run("bridge");
    scene.wait_for_commit();
    check_queue(&chains_where(&scene, 4, |_| true), "a", 0..4);
}

#[test]
fn a_queue_keeps_its_workflow_id_and_its_slot_when_the_route_changes() {
    let scene = route(Scene::new(1)).route(json!({"max_running": 1}));
    scene.produce([record("a", 0, "queue", "wait"), record("a", 1, "queue", "")]);
    let (_worker, bridge) = (worker(&scene), scene.run("bridge"));
    wait_for_queue(&bridge, 1, 1);
    bridge.stop();
    scene.produce([record("a", 2, "queue", "")]);
    let bridge = scene.run_changed(&json!({"workflow": {"id": "new-{group}"}}), "bridge");
    wait_for_queue(&bridge, 1, 2);
    scene.temporal.signal("a", "finish", &[json!({})]);
    scene.wait_for_commit();
    let all = chains_where(&scene, 3, |_| true);
    check_queue(&all, "a", 0..2);
    check_queue(&all, "new-a", [2]);
    assert_eq!(most_at_once(all.iter()), 1);
}
