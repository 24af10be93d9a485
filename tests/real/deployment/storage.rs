//! External storage, with moto as S3 and the Python SDK's stock driver on the other side.

use rdkafka::producer::FutureProducer;
use temporalio_common::protos::temporal::api::enums::v1::WorkflowExecutionStatus::*;

use crate::mirror::copying::{numbers, publishers, start};
use crate::support::checker::*;
use crate::support::*;

const MB: usize = 1_000_000;

pub fn with_storage(mut scene: Scene, aws: &Aws) -> Scene {
    scene.environment = aws.environment();
    scene.environment.push(("EXTERNAL_STORAGE", "s3".into()));
    let s3 = json!({"bucket": "payloads", "region": Aws::REGION, "endpoint": aws.url()});
    scene.with(json!({"temporal": {"external_storage": {"s3": s3}}}))
}

fn with_activity(scene: Scene) -> Scene {
    scene.route(json!({"accumulator": {"activity": {"name": "record", "task_queue": "python"}}}))
}

pub fn produce_large(scene: &Scene, records: impl IntoIterator<Item = Outgoing>) {
    scene.kafka.set_topic(&scene.name, "max.message.bytes", "50000000");
    let producer: FutureProducer = scene
        .kafka
        .client(&[("message.max.bytes", "50000000"), ("enable.idempotence", "true")])
        .create()
        .unwrap();
    Kafka::produce_with(&producer, &scene.name, records);
}

/// Events of a group, with these paddings.
fn send(scene: &Scene, group: &str, paddings: &[usize]) {
    produce_large(
        scene,
        paddings.iter().flat_map(|padding| scene.padded_events_of([group.into()], *padding)),
    );
}

/// The paddings that the activity has seen, once it has every event. Judged by the checker.
fn handed_on(scene: &Scene, worker: &Process, group: &str) -> Vec<usize> {
    let printed = wait_for("every item is handed on", || {
        Some(worker.stdout())
            .filter(|text| text.ends_with('\n') && text.matches("\"pad\"").count() >= scene.sent_count())
    });
    check_batches(scene, printed.lines());
    let batches = json_lines(&printed).into_iter().filter(|batch| batch["group"] == group);
    let items = batches.flat_map(|batch| batch["items"].as_array().unwrap().clone());
    items.map(|item| item["value"]["pad"].as_str().unwrap().len()).collect()
}

fn stored_signals(scene: &Scene) -> usize {
    let runs = scene.temporal.runs();
    let inputs = runs.iter().flat_map(Run::signals).flat_map(|(_, signal)| &signal.input);
    inputs.filter(|input| input.payloads.iter().any(|payload| !payload.external_payloads.is_empty())).count()
}

fn publish(scene: &Scene, aws: &Aws, arguments: &[&str], threshold: usize) -> String {
    let mut command = python("tests/python/storage.py");
    command.args(arguments).envs(aws.environment()).env("THRESHOLD", threshold.to_string());
    finish(scene.temporal.aim(&mut command)).ok()
}

fn lengths(events: &[Seen]) -> Vec<usize> {
    events.iter().map(|event| event.json().as_str().unwrap().len()).collect()
}

