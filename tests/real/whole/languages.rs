//! Workers in four languages, with their SDKs' own converters. `make languages-test` runs these.

use std::collections::BTreeSet;
use std::process::Command;

use prost::Message;
use temporalio_common::protos::temporal::api::enums::v1::EventType;
use temporalio_common::protos::temporal::api::enums::v1::WorkflowExecutionStatus::*;

use super::own_workflows::run_configuration;
use crate::deployment::storage::{produce_large, with_storage};
use crate::mirror::copying::numbers;
use crate::support::*;

/// weir's copy lacks the field `note`.
const OLDER_SCHEMA: &str = r#"syntax = "proto3"; package shop;
    message OrderEvent { string order_id = 1; string type = 2; int32 quantity = 3; }"#;

#[derive(Message)]
struct OrderEvent {
    #[prost(string, tag = 1)]
    order_id: String,
    #[prost(string, tag = 2)]
    r#type: String,
    #[prost(int32, tag = 3)]
    quantity: i32,
    #[prost(string, tag = 4)]
    note: String,
}

fn go() -> Command {
    Command::new(tool("go/worker"))
}

fn java() -> Command {
    let (mut java, target) = (Command::new("java"), tool("java/target"));
    // A busy test machine would trip the deadlock detector.
    java.env("TEMPORAL_DEBUG", "true").args(["-XX:TieredStopAtLevel=1", "-cp"]);
    java.arg(format!("{0}/classes:{0}/dependency/*", target.display())).arg("orders.Main");
    java
}

fn typescript() -> Command {
    let mut node = without_aws_settings(Command::new(tool("bin/node")));
    node.current_dir(tool("typescript/.")).args(["--require", "tsx/cjs", "worker.ts"]);
    node
}

fn start_worker(scene: &Scene, mut command: Command) -> Process {
    Process::start(scene.temporal.aim(command.envs(scene.environment.clone())))
}

