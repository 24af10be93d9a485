//! The accumulator as a stream host, seen through Temporal's stock clients.

use std::process::Command;

use base64::prelude::*;
use prost::Message;
use temporalio_common::protos::temporal::api::common::v1::Payload;

use super::options::record;
use crate::support::*;
use crate::whole::own_workflows::typescript;

const ID: &str = "accumulator-g0";

/// The client publishes numbered notes until it has seen two rollovers, closes the workflow, and prints what it read.
fn follows_two_rollovers_and_the_end(mut client: Command, history_name: &str) {
    let temporal = TemporalServer::start(false, &["limit.historyCount.suggestContinueAsNew=40"]);
    let scene = Scene::on(Kafka::shared(), temporal, 1)
        .route(json!({"accumulator": {"lifetime": "entity", "max_items": 1, "close_grace": "2s"}}));
    let _weir = scene.run("bridge,worker");
    scene.send(1, 3);
    scene.wait_for_commit();
    let events = json_lines(&finish(scene.temporal.aim(client.arg(ID))).ok());
    let head = scene.temporal.query(ID, "__temporal_workflow_stream_offset", &[]).as_u64().unwrap();
    assert_eq!(
        events.iter().map(|event| event["offset"].as_u64().unwrap()).collect::<Vec<_>>(),
        (0..head).collect::<Vec<_>>()
    );
    let of = |topic: &str| {
        events
            .iter()
            .filter(|event| event["topic"] == topic)
            .map(|event| event["data"].clone())
            .collect::<Vec<_>>()
    };
    assert!(
        of("notes").len() > 2 && of("notes").iter().zip(0..).all(|(note, number)| *note == number),
        "{:?}",
        of("notes")
    );
    assert_eq!(of("batches").len(), 3);
    let last = of("status").pop().unwrap();
    assert!(last["event"] == "completed" && last["rollovers"].as_u64() >= Some(2), "{last}");
    record(history_name, &scene.temporal.runs()[1]);
}

#[test]
fn the_stock_python_client_subscribes_and_publishes() {
    follows_two_rollovers_and_the_end(python("tests/python/stream_client.py"), "python-subscriber");
}

#[test]
fn the_stock_typescript_client_subscribes_and_publishes() {
    follows_two_rollovers_and_the_end(
        typescript("tests/typescript/stream-client.ts"),
        "typescript-subscriber",
    );
}

#[test]
fn the_host_pages_filters_dedups_and_truncates() {
    let scene = Scene::new(1);
    let _worker = scene.run("worker");
    scene.temporal.start(
        "weir.Accumulator",
        "weir",
        ID,
        &[json!({"group": "g0", "settings": {"entity": true}})],
    );
    let data =
        BASE64_STANDARD.encode(Payload { data: vec![b'7'; 300_000], ..Default::default() }.encode_to_vec());
    for (topic, sequence) in [("a", 1), ("repeat", 1), ("b", 2), ("a", 3), ("late", 2)] {
        scene.temporal.signal(
            ID,
            "__temporal_workflow_stream_publish",
            &[json!({"items": [{"topic": topic, "data": data}], "publisher_id": "p", "sequence": sequence})],
        );
    }
    let page = |topics: &[&str], from: u64| {
        let page = scene.temporal.query(
            ID,
            "__temporal_workflow_stream_poll",
            &[json!({"topics": topics, "from_offset": from})],
        );
        json!([
            page["items"].as_array().unwrap().iter().map(|item| &item["topic"]).collect::<Vec<_>>(),
            page["next_offset"],
            page["more_ready"]
        ])
    };
    assert_eq!(page(&[], 0), json!([["status", "a", "b"], 3, true]));
    assert_eq!(page(&["a"], 0), json!([["a", "a"], 4, false]));
    scene.temporal.signal(ID, "ack", &[json!(3)]);
    assert_eq!(page(&[], 1), json!([["a"], 4, false]));
    let mut poll = Command::new(tool("venv/bin/temporal"));
    poll.args([
        "workflow",
        "update",
        "execute",
        "-w",
        ID,
        "--name",
        "__temporal_workflow_stream_poll",
        "--input",
        r#"{"from_offset":1}"#,
    ]);
    assert_has(&finish(scene.temporal.aim(&mut poll)).fails(1), &["TruncatedOffset"]);
}
