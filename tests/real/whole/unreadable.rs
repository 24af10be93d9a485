//! Signals, pages and runs that weir cannot read. None may pass for an empty one.

use temporalio_common::protos::temporal::api::enums::v1::WorkflowExecutionStatus::*;

use crate::mirror::copying::{numbers, publishers, start};
use crate::support::*;

#[test]
fn a_publish_that_is_stored_outside_or_lists_no_items_is_counted_and_named() {
    let scene = Scene::new(1).route(json!({"accumulator": {"lifetime": "entity"}}));
    let weir = scene.run_all();
    scene.send(1, 1);
    scene.wait_for_commit();
    for argument in [json!({"events": [1]}), json!({"items": []})] {
        scene.temporal.signal("accumulator-g0", "__temporal_workflow_stream_publish", &[argument]);
    }
    finish(scene.temporal.aim(python("tests/python/storage.py").arg("accumulator-g0"))).ok();
    assert_eq!(scene.stream("notes", 1)[0].json(), "small");
    assert_has(&scene.cli(&["status", "g0"]).ok(), &["2 malformed", "external storage"]);
    assert_has(&weir.log(), &["SIGNAL DROPPED", "external storage"]);
    assert!(weir.metric("worker_signals_dropped_total", "external_storage") >= 1);
}

#[test]
fn a_page_that_is_stored_outside_is_named_and_waited_for() {
    let scene = publishers();
    let worker = scene.python_worker_with(|command| _ = command.env("EXTERNAL_STORAGE", "memory"));
    start(&scene, "w", json!({"events": 3, "padding": 100_000}));
    scene.temporal.wait_for_status("w", Completed);
    let mirror = scene.run("mirror");
    mirror.wait_for_metric("mirror_stuck_workflows", "external_storage", 1);
    worker.kill();
    let _worker = scene.python_worker();
    assert_eq!(numbers(scene.output().until_count(3), "w"), [0, 1, 2]);
}

#[test]
fn an_sdk_with_no_poll_query_is_read_by_update_and_what_it_drops_first_is_an_exact_gap() {
    let mut scene = publishers().mirror(json!({"closing_record": true}));
    let _early = scene.python_worker_with(|command| _ = command.env("PYTHONPATH", tool("early-sdk")));
    start(&scene, "closed", json!({"events": 3}));
    start(&scene, "silent", json!({}));
    scene.temporal.start("Taker", "python", "streamless", &[json!("g"), json!(1)]);
    scene.temporal.query("streamless", "__temporal_workflow_metadata", &[]);
    scene.temporal.cli("workflow terminate -w streamless");
    scene.temporal.wait_until_all_closed();
    let ids = ["partly", "wholly"];
    ids.iter().for_each(|id| start(&scene, id, json!({"events": 2, "end": "wait"})));
    let (first, mut output) = (scene.run("mirror"), scene.output());
    output.until_count(7);
    first.wait_for_log("GAP: stream offsets 0 to 2 were not copied");
    first.stop();
    for (id, kept_from) in ids.into_iter().zip([4, 6]) {
        (2..6).for_each(|n| scene.temporal.signal(id, "publish", &[json!("even"), json!({"n": n})]));
        scene.temporal.signal(id, "truncate", &[json!(kept_from)]);
    }
    let second = scene.run("mirror");
    second.wait_for_metric("mirror_gaps_total", "", 2);
    assert_has(&second.log(), &["offsets 2 to 3 were truncated", "offsets 2 to 5 were truncated"]);
    scene.temporal.signal("wholly", "publish", &[json!("even"), json!({"n": 6})]);
    let records = output.until_count(10);
    assert_eq!(ids.map(|id| numbers(records, id)), [vec![0, 1, 4, 5], vec![0, 1, 6]]);

    // Another mirror gets the answers that those updates had, the first of which knew of no later event.
    second.stop();
    scene.temporal.cli("workflow terminate -w partly");
    let other = format!("{}-other", scene.name);
    scene.config["mirrors"] =
        json!({&other: {"workflow_ids": ["partly"], "topic": other, "closing_record": true}});
    let (_third, mut output) = (scene.run("mirror").ready(), scene.kafka.tap(&other));
    let is_closing = |record: &Seen| record.header("weir.stream_topic") == "weir.closed";
    let records = output.until("its chain is finished", |records| records.iter().any(is_closing));
    assert_eq!(numbers(records, "partly"), [0, 1, 4, 5]);
}

