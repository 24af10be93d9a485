//! `delivery: start`: a workflow for each record.

use std::collections::BTreeSet;

use super::life_cycle::closed_runs;
use crate::support::*;

fn starting(scene: Scene, workflow: Value) -> Scene {
    scene
        .route(json!({"delivery": "start", "workflow": {"type": "Order", "task_queue": "python", "id": "job-{item}"}}))
        .route(json!({"workflow": workflow}))
}

fn job(id: &str, fails: bool) -> Outgoing {
    Outgoing::of(json!({"group": "g", "id": id, "type": "shipped", "fails": fails}).to_string())
}

#[test]
fn a_start_has_its_arguments_and_options_and_needs_no_kafka_key() {
    let workflow = json!({
        "id": "{topic}-{partition}-{offset}",
        "args": ["{value}", {"lines": "{value.lines}", "of": ["{item}", "{{value}}", 1]}],
        "memo": {"total": "{value.total}"},
        "execution_timeout": "2h", "run_timeout": "1h", "task_timeout": "20s",
        "retry": {"max_attempts": 3, "non_retryable": "Declined"},
        "priority": {"key": 2, "fairness_key": "{item}", "fairness_weight": 0.5},
    });
    let scene = starting(Scene::new(1), workflow)
        .route(json!({"group_key": "key", "item_value": {"sum": "value.total"}}));
    let long_id = "é".repeat(40);
    let whole = format!(r#"{{"id":"{long_id}","total":1.10,"lines":[9007199254740993]}}"#);
    scene.produce([whole.as_str(), r#"{"id":2,"total":1}"#].map(Outgoing::of));
    let _bridge = scene.run("bridge");
    scene.wait_for_commit();
    let run = wait_for("the run is listed", || scene.temporal.runs().pop());
    assert_eq!(run.workflow_id, format!("{}-0-0", scene.name));
    let text = |bytes: &[u8]| String::from_utf8(bytes.into()).unwrap();
    assert_eq!(
        run.input().iter().map(|argument| text(&argument.data)).collect::<Vec<_>>(),
        [
            r#"{"sum":1.10}"#.into(),
            format!(r#"{{"lines":[9007199254740993],"of":["{long_id}","{{value}}",1]}}"#)
        ]
    );
    let started = run.started();
    assert_eq!(text(&started.memo.as_ref().unwrap().fields["total"].data), "1.10");
    let timeouts =
        [started.workflow_execution_timeout, started.workflow_run_timeout, started.workflow_task_timeout];
    assert_eq!(timeouts.map(|it| it.unwrap().seconds), [7200, 3600, 20]);
    let (retry, priority) = (started.retry_policy.as_ref().unwrap(), started.priority.as_ref().unwrap());
    assert_eq!((retry.maximum_attempts, &retry.non_retryable_error_types[0][..]), (3, "Declined"));
    assert_eq!(
        (priority.priority_key, &priority.fairness_key, priority.fairness_weight),
        (2, &"é".repeat(32), 0.5)
    );
    assert_has(
        scene.dead_letters().until_count(1)[0].header("__connect.errors.exception.message"),
        &["value.lines is missing"],
    );
    assert_has(&scene.cli(&["status", "A"]).fails(2), &["--workflow-id"]);
}

#[test]
fn reuse_says_which_closed_workflows_run_again() {
    for (reuse, runs) in [("reject", 2), ("failed_only", 3), ("allow", 4)] {
        let scene = starting(Scene::new(1), json!({"reuse": reuse}));
        let (_worker, bridge) = (scene.python_worker(), scene.run("bridge"));
        for expected in [2, runs] {
            scene.produce([job("good", false), job("bad", true)]);
            scene.wait_for_commit();
            assert_eq!(closed_runs(&scene, expected).len(), expected, "{reuse}");
        }
        bridge.wait_for_metric("records_skipped_total", "duplicate", 4 - runs as i64);
        scene.temporal.wait_for_calls_to_fall_to(10);
        let counts = [bridge.metric("starts_total", ""), bridge.metric("billable_actions_total", "start")];
        assert_eq!((counts, scene.temporal.actions()), ([runs as i64; 2], runs as u64), "{reuse}");
    }
}

/// Only the history tells these from new records: their workflows complete at once, and their IDs may run again.
#[test]
fn records_that_are_read_again_start_nothing_again_under_reuse_allow() {
    let scene = starting(Scene::new(1), json!({"reuse": "allow"}));
    let (_worker, bridge) = (scene.python_worker(), scene.run("bridge"));
    for round in 1..=2 {
        scene.produce((0..10).map(|id| job(&id.to_string(), false)));
        closed_runs(&scene, 10 * round);
    }
    scene.wait_for_commit();
    bridge.stop();
    let mut note = scene.kafka.commit_note(&scene.group(), &scene.name);
    note["offset"] = json!(0);
    note["since"] = json!(0);
    wait_until("the visibility store has every run", || scene.temporal.list().len() == 20);
    scene.kafka.commit(&scene.group(), &scene.name, 0, &note.to_string());
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("records_skipped_total", "already_delivered", 20);
    assert_eq!(bridge.metric("starts_total", ""), 0);
}

#[test]
fn starts_whose_answers_are_lost_run_once() {
    let (scene, proxy) = starting(Scene::new(1), json!({"reuse": "allow"})).proxied();
    let (_worker, bridge) = (scene.python_worker(), scene.run("bridge"));
    scene.produce([job("first", false)]);
    scene.wait_for_commit();
    proxy.set(Mode::DropAnswers);
    scene.produce((0..5).map(|id| job(&id.to_string(), false)));
    bridge.wait_for_metric("call_errors_total", "unreachable", 1);
    proxy.set(Mode::Pass);
    scene.wait_for_commit();
    let runs = closed_runs(&scene, 6);
    assert_eq!((runs.len(), runs.iter().map(|run| &run.workflow_id).collect::<BTreeSet<_>>().len()), (6, 6));
}

#[test]
fn a_start_that_the_server_finds_too_large_is_a_dead_letter() {
    let temporal = TemporalServer::start(false, &["limit.blobSize.error=10000", "limit.blobSize.warn=5000"]);
    let scene = starting(Scene::on(Kafka::shared(), temporal, 1), json!({}));
    let large = json!({"group": "g", "id": 1, "pad": "x".repeat(20_000)}).to_string();
    scene.produce([Outgoing::of(large.clone()), job("1", false)]);
    let _bridge = scene.run("bridge");
    scene.wait_for_commit();
    let letter = scene.dead_letters().until_count(1)[0].clone();
    assert_eq!((letter.header("weir.dead_letter.cause"), letter.text()), ("too_large", large.as_str()));
    assert!(scene.temporal.describe("job-1").is_some());
}

#[test]
fn a_search_attribute_of_the_wrong_type_is_a_dead_letter_and_an_unknown_one_holds() {
    let scene = starting(Scene::new(1), json!({"search_attributes": {"Amount": "{value.id}"}}));
    scene.produce([job("n/a", false), scene.event("g", 7)]);
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("held_lanes", "rejected", 2);
    scene.temporal.cli("operator search-attribute create --name Amount --type Int");
    scene.wait_for_commit();
    let letters = scene.dead_letters().until_end();
    assert_eq!((letters.len(), letters[0].header("weir.dead_letter.cause")), (1, "bad_value"));
    assert_has(letters[0].header("__connect.errors.exception.message"), &["Amount"]);
    assert!(scene.temporal.describe("job-7").is_some());
}

#[test]
fn max_calls_per_second_holds_over_two_replicas() {
    const LIMIT: usize = 20;
    let scene = starting(Scene::new(4), json!({})).route(json!({"max_calls_per_second": LIMIT}));
    let bridges = [scene.run("bridge"), scene.run("bridge")];
    wait_until("each has two partitions", || bridges.iter().all(|it| it.metric("partitions", "") == 2));
    scene.send(40, 10 * LIMIT);
    scene.wait_for_commit();
    let runs = wait_for("all are listed", || Some(scene.temporal.list()).filter(|it| it.len() == 10 * LIMIT));
    let seconds: Vec<_> = runs.iter().map(|run| run.start_time.unwrap().seconds).collect();
    assert!(bridges.iter().all(|bridge| bridge.metric("starts_total", "") > 0));
    assert!(seconds[seconds.len() - 1] - seconds[0] >= 8, "{seconds:?}");
}

#[test]
fn a_record_of_a_recreated_topic_runs_though_an_older_one_had_its_offset() {
    let scene = starting(Scene::new(1), json!({"id": "{topic}-{partition}-{offset}"}));
    let (_worker, bridge) = (scene.python_worker(), scene.run("bridge"));
    scene.produce(["a", "b"].map(|id| job(id, false)));
    closed_runs(&scene, 2);
    scene.recreate_topic();
    scene.produce(["c", "d", "e"].map(|id| job(id, false)));
    closed_runs(&scene, 5);
    bridge.wait_for_metric("warning", "reused_offset", 1);
    bridge.stop();

    scene.kafka.reset_offsets(&scene.group(), &scene.name, 0);
    scene.run("bridge").wait_for_metric("records_skipped_total", "duplicate", 3);
    let ids: BTreeSet<_> =
        closed_runs(&scene, 5).iter().map(|run| run.result().unwrap()[0]["id"].to_string()).collect();
    assert_eq!((ids.len(), scene.temporal.list().len()), (5, 5));
}

#[test]
fn starts_that_are_skipped_because_the_last_run_is_open_are_warned_of() {
    let scene = starting(Scene::new(1), json!({"id": "job-{group}", "reuse": "allow"}));
    let words = "last run is still open";
    assert_has(&scene.cli(&["check", "--offline"]).ok(), &[words]);
    scene.produce(["a", "b", "c"].map(|id| job(id, false)));
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("warning", "still_open", 1);
    scene.wait_for_commit();
    assert_has(&bridge.log(), &["starts are skipped", "job-g"]);
    assert_has(&bridge.get("/status.json").1, &[words, "2 so far"]);
}