/// `way` chooses the route's case.
fn event(way: &str, order_id: &str, kind: &str, note: &str) -> Outgoing {
    let event = OrderEvent { order_id: order_id.into(), r#type: kind.into(), quantity: 2, note: note.into() };
    let headers =
        [("way", way), ("tenant", "acme"), ("team", "bill"), ("kind", "Order"), ("signal", "advance")];
    Outgoing {
        headers: headers.map(|(name, text)| (name, text.into())).into(),
        ..Outgoing::of(event.encode_to_vec())
    }
}

fn shop(scene: Scene) -> Scene {
    let case = |way: &str, mut case: Value| {
        case["when"] = json!({"header.way": way});
        case
    };
    let accumulator = json!({"type": "weir.Accumulator", "task_queue": "weir"});
    let schema = scene.file("order.proto", OLDER_SCHEMA);
    scene.route(json!({
        "format": "protobuf", "schema": {"file": schema}, "payload": "protobuf",
        "group_key": "value.order_id", "item_key": null,
        "workflow": {"type": "{header.kind}", "task_queue": "{header.team}ing", "id": "{group}", "headers": {"tenant": "{header.tenant}"}},
        "signal": {"name": "{header.signal}", "format": "item"},
        "accumulator": {"activity": {"name": "process", "task_queue": "{header.team}ing"}},
        "cases": [
            case("start", json!({"delivery": "start"})),
            case("signal", json!({"delivery": "signal"})),
            case("both", json!({"workflow": {"args": ["{value}"]}})),
            case("json", json!({"workflow": {"args": ["{value}"]}, "payload": "protobuf_json"})),
            case("bytes", json!({"delivery": "start", "workflow": {"type": "Archive"}, "payload": "bytes"})),
            case("batch", json!({"workflow": accumulator, "signal": {"name": "add-items", "format": "batch"}})),
        ],
    }))
}

#[track_caller]
fn result_of(scene: &Scene, id: &str) -> Value {
    let run = scene.temporal.run_where(id, |run| run.info.close_time.is_some());
    assert_eq!(run.info.status(), Completed, "{:?}", run.events.last());
    run.result().unwrap()
}

fn takes_every_delivery(worker: Command) {
    let scene = shop(Scene::new(1));
    let archived = event("bytes", "D", "created", "gift");
    scene.produce([
        event("start", "A", "created", "gift"),
        event("signal", "A", "shipped", "by van"),
        event("both", "B", "created", "gift"),
        event("both", "B", "shipped", "by van"),
        event("json", "C", "created", "gift"),
        event("json", "C", "shipped", "by van"),
        archived.clone(),
        event("batch", "E", "created", ""),
        event("batch", "E", "paid", ""),
    ]);
    let (worker, _weir) = (start_worker(&scene, worker), scene.run("bridge,worker"));
    for (id, events) in [
        ("A", json!(["created/2/gift", "shipped/2/by van"])),
        ("B", json!(["created/2/gift", "created/2/gift", "shipped/2/by van"])),
        ("C", json!(["created/2/", "created/2/", "shipped/2/"])),
    ] {
        assert_eq!(result_of(&scene, id), json!({"tenant": "acme", "events": events}));
    }
    assert_eq!(result_of(&scene, "D"), archived.value.unwrap().len());
    let bill = wait_for("the batch is billed", || json_lines(&worker.stdout()).pop());
    assert_eq!(
        json!([bill["order"], bill["lines"], bill["quantity"], bill["tenant"]]),
        json!(["E", 2, 4, "acme"])
    );
}

#[test]
#[ignore = "needs each language's build"]
fn go_takes_every_delivery() {
    takes_every_delivery(go());
}

#[test]
#[ignore = "needs each language's build"]
fn java_takes_every_delivery() {
    takes_every_delivery(java());
}

#[test]
#[ignore = "needs each language's build"]
fn typescript_takes_every_delivery() {
    takes_every_delivery(typescript());
}

#[test]
#[ignore = "needs each language's build"]
fn python_takes_every_delivery() {
    takes_every_delivery(python("tests/python/shop.py"));
}

#[test]
#[ignore = "needs each language's build"]
fn the_protobuf_example_works_with_go_and_with_java() {
    let scene = Scene::new(1);
    let _weir = run_configuration(&scene, "examples/protobuf/weir.yaml", "order-events");
    for (id, worker) in [("go", go()), ("java", java())] {
        let _worker = start_worker(&scene, worker);
        scene.produce(["created", "shipped"].map(|kind| event("", id, kind, "gift")));
        let summary = json!({"tenant": "acme", "events": ["created/2/gift", "shipped/2/gift"]});
        assert_eq!(result_of(&scene, &format!("order-{id}")), summary);
    }
}

#[test]
#[ignore = "needs each language's build"]
fn the_request_and_reply_example_works_with_go() {
    let scene = Scene::new(1);
    let request = |(id, cents): (&str, u32)| Outgoing {
        headers: vec![("correlation-id", id.into())],
        ..Outgoing::of(json!({"account": "a", "refund_id": id, "cents": cents}).to_string())
    };
    scene.produce([("r1", 1200), ("r1", 1200), ("r2", 99_000)].map(request));
    let _running = (
        run_configuration(&scene, "examples/request-reply/weir.yaml", "refunds"),
        start_worker(&scene, go()),
    );
    let topic = format!("{}.results", scene.name);
    wait_until("the mirror has made its topic", || !scene.kafka.is_unknown(&topic));
    let outline =
        |it: &Seen| json!([it.header("correlation-id"), it.json()["result"], it.json()["failure"]["type"]]);
    assert_eq!(
        Value::from_iter(scene.kafka.tap(&topic).until_count(2).iter().map(outline)),
        json!([["r1", {"refund_id": "r1", "paid": 1200}, null], ["r2", null, "NeedsApproval"]])
    );
}

/// The worker reads what weir has stored, and the mirror a page that the worker has stored.
fn shares_external_storage(worker: Command) {
    let aws = Aws::start(&["s3"]);
    let scene =
        with_storage(shop(Scene::new(1)), &aws).mirror(json!({"query": "WorkflowType = 'Publisher'"}));
    produce_large(&scene, [event("bytes", "large", "created", &"x".repeat(3_000_000))]);
    let note = std::iter::repeat_with(fastrand::alphanumeric).take(900_000).collect::<String>();
    produce_large(&scene, [event("start", "A", "shipped", &note)]);
    let _running = (start_worker(&scene, worker), scene.run("bridge,mirror"));
    let run = scene.temporal.run_where("A", |run| run.info.status() == Completed);
    assert!(!run.input()[0].external_payloads.is_empty(), "the argument was not stored");
    scene.temporal.wait_for_status("large", Completed);
    let stored = aws.count("s3 PUT");
    let script = json!({"events": 2, "padding": 300_000, "stays": true, "end": "wait"});
    scene.temporal.start("Publisher", "billing", "w", &[script]);
    assert_eq!(numbers(scene.output().until_count(2), "w"), [0, 1]);
    assert!(aws.count("s3 PUT") > stored, "no page was stored");
}

#[test]
#[ignore = "needs each language's build"]
fn typescript_and_weir_read_each_others_stored_payloads() {
    shares_external_storage(typescript());
}

#[test]
#[ignore = "needs each language's build"]
fn python_and_weir_read_each_others_stored_payloads() {
    shares_external_storage(python("tests/python/shop.py"));
}

#[test]
#[ignore = "needs each language's build"]
fn python_takes_messages_through_a_codec() {
    let (codec, mut worker) = (services(&[]), python("tests/python/shop.py"));
    let scene = shop(Scene::new(1)).with(json!({"temporal": {"codec": {"url": codec.url()}}}));
    scene.produce([event("start", "A", "created", "gift"), event("json", "A", "shipped", "")]);
    worker.arg("--salted");
    let _running = (start_worker(&scene, worker), scene.run("bridge"));
    let run = scene.temporal.run_where("A", |run| run.info.status() == Completed);
    assert_eq!(run.input()[0].metadata["encoding"], b"binary/zlib");
}

fn typescript_streams() -> (Scene, Process) {
    let mirror = json!({"query": "WorkflowType = 'Publisher'", "ack_signal": "ack", "closing_record": true});
    let scene = Scene::new(1).mirror(mirror);
    let worker = start_worker(&scene, typescript());
    (scene, worker)
}

fn updates_in(run: &Run) -> usize {
    run.events.iter().filter(|it| it.event_type() == EventType::WorkflowExecutionUpdateAccepted).count()
}

#[test]
#[ignore = "needs each language's build"]
fn a_typescript_stream_is_copied_once_through_a_crash_and_costs_nothing_while_idle() {
    let (scene, _worker) = typescript_streams();
    let mirror = scene.run("mirror").ready();
    let start = |id, script| scene.temporal.start("Publisher", "billing", id, &[script]);
    start("rolls", json!({"runs": 3, "events": 2, "pause": 500, "waits": true}));
    start("stays", json!({"events": 3, "padding": 400_000, "stays": true}));
    let mut output = scene.output();
    output.until("a run is copied", |records| !numbers(records, "rolls").is_empty());
    mirror.kill();
    let mirror = scene.run("mirror");
    scene.stream("weir.closed", 1);
    let records = output.until("all is copied", |records| records.len() >= 10);
    assert_eq!((numbers(records, "rolls"), numbers(records, "stays")), ((0..6).collect(), vec![0, 1, 2]));
    assert!(!mirror.log().contains("GAP"), "{}", mirror.log());
    let stays = scene.temporal.run_where("stays", |run| run.arguments("ack").last() == Some(&&b"3"[..]));
    assert_eq!(updates_in(&stays), 3, "a page has one of these events");

    let costs = || (scene.temporal.actions(), scene.temporal.calls(Some("ListWorkflowExecutions")));
    let mut since = costs();
    wait_until("nothing is billed in ten of the mirror's scans", || {
        let now = costs();
        if now.0 != since.0 {
            since = now;
        }
        now.1 >= since.1 + 10
    });
}

#[test]
#[ignore = "needs each language's build"]
fn what_a_closed_typescript_run_left_unread_is_an_exact_gap_unless_the_next_run_carries_it() {
    let (scene, _worker) = typescript_streams();
    let start = |id, script| scene.temporal.start("Publisher", "billing", id, &[script]);
    start("ended", json!({"events": 6}));
    start("carried", json!({"runs": 3, "events": 2, "stays": true}));
    start("forgot", json!({"runs": 2, "events": 4, "forgets": true, "stays": true}));
    wait_until("each last run has begun", || scene.temporal.list().len() == 6);
    scene.temporal.wait_for_status("ended", Completed);
    let mirror = scene.run("mirror");
    let mut output = scene.output();
    let records = output.until_count(11);
    assert_eq!(
        (numbers(records, "carried"), numbers(records, "forgot")),
        ((0..6).collect(), (4..8).collect())
    );
    mirror.wait_for_metric("mirror_gaps_total", "", 2);
    let gaps = json_lines(&mirror.log()).into_iter().filter_map(|line| {
        let (offsets, _) =
            line["message"].as_str()?.strip_prefix("GAP: stream offsets ")?.split_once(" were")?;
        Some(format!("{} {offsets}", line["workflow_id"].as_str()?))
    });
    assert_eq!(BTreeSet::from_iter(gaps), ["ended 0 to 5", "forgot 0 to 3"].map(String::from).into());
}
