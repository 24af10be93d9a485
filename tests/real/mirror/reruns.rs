//! The mirror, on chains whose runs start again: retries, cron schedules and loops.

use temporalio_common::protos::temporal::api::common::v1::RetryPolicy;
use temporalio_common::protos::temporal::api::enums::v1::WorkflowExecutionStatus::*;

use super::copying::{delete_the_second_of_three_runs, numbers, publishers, start};
use crate::support::*;

fn closing() -> Scene {
    publishers().mirror(json!({"closing_record": true}))
}

/// All of the one workflow's events, once it has been copied to its end.
fn events(scene: &Scene) -> Value {
    let is_on = |record: &Seen, topic| record.header("weir.stream_topic") == topic;
    let mut output = scene.output();
    let records = output
        .until("the chain has ended", |records| records.iter().any(|record| is_on(record, "weir.closed")));
    records.iter().filter(|record| is_on(record, "attempts")).map(Seen::json).collect()
}

fn start_retried(scene: &Scene, input: Value) {
    let policy = RetryPolicy {
        initial_interval: std::time::Duration::from_millis(100).try_into().ok(),
        ..Default::default()
    };
    scene
        .temporal
        .start_with("Retried", "python", "w", &[input], |request| request.retry_policy = Some(policy));
    scene.temporal.wait_for_status("w", Completed);
}

#[test]
fn each_attempt_of_a_retried_workflow_is_copied() {
    let scene = closing();
    let _worker = scene.python_worker();
    start_retried(&scene, json!({}));
    let _mirror = scene.run("mirror");
    assert_eq!(events(&scene), json!([1, "done", 2, "done", 3, "done"]));
}

#[test]
fn a_retry_after_a_rollover_does_not_repeat_what_was_carried_into_it() {
    let scene = closing();
    let _worker = scene.python_worker();
    start_retried(&scene, json!({"rolls_over": true}));
    let _mirror = scene.run("mirror");
    assert_eq!(events(&scene), json!(["first", 1, "done", 2, "done", 3, "done"]));
}

#[test]
fn a_deleted_attempt_is_a_gap_and_the_next_is_copied_from_its_start() {
    let scene = closing();
    let _worker = scene.python_worker();
    start_retried(&scene, json!({}));
    let second = delete_the_second_of_three_runs(&scene, "w");
    let mirror = scene.run("mirror");
    assert_eq!(events(&scene), json!([1, "done", 3, "done"]));
    assert_has(&mirror.log(), &["GAP", &second]);
}

#[test]
fn each_cron_run_is_copied_and_one_that_waits_for_its_time_is_no_problem() {
    let scene = closing();
    let (_worker, mirror) = (scene.python_worker(), scene.run("mirror").ready());
    for (id, schedule) in [("w", "@every 2s"), ("yearly", "@every 8760h")] {
        scene.temporal.start_with("Retried", "python", id, &[json!({})], |request| {
            request.cron_schedule = schedule.into()
        });
    }
    wait_until("three runs have completed", || {
        scene.temporal.list().iter().filter(|run| run.status() == Completed).count() >= 3
    });
    scene.temporal.cli("workflow terminate -w w");
    let events = events(&scene);
    scene.temporal.wait_for_status("w", Terminated);
    let runs = wait_for("every run is listed as closed", || {
        Some(scene.temporal.list())
            .filter(|runs| runs.iter().filter(|run| run.close_time.is_none()).count() == 1)
    });
    let completed = runs.iter().filter(|run| run.status() == Completed).count();
    assert_eq!(events, (0..completed).flat_map(|_| [json!(1), json!("done")]).collect::<Value>());
    assert_eq!(
        (mirror.metric("mirror_workflows", "").min(1), mirror.metric("mirror_stuck_workflows", "")),
        (1, 0)
    );
}

#[test]
fn a_run_that_continues_with_its_own_input_has_a_stream_of_its_own() {
    let scene = closing();
    let (_worker, _mirror) = (scene.python_worker(), scene.run("mirror"));
    scene.temporal.start("Looping", "python", "w", &[json!("same")]);
    assert_eq!(events(&scene), json!(["done", "done", "done"]));
}

#[test]
fn an_equal_input_is_known_through_a_codec_with_a_nonce() {
    let codec = services(&[]);
    let scene = closing().with(json!({"temporal": {"codec": {"url": codec.url()}}}));
    let (_worker, _mirror) =
        (scene.python_worker_with(|command| _ = command.arg("--salted")), scene.run("mirror"));
    scene.temporal.start("Looping", "python", "w", &[json!("same")]);
    assert_eq!(events(&scene), json!(["done", "done", "done"]));
}

#[test]
fn a_released_checkpoint_in_a_run_that_then_starts_again_loses_nothing() {
    let scene = closing();
    let _worker = scene.python_worker();
    let released = Process::start(&mut scene.command_of(released_weir(), &["run", "--role", "mirror"]));
    scene.temporal.start("Looping", "python", "w", &[json!("waits")]);
    scene.stream("attempts", 1);
    released.stop();
    let _mirror = scene.run("mirror");
    scene.temporal.signal("w", "go_on", &[]);
    assert_eq!(events(&scene), json!(["done", "done", "done"]));
}

#[test]
fn continued_runs_are_one_chain_where_a_description_has_no_first_run_id() {
    let (scene, _gateway) = closing().behind_gateway("--as-1-24");
    let _worker = scene.python_worker();
    start(&scene, "w", json!({"runs": 3, "events": 2}));
    scene.temporal.wait_for_status("w", Completed);
    wait_until("three runs are listed", || scene.temporal.list().len() == 3);
    let mirror = scene.run("mirror");
    scene.stream("weir.closed", 1);
    start(&scene, "w", json!({"events": 1, "published": 6}));
    let mut output = scene.output();
    let records = output.until("the next chain is copied", |records| numbers(records, "w").contains(&6));
    assert_eq!(numbers(records, "w"), (0..7).collect::<Vec<_>>());
    assert_eq!(mirror.metric("mirror_gaps_total", ""), 0);
}

#[test]
fn a_delayed_run_that_a_signal_has_started_early_is_copied() {
    let scene = publishers();
    let (_worker, _mirror) = (scene.python_worker(), scene.run("mirror"));
    scene.temporal.start_with(
        "Publisher",
        "python",
        "w",
        &[json!({"events": 2, "end": "wait"})],
        |request| {
            request.workflow_start_delay = std::time::Duration::from_secs(86_400).try_into().ok();
        },
    );
    scene.temporal.cli(
        "workflow signal-with-start -w w --type Publisher -t python --signal-name truncate --signal-input 0",
    );
    assert_eq!(numbers(scene.output().until_count(2), "w"), [0, 1]);
}
