//! `weir init` on topics as producers fill them.

use std::collections::BTreeSet;
use std::process::Command;
use std::sync::Arc;

use crate::support::*;

fn in_folder(scene: &Scene, arguments: &[&str]) -> Command {
    let mut command = weir();
    scene.temporal.aim(command.current_dir(&scene.folder).args(arguments));
    command
}

pub fn init(scene: &Scene, more: &[&str]) -> Finished {
    finish(in_folder(scene, &["init", "--brokers", &scene.kafka.brokers, "--topic", &scene.name]).args(more))
}

/// Gives three orders four records each. Returns the route's keys that are set, once `check`, `peek` and `test` agree.
fn propose(
    temporal: &Arc<TemporalServer>,
    more: &[&str],
    record: impl Fn(usize, usize) -> Outgoing,
) -> Vec<String> {
    let scene = Scene::on(Kafka::shared(), temporal.clone(), 2);
    scene.produce((0..12).map(|number| record(number % 3, number)));
    let said = init(&scene, &[more, &["--tests"]].concat()).ok();
    assert_has(&finish(&mut in_folder(&scene, &["test", "weir.test.yaml"])).ok(), &["2 passed, 0 failed"]);
    super::testing::assert_fits_schema(&scene.folder.path().join("weir.test.yaml"));
    assert_has(&said, &["Of 12 sampled records it would deliver 12"]);
    finish(&mut in_folder(&scene, &["check", "-c", "weir.yaml"])).ok();
    let peeked =
        json_lines(&finish(&mut in_folder(&scene, &["peek", "-c", "weir.yaml", "-n", "99", "--json"])).ok());
    assert_eq!(
        peeked.iter().map(|line| line["group"].to_string()).collect::<BTreeSet<_>>().len(),
        3,
        "{said}"
    );
    assert_eq!(scene.committed(), 0);
    let metadata = scene.kafka.client(&[]).create::<rdkafka::consumer::BaseConsumer>().unwrap();
    let topics =
        rdkafka::consumer::Consumer::fetch_metadata(&metadata, None, std::time::Duration::from_secs(30));
    assert_eq!(topics.unwrap().topics().iter().filter(|topic| topic.name().contains(&scene.name)).count(), 1);
    said.lines().take_while(|line| !line.starts_with("Wrote")).map(String::from).collect()
}

fn of(value: Value) -> Outgoing {
    Outgoing::of(value.to_string())
}

#[test]
fn plain_json_is_grouped_by_its_kafka_key_or_by_an_id_that_repeats() {
    let temporal = TemporalServer::own();
    let line = |order: usize, number: usize| json!({"orderId": format!("o{order}"), "item_id": number / 3, "quantity": number, "a\n${HOME}_id": order});
    assert_eq!(
        propose(&temporal, &[], |order, number| of(line(order, number)).keyed(format!("o{order}"))),
        ["format: json", "group_key: key", "item_key: value.item_id"]
    );
    assert_eq!(
        propose(&temporal, &[], |order, number| of(json!(line(order, number).to_string()))
            .keyed(format!("unique{number}"))),
        ["format: json", "json_in_string: true", "group_key: value.orderId", "item_key: value.item_id"]
    );
    assert_eq!(
        propose(&temporal, &[], |order, number| of(json!({"order_id": order, "line_id": 1, "n": number}))),
        ["format: json", "group_key: value.order_id"],
        "records that differ share that line_id"
    );
}

#[test]
fn envelopes_are_recognised() {
    let temporal = TemporalServer::own();
    let change = |row: usize, number: usize| {
        let (before, after) =
            if number < 9 { (json!(null), json!({"id": row})) } else { (json!({"id": row}), json!(null)) };
        json!({"before": before, "after": after, "op": if number < 9 { "u" } else { "d" }, "source": {"lsn": number}})
    };
    let connect = |payload: Value| json!({"schema": {"type": "struct"}, "payload": payload});
    assert_eq!(
        propose(&temporal, &[], |row, number| of(connect(change(row, number)))
            .keyed(connect(json!({"id": row})).to_string()))[1..],
        [
            "item_value: value.payload",
            "filter: {value.payload.op: [c, r, u, d]}",
            "group_key: key.payload.id"
        ]
    );
    assert_eq!(
        propose(&temporal, &[], |row, number| of(change(row, number)))[2],
        "group_key: [value.after.id, value.before.id]"
    );
    let cloud_event = |order: usize, number: usize| json!({"specversion": "1.0", "id": number, "source": "/shop", "type": "line", "data": {"order_id": order}});
    assert_eq!(
        propose(&temporal, &[], |order, number| of(cloud_event(order, number)))[1..],
        [
            r#"item_key: "{value.source}/{value.id}""#,
            "item_value: value.data",
            "group_key: value.data.order_id"
        ]
    );
    let binary = |order: usize, number: usize| {
        let headers = [
            ("ce_specversion", "1.0".into()),
            ("ce_source", "/shop".into()),
            ("ce_id", number.to_string()),
            ("ce_subject", order.to_string()),
        ];
        Outgoing { headers: headers.map(|(name, value)| (name, value.into_bytes())).into(), ..of(json!({})) }
    };
    let mostly_no_data = |order, number: usize| {
        let value = [Some(b"{}".into()), None, Some(Vec::new()), Some(Vec::new())][number % 4].clone();
        Outgoing { value, ..binary(order, number) }
    };
    let proposed = propose(&temporal, &[], mostly_no_data);
    assert_eq!(
        [&proposed[0], &proposed[3], &proposed[4]],
        ["format: json", "tombstones: deliver", "group_key: header.ce_subject"]
    );
    let payload = |order: usize| json!({"order_id": order}).to_string();
    let outbox = ["let: {body: json(value.payload)}", "item_value: let.body"];
    let proposed = propose(&temporal, &[], |order, _| of(connect(payload(order).into())));
    assert_eq!(proposed[1..], [outbox[0], outbox[1], "group_key: let.body.order_id"]);
    let row = |order: usize, number| {
        of(json!({"event_id": number, "payload": payload(order)})).keyed(order.to_string())
    };
    assert_eq!(
        propose(&temporal, &[], row)[1..],
        [outbox[0], outbox[1], "group_key: key", "item_key: value.event_id"]
    );
}