#[test]
fn a_run_pinned_to_a_drained_version_holds_up_no_later_run() {
    let limits = [
        r#"matching.wv.VersionDrainageStatusVisibilityGracePeriod="1s""#,
        r#"matching.wv.VersionDrainageStatusRefreshInterval="1s""#,
        r#"matching.PollerHistoryTTL="2s""#,
    ];
    let scene = Scene::on(Kafka::shared(), TemporalServer::start(false, &limits), 1)
        .mirror(json!({"query": "TaskQueue = 'python'"}));
    let deploy = |build: &str| {
        let worker = scene.python_worker_with(|command| _ = command.env("PINNED_BUILD", build));
        let current =
            format!("worker deployment set-current-version --deployment-name tests --build-id {build} --yes");
        wait_until("the version is current", || scene.temporal.try_cli(&current).code == Some(0));
        worker
    };
    let first = deploy("one");
    start(&scene, "reused", json!({"events": 2}));
    scene.temporal.wait_for_status("reused", Completed);
    scene.temporal.start_with(
        "Publisher",
        "python",
        "scheduled",
        &[json!({"events": 1, "end": "wait"})],
        |request| {
            request.cron_schedule = "@every 1s".into();
        },
    );
    scene.temporal.query("scheduled", "__temporal_workflow_stream_offset", &[]);
    let _second = deploy("two");
    scene.temporal.signal("scheduled", "finish", &[]);
    wait_until("the next cron run has begun", || scene.temporal.list().len() == 3);
    first.kill();
    wait_until("the first version is drained", || {
        let query = scene.temporal.try_cli("workflow query -w reused --name status --command-timeout 3s");
        query.stderr.contains("is drained")
    });
    start(&scene, "reused", json!({"events": 2, "published": 2}));

    let (mirror, mut output) = (scene.run("mirror"), scene.output());
    output.until("the later runs are copied", |records| {
        numbers(records, "reused") == [2, 3] && numbers(records, "scheduled") == [0]
    });
    mirror.wait_for_metric("mirror_stuck_workflows", "version_drained", 1);
    assert_has(&mirror.log(), &["GAP", "pinned to a drained worker version"]);
    let _first = deploy("one");
    output.until("the earlier run is copied too", |records| numbers(records, "reused") == [2, 3, 0, 1]);
}

fn copies_through_a_growing_codec(events: usize, padding: usize) {
    let codec = services(&["--growth", "1.12"]);
    let scene = Scene::new(1)
        .padded(padding)
        .with(json!({"temporal": {"codec": {"url": codec.url()}}}))
        // A closed run would be read from its history.
        .route(json!({"accumulator": {"max_items": 1, "lifetime": "entity"}}));
    let others = scene.run("bridge,worker");
    scene.send(1, events);
    others.wait_for_metric("worker_batches_total", "", events as i64);
    let _mirror = scene.run("mirror");
    let items = scene.items(events);
    assert!(items.iter().all(|(_, item)| item["value"]["pad"].as_str().unwrap().len() == padding));
    checker::check_batches(&scene, scene.stream("batches", events).iter().map(Seen::text));
    wait_until("pages were asked for again", || scene.temporal.queries() > 2);
}

#[test]
fn a_closed_accumulator_is_replayed_through_a_codec() {
    let codec = services(&[]);
    let scene = Scene::new(1).with(json!({"temporal": {"codec": {"url": codec.url()}}}));
    let others = scene.run("bridge,worker");
    for _ in 0..3 {
        scene.send(1, 2);
        scene.wait_for_commit();
    }
    scene.temporal.wait_until_all_closed();
    others.stop();
    let _mirror = scene.run("mirror");
    scene.items(6);
    checker::check_batches(&scene, scene.stream("batches", 1).iter().map(Seen::text));
}

#[test]
fn a_page_that_a_codec_grows_past_the_payload_limit_is_read_in_smaller_ones() {
    copies_through_a_growing_codec(100, 20_000);
}

#[test]
fn an_event_that_a_codec_grows_past_the_payload_limit_is_read_in_pieces() {
    copies_through_a_growing_codec(1, 1_500_000);
}