#[test]
fn a_record_of_20_mb_reaches_an_activity_once_and_in_order_and_a_larger_one_is_a_dead_letter() {
    let aws = Aws::start(&["s3"]);
    let scene =
        with_activity(with_storage(Scene::new(1), &aws)).route(json!({"accumulator": {"clock": "log"}}));
    let python = scene.python_worker();
    assert_has(&scene.cli(&["check"]).ok(), &["external storage takes a payload"]);
    send(&scene, "g0", &[1, 2, 20 * MB, 3]);
    // Compression does not bring it under a usual topic's limit.
    let noise: String = std::iter::repeat_with(fastrand::alphanumeric).take(MB).collect();
    let too_large = format!(r#"{{"group":"g0","id":99,"noise":"{}"}}"#, noise.repeat(34));
    produce_large(&scene, [Outgoing::of(too_large.clone())]);
    send(&scene, "g0", &[4, 600_000, 5]);
    let _weir = scene.run_all();
    assert_eq!(handed_on(&scene, &python, "g0"), [1, 2, 20 * MB, 3, 4, 600_000, 5]);
    let letter = scene.dead_letters().until_count(1)[0].clone();
    assert_has(letter.header("__connect.errors.exception.message"), &["weir stores at most 335544"]);
    assert!(letter.text() == too_large);
    scene.temporal.wait_until_all_closed();
    scene
        .output()
        .until("the stream is whole", |records| records.iter().any(|it| it.text().contains("completed")));
}

#[test]
fn a_stored_signal_is_not_sent_again_after_a_crash() {
    let aws = Aws::start(&["s3"]);
    let scene = with_activity(with_storage(Scene::new(1), &aws)).route(json!({"item_key": null}));
    let (scene, proxy) = scene.proxied();
    let bridge = scene.run("bridge").ready();
    // Answers are lost from when the upload begins, which is after the history was measured.
    aws.set_fault("paused");
    send(&scene, "g0", &[3 * MB, 1]);
    wait_until("the upload has begun", || aws.count("s3 PUT") == 1);
    proxy.set(Mode::DropAnswers);
    aws.set_fault("none");
    wait_until("the signal has landed", || stored_signals(&scene) == 1);
    bridge.kill();
    assert_eq!(scene.committed(), 0);
    proxy.set(Mode::Pass);
    let (python, _weir) = (scene.python_worker(), scene.run("bridge,worker"));
    assert_eq!(handed_on(&scene, &python, "g0"), [3 * MB, 1]);
    assert_eq!(stored_signals(&scene), 1);
}

fn holds_a_group_for_its_stored_bytes(temporal: std::sync::Arc<TemporalServer>) {
    let aws = Aws::start(&["s3"]);
    let scene = with_activity(with_storage(Scene::on(Kafka::shared(), temporal, 1), &aws));
    let scene = scene.route(json!({"guard": {"max_bytes": "8MiB"}}));
    send(&scene, "g0", &[3 * MB; 6]);
    send(&scene, "g1", &[1]);
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("held_lanes", "history", 1);
    bridge.wait_for_metric("signals_total", "", 4);
    assert_eq!(aws.count("s3 PUT"), 3);
    let (python, _worker) = (scene.python_worker(), scene.run("worker"));
    assert_eq!(handed_on(&scene, &python, "g0"), [3 * MB; 6]);
}

#[test]
fn the_guard_counts_an_accumulators_stored_bytes() {
    holds_a_group_for_its_stored_bytes(TemporalServer::start(
        false,
        &["history.externalPayloadsEnabled=true"],
    ));
}

#[test]
fn the_guard_counts_them_itself_where_the_server_does_not() {
    holds_a_group_for_its_stored_bytes(TemporalServer::start(
        false,
        &["history.externalPayloadsEnabled=false"],
    ));
}

#[test]
fn an_activitys_stored_results_hold_no_lane() {
    let aws = Aws::start(&["s3"]);
    let temporal = TemporalServer::start(false, &["history.externalPayloadsEnabled=true"]);
    let scene = with_activity(with_storage(Scene::on(Kafka::shared(), temporal, 1), &aws));
    let scene = scene.route(json!({"accumulator": {"lifetime": "entity", "max_items": 1, "activity": {"name": "record_at_length"}}}));
    let (python, weir) = (scene.python_worker(), scene.run("bridge,worker"));
    send(&scene, "g0", &[1; 3]);
    weir.wait_for_metric("worker_batches_total", "", 3);
    wait_until("the lane is gone", || weir.metric("lanes", "") == 0);
    // A new lane measures before a signal of this size.
    send(&scene, "g0", &[200_000]);
    assert_eq!(handed_on(&scene, &python, "g0"), [1, 1, 1, 200_000]);
}

#[test]
fn a_store_that_is_away_holds_only_its_lanes_and_a_bad_object_is_named() {
    let aws = Aws::start(&["s3"]);
    let scene = with_activity(with_storage(Scene::new(1), &aws));
    aws.set_fault("away");
    send(&scene, "g0", &[3 * MB, 1]);
    send(&scene, "g1", &[2]);
    let (python, bridge) = (scene.python_worker(), scene.run("bridge"));
    bridge.wait_for_metric("held_lanes", "external_storage", 1);
    bridge.wait_for_metric("signals_total", "", 1);
    assert_eq!((scene.committed(), bridge.metric("dead_letters_total", "")), (0, 0));
    aws.set_fault("missing");
    scene.wait_for_commit();
    let worker = scene.run("worker");
    let object =
        format!("s3://payloads/v0/ns/{}/wt/weir.Accumulator/wi/accumulator-g0/ri/null/d/sha256/", scene.name);
    wait_until("the history names the object", || {
        let failures =
            format!("{:?}", scene.temporal.runs().iter().map(|run| &run.events).collect::<Vec<_>>());
        failures.contains(&object) && failures.contains("there is no such object")
    });
    aws.set_fault("corrupt");
    worker.wait_for_log("its hash is not the one in its reference");
    aws.set_fault("none");
    assert_eq!(handed_on(&scene, &python, "g0"), [3 * MB, 1]);
}

#[test]
fn held_groups_of_large_records_hold_up_no_neighbour() {
    let aws = Aws::start(&["s3"]);
    let scene = with_storage(Scene::new(1), &aws);
    aws.set_fault("away");
    for group in ["g0", "g1"] {
        send(&scene, group, &[20 * MB; 2]);
    }
    let bridge = scene.run("bridge");
    bridge.wait_for_metric("held_lanes", "external_storage", 2);
    send(&scene, "g2", &[1]);
    bridge.wait_for_metric("signals_total", "", 1);
}

#[test]
fn a_refusal_of_the_store_is_named_without_its_secrets() {
    let aws = Aws::start(&["s3"]);
    let mut scene = with_storage(Scene::new(1), &aws);
    scene.environment.push(("AWS_SESSION_TOKEN", "made-up-session".into()));
    let refusal = scene.cli(&["check"]).fails(1);
    assert_has(&refusal, &["s3://payloads", "SignatureDoesNotMatch", "s3:PutObject"]);
    assert!(!refusal.contains("made-up-session"));
}

#[test]
fn the_mirror_reads_stored_pages_and_events_and_waits_for_a_missing_one() {
    let aws = Aws::start(&["s3"]);
    let scene = with_storage(publishers(), &aws);
    let _python = scene.python_worker();
    start(&scene, "w", json!({"runs": 3, "events": 3, "padding": 100_000}));
    start(&scene, "open", json!({"end": "wait"}));
    wait_until("the runs have closed", || {
        scene.temporal.list().iter().filter(|run| run.close_time.is_some()).count() == 3
    });
    publish(&scene, &aws, &["open", "s3", "3000000", "--as-reference"], 256 << 10);
    aws.set_fault("missing");
    let mirror = scene.run("mirror");
    mirror.wait_for_log("there is no such object");
    mirror.wait_for_metric("mirror_stuck_workflows", "external_storage", 1);
    aws.set_fault("none");
    let records = scene.output().until_count(11).to_vec();
    check_mirror(&records);
    assert_eq!(numbers(&records, "w"), (0..9).collect::<Vec<_>>());
    assert_eq!(lengths(&scene.stream("notes", 2)), [3 * MB, 5]);
    scene.temporal.signal("open", "finish", &[]);
    let tailed = json_lines(&scene.cli(&["tail", "--workflow-id", "open", "--json"]).ok());
    assert_eq!(tailed[0]["data"].as_str().map(str::len), Some(3 * MB));
}

#[test]
fn an_accumulator_takes_stored_publishes_and_one_that_it_dropped_stays_dropped() {
    let aws = Aws::start(&["s3"]);
    let scene = Scene::new(1).route(json!({"accumulator": {"lifetime": "entity"}}));
    let without = scene.run_all();
    scene.send(1, 1);
    scene.wait_for_commit();
    publish(&scene, &aws, &["accumulator-g0", "s3", "5000000"], 256 << 10);
    scene.stream("notes", 1);
    without.stop();
    let plain = scene.config.clone();
    let scene = with_storage(scene, &aws);
    let weir = scene.run_all();
    publish(&scene, &aws, &["accumulator-g0", "s3", "1000000"], 256 << 10);
    assert_eq!(lengths(&scene.stream("notes", 3)), [5, MB, 5]);
    assert_has(&scene.cli(&["status", "g0"]).ok(), &["1 malformed"]);
    weir.stop();
    let (stored, mut scene) = (scene.config.clone(), scene);
    scene.config = plain;
    let without = scene.run("worker");
    scene.temporal.signal("accumulator-g0", "flush", &[]);
    wait_until("a task has failed", || {
        scene
            .temporal
            .runs()
            .iter()
            .any(|run| format!("{:?}", run.events).contains("set temporal.external_storage"))
    });
    without.stop();
    scene.config = stored;
    let _weir = scene.run_all();
    publish(&scene, &aws, &["accumulator-g0", "s3", "5000000"], 256 << 10);
    assert_eq!(lengths(&scene.stream("notes", 5)), [5, MB, 5, 5 * MB, 5]);
    check_mirror(scene.output().until_count(5));
}

#[test]
fn a_stock_subscriber_reads_an_accumulators_stored_page() {
    let aws = Aws::start(&["s3"]);
    let scene = with_storage(Scene::new(1), &aws).route(json!({"accumulator": {"lifetime": "entity"}}));
    let weir = scene.run("bridge,worker");
    scene.send(1, 1);
    scene.wait_for_commit();
    // With no threshold, its polls are stored too.
    assert_eq!(publish(&scene, &aws, &["accumulator-g0", "s3", "2000000", "--subscribe"], 0), "2000000\n5\n");
    weir.stop();
    // Its poll's answer has brought the run to its mark. A replay that left the poll out would not roll over.
    let weir = scene.run("worker");
    let first = wait_for("it has rolled over", || Some(scene.temporal.list()).filter(|runs| runs.len() == 2))
        .remove(0);
    let run_id = first.execution.unwrap().run_id;
    assert_has(
        &scene.temporal.cli(&format!("workflow query -w accumulator-g0 -r {run_id} --name status")),
        &["malformed"],
    );
    assert_eq!(weir.metric("worker_task_failures_total", ""), 0);
}

#[test]
fn a_large_batch_with_no_activity_is_mirrored_whole() {
    let aws = Aws::start(&["s3"]);
    let scene = with_storage(Scene::new(1), &aws);
    send(&scene, "g0", &[1, 10 * MB, 2]);
    let _weir = scene.run_all();
    let paddings: Vec<_> =
        scene.items(3).iter().map(|(_, item)| item["value"]["pad"].as_str().unwrap().len()).collect();
    assert_eq!(paddings, [1, 10 * MB, 2]);
    check_mirror(scene.output().until_count(3));
}

#[test]
fn the_codec_comes_before_storage_and_an_item_that_it_shrinks_is_kept() {
    let aws = Aws::start(&["s3"]);
    for (growth, is_stored) in [("1.1", true), ("0", false)] {
        let codec = services(&["--growth", growth]);
        let scene = with_activity(with_storage(Scene::new(1), &aws));
        let scene = scene.with(json!({"temporal": {"codec": {"url": codec.url()}}}));
        let python = scene.python_worker_with(|command| _ = command.arg("--salted"));
        send(&scene, "g0", &[1, 3 * MB, 2]);
        let _weir = scene.run("bridge,worker");
        assert_eq!(handed_on(&scene, &python, "g0"), [1, 3 * MB, 2]);
        wait_until("the history shows whether it was stored", || {
            stored_signals(&scene) == usize::from(is_stored)
        });
    }
}

#[test]
fn a_stock_workflow_is_started_and_signalled_with_stored_records() {
    let aws = Aws::start(&["s3"]);
    let cases = json!([
        {"when": {"value.type": "created"}, "delivery": "start"},
        {"delivery": "signal", "signal": {"name": "advance", "format": "item"}},
    ]);
    let workflow = json!({"type": "Order", "task_queue": "python", "id": "order/{group} é"});
    let route = json!({"item_key": null, "workflow": workflow, "cases": cases});
    let mut scene = with_storage(Scene::new(1), &aws).route(route);
    scene.config["routes"][&scene.name].as_object_mut().unwrap().remove("accumulator");
    let event =
        |kind| Outgoing::of(json!({"group": "g0", "type": kind, "pad": "x".repeat(5 * MB)}).to_string());
    produce_large(&scene, ["created", "paid", "paid", "shipped"].map(event));
    let (_python, _bridge) = (scene.python_worker(), scene.run("bridge"));
    scene.temporal.wait_for_status("order/g0 é", Completed);
    let stored = wait_for("the run is listed", || Some(stored_signals(&scene)).filter(|count| *count > 0));
    assert_eq!(stored, 3);
}