#[test]
fn keys_that_are_more_than_their_text_are_recognised() {
    let temporal = TemporalServer::own();
    let by = |key: fn(i64, i64) -> Vec<u8>| {
        let record =
            |order, number| of(json!({"note": "${HOME} \u{7f}😀"})).keyed(key(order as i64, number as i64));
        propose(&temporal, &[], record)[1..].join(", ")
    };
    assert_eq!(by(|order, _| format!("\"o{order}\"").into()), "group_key: key, key_format: json");
    assert_eq!(by(|order, _| order.to_be_bytes().into()), "group_key: key, key_format: integer");
    assert_eq!(
        by(|order, _| (order as i32 + 48).to_be_bytes().into()),
        "group_key: key, key_format: integer"
    );
    let windowed = |order, number: i64| {
        [format!("o{order}").as_bytes(), &(1_796_115_600_000 + number).to_be_bytes()].concat()
    };
    assert_eq!(by(windowed), "group_key: key, key_window: time");
}

#[test]
fn text_and_bytes_are_recognised() {
    let temporal = TemporalServer::own();
    let keyed = |value: &[u8], order: usize| Outgoing::of(value).keyed(order.to_string());
    assert_eq!(
        propose(&temporal, &[], |order, _| keyed(b"GET /cart", order)),
        ["format: text", "group_key: key"]
    );
    assert_eq!(
        propose(&temporal, &[], |order, _| keyed(&[8, 150, 1], order)),
        ["format: bytes", "group_key: key"]
    );
}

#[test]
fn avro_is_read_through_the_registry_and_asks_for_one() {
    let temporal = TemporalServer::own();
    let schema = json!({"type": "record", "name": "Line", "fields": [{"name": "order_id", "type": "int"}, {"name": "event_id", "type": "int"}]});
    let registry = services(&[]);
    let registration = HTTP.post(format!("{}/subjects/lines-value/versions", registry.url()));
    let answer: Value =
        registration.json(&json!({"schema": schema.to_string()})).send().unwrap().json().unwrap();
    let id = answer["id"].as_u64().unwrap() as u8;
    let line =
        |order: usize, number: usize| Outgoing::of([0, 0, 0, 0, id, 2 * order as u8, 2 * number as u8]);
    assert_eq!(
        propose(&temporal, &["--schema-registry", &registry.url()], line),
        ["format: avro", "group_key: value.order_id", "item_key: value.event_id"]
    );
    let scene = Scene::on(Kafka::shared(), temporal, 1);
    scene.produce([line(1, 1)]);
    assert_has(&init(&scene, &[]).fails(2), &["pass --schema-registry"]);
}

#[test]
fn it_replaces_no_file_unasked_and_says_what_it_lacks() {
    let scene = Scene::new(1);
    assert_has(&init(&scene, &[]).fails(1), &["has no record"]);
    let missing = ["init", "-b", &scene.kafka.brokers, "-t", "no-such-topic"];
    assert_has(&finish(&mut in_folder(&scene, &missing)).fails(1), &["no-such-topic does not exist"]);
    assert!(!init(&scene, &["-X", "hunter2"]).fails(2).contains("hunter2"));
    scene.send(2, 4);
    let path = scene.file("weir.yaml", "mine");
    assert_has(&init(&scene, &[]).fails(2), &["--force"]);
    let printed = init(&scene, &["-o", "-", "-X", "client.id=${CLIENT:-a}"]).ok();
    assert_has(&printed, &["client.id: \"${CLIENT:-a}\"", "    # The Kafka key chooses the workflow"]);
    assert_eq!(std::fs::read_to_string(&path).unwrap(), "mine");
    init(&scene, &["--force"]).ok();
    assert_has(&std::fs::read_to_string(&path).unwrap(), &["group_key: key"]);
}
