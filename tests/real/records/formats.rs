//! Records that other people's libraries wrote.

use crate::support::*;

pub fn write(kind: &str, scene: &Scene, registry: &Process, more: &[&str]) -> String {
    finish(
        python("tests/python/writers.py")
            .args([kind, &scene.kafka.brokers, &scene.name, &registry.url()])
            .arg(scene.folder.path())
            .args(more),
    )
    .ok()
}

/// Has the records of one kind written, and runs weir on them.
fn written(kind: &str, route: impl FnOnce(&Scene) -> Value) -> (Scene, [Process; 2]) {
    let registry = services(&[]);
    let scene = Scene::new(1).with(json!({"schema_registry": {"url": registry.url()}}));
    write(kind, &scene, &registry, &[]);
    let route = route(&scene);
    let scene = scene.route(route);
    let weir = scene.run_all();
    (scene, [weir, registry])
}

fn values(scene: &Scene, count: usize) -> Vec<Value> {
    scene.items(count).into_iter().map(|(_, item)| item["value"].clone()).collect()
}

#[test]
fn avro_from_the_registry_reads_as_a_person_expects() {
    let (scene, _running) = written("avro", |_| json!({"format": "avro"}));
    let order = json!({
        "group": "A", "id": 9_007_199_254_740_993_u64, "note": "a \"b\"\n", "state": "PAID", "earlier": "OPEN",
        "total": {"amount": "12.50", "currency": "EUR"}, "rate": "-0.0125", "day": "2026-12-18", "cutoff": "17:30:00.000250",
        "paid": "2026-12-18T09:15:00.120Z", "local": "1969-12-31T23:59:59.000005", "token": "00000000-0000-0000-0000-0000000000ff",
        "blob": "AP8=", "odd": [1.5, "NaN", "Infinity", "-Infinity"], "tags": {"gift": true},
    });
    assert_eq!(
        values(&scene, 3),
        [order, json!({"group": "A", "id": 2, "added": 7}), json!({"group": "A", "id": 3, "added": 8})]
    );
}

#[test]
fn an_avro_key_names_the_group_of_a_text_value() {
    let (scene, _running) = written(
        "avro_key",
        |_| json!({"format": "text", "key_format": "avro", "group_key": "{key.tenant}/{key.order}", "item_key": null}),
    );
    let (group, item) = &scene.items(1)[0];
    assert_eq!((group.as_str(), &item["value"]), ("t/42", &json!("plain text")));
}

#[test]
fn plain_and_single_object_avro_read_with_a_local_schema() {
    let (scene, _running) = written(
        "avro_local",
        |scene| json!({"format": "avro", "schema": {"file": scene.folder.path().join("line.avsc")}}),
    );
    assert_eq!(values(&scene, 2), [0, 1].map(|id| json!({"group": "A", "id": id})));
}

fn line(id: u32) -> Value {
    json!({"group": "A", "id": id, "unitPrice": {"cents": "9007199254740993"}, "state": "PAID", "at": "1970-01-02T00:00:00Z", "blob": "AP8="})
}

#[test]
fn protobuf_from_the_registry_follows_message_indexes_and_imports() {
    let (scene, _running) = written("protobuf", |_| json!({"format": "protobuf"}));
    assert_eq!(values(&scene, 3), [json!({"group": "A", "id": 1}), line(2), line(3)]);
}

#[test]
fn protobuf_reads_with_a_local_descriptor_or_source() {
    let route = |scene: &Scene, file| json!({"format": "protobuf", "schema": {"file": scene.folder.path().join(file), "message": "shop.Order.Line"}});
    let (scene, _running) = written("protobuf_local", |scene| route(scene, "order.desc"));
    assert_eq!(values(&scene, 1), [line(2)]);
    let from_source = route(&scene, "order.proto");
    assert_eq!(
        json_lines(&scene.route(from_source).cli(&["peek", "--json"]).ok())[0]["item"]["value"],
        line(2)
    );
}

#[test]
fn json_reads_through_the_registrys_framing() {
    let (scene, _running) = written("framed_json", |_| json!({}));
    assert_eq!(values(&scene, 1), [json!({"group": "A", "id": 1})]);
}

#[test]
fn every_compression_codec_is_read() {
    let (scene, _running) = written("compressed", |_| json!({}));
    let groups: std::collections::BTreeSet<String> =
        scene.items(4).into_iter().map(|(group, _)| group).collect();
    assert_eq!(Vec::from_iter(groups), ["gzip", "lz4", "snappy", "zstd"]);
}

#[test]
fn a_registry_outage_makes_the_partition_wait_and_only_a_denied_id_is_a_dead_letter() {
    let registry = services(&[]);
    let scene = Scene::new(1)
        .with(json!({"schema_registry": {"url": registry.url()}}))
        .route(json!({"format": "avro"}));
    write("unknown_id", &scene, &registry, &[]);
    write("avro", &scene, &registry, &[]);
    registry.get("/outage/on");
    let weir = scene.run_all();
    weir.wait_for_metric("problem", "registry", 1);
    assert_eq!((scene.committed(), weir.metric("dead_letters_total", "")), (0, 0));
    registry.get("/outage/off");
    assert_eq!(scene.items(3).len(), 3);
    scene.wait_for_commit();
    let letters = scene.dead_letters().until_end();
    assert_eq!(
        letters.iter().map(|letter| letter.header("__connect.errors.exception.message")).collect::<Vec<_>>(),
        ["the registry does not know schema ID 999"]
    );
}

#[test]
fn the_mirror_writes_avro_that_confluents_deserializer_reads() {
    let registry = services(&[]);
    let scene = Scene::new(1).with(json!({"schema_registry": {"url": registry.url()}}));
    let scene = scene.mirror(json!({"query": "TaskQueue = 'python'", "avro_subjects": {"prices": "events"}}));
    write("register_event", &scene, &registry, &[]);
    let (_worker, _mirror) = (scene.python_worker(), scene.run("mirror"));
    scene.temporal.start("Publisher", "python", "w", &[json!({"end": "wait"})]);
    scene.temporal.signal(
        "w",
        "publish",
        &[json!("prices"), json!({"n": -3, "price": "12.50", "at": "2026-12-18T09:15:00.120Z"})],
    );
    let hex: String =
        scene.stream("prices", 1)[0].value.iter().flatten().map(|byte| format!("{byte:02x}")).collect();
    assert_eq!(
        json_lines(&write("read_event", &scene, &registry, &[&hex])),
        [json!({"n": -3, "price": "12.50", "at": "2026-12-18 09:15:00.120000+00:00"})]
    );
}

#[test]
fn odd_records_reach_the_activity_with_every_digit_and_their_whole_group() {
    let route = json!({"group_key": ["value.order", "key"], "item_key": null, "headers": ["tenant"], "accumulator": {"activity": {"name": "record", "task_queue": "python"}}});
    let scene = Scene::new(1).route(route);
    let long = ["ж".repeat(299) + "а", "ж".repeat(299) + "б"];
    let exact = Outgoing {
        headers: vec![("tenant", "t1".into()), ("other", "x".into())],
        ..Outgoing::of(r#"{"order":9007199254740993,"price":1.10,"big":123456789012345678901234567890}"#)
    };
    scene.produce(
        [exact, Outgoing::of("{}").keyed([0, 0xff])]
            .into_iter()
            .chain(long.iter().map(|group| Outgoing::of(json!({"order": group}).to_string()))),
    );
    let (_weir, worker) = (scene.run_all(), scene.python_worker());
    wait_until("four batches have come", || worker.stdout().lines().count() == 4);
    assert_has(
        &worker.stdout(),
        &[
            r#"{"group":"9007199254740993""#,
            r#""value":{"order":9007199254740993,"price":1.10,"big":123456789012345678901234567890}"#,
            r#""headers":{"tenant":"t1"}"#,
        ],
    );
    assert_has(
        &worker.stdout(),
        &[
            r#"{"group":"hex:00ff""#,
            &format!(r#"{{"group":"{}""#, long[0]),
            &format!(r#"{{"group":"{}""#, long[1]),
        ],
    );
    assert!(scene.temporal.runs().iter().all(|run| run.workflow_id.len() <= 255));
}

#[test]
fn a_tombstone_flushes_its_group_and_filtered_records_are_committed() {
    let route = json!({"group_key": "key", "tombstones": "flush", "filter": {"value.group": "g0"}, "accumulator": {"inactivity": "1h"}});
    let scene = Scene::new(1).route(route);
    scene.produce(
        scene.events(2, 6).into_iter().chain([Outgoing::default().keyed("g0"), scene.event("g1", 9)]),
    );
    let weir = scene.run_all();
    assert_eq!(
        (scene.stream("batches", 1)[0].json()["reason"].as_str(), scene.items(3).len()),
        (Some("flush"), 3)
    );
    scene.wait_for_commit();
    weir.wait_for_metric("records_skipped_total", "filter", 4);
}

#[test]
fn a_filter_whose_path_is_in_no_record_is_told_by_peek_check_and_the_running_route() {
    let scene = Scene::new(1).route(json!({"filter": {"value.op": ["c", "u"]}}));
    scene.produce((0..5).map(|_| Outgoing::of(r#"{"schema":{},"payload":{"op":"c"}}"#)));
    let hint = ["value.op is missing", "start the path at value.payload"];
    assert_has(&scene.cli(&["peek"]).ok(), &hint);
    assert_has(&scene.cli(&["check"]).stdout, &hint);
    let weir = scene.run("bridge");
    weir.wait_for_metric("problem", "filter", 1);
    assert_has(&weir.log(), &hint);
    scene.produce([Outgoing::of(r#"{"op":"d"}"#)]);
    wait_until("the problem is over", || weir.metric("problem", "filter") == 0);
    assert_eq!(json_lines(&scene.cli(&["peek", "--json"]).ok())[5]["reason"], r#"filter: value.op is "d""#);
}

#[test]
fn peek_makes_records_with_headers_a_binary_key_and_no_value_and_keeps_frames_whole() {
    let scene =
        Scene::new(1).route(json!({"group_key": "{header.tenant}/{header.b}/{key}", "tombstones": "flush"}));
    let file = scene.file("framed", b"\0\0\0\0\n{\"id\":1}\n\0\0\0\n\0{\n\"id\":2}\n");
    let flags =
        ["--header", "tenant=a=b", "--header-hex", "b=00ff", "--key-hex", "0A 2a", "--tombstone", "--json"];
    let lines =
        json_lines(&scene.cli(&[&["peek", "--file", file.to_str().unwrap()], &flags[..]].concat()).ok());
    let seen: Value = lines.iter().map(|line| json!([line["outcome"], line["item_key"]])).collect();
    assert_eq!(seen, json!([["deliver", "1"], ["deliver", "2"], ["flush", null]]));
    assert!(lines.iter().all(|line| line["group"] == "a=b/hex:00ff/hex:0a2a"), "{lines:?}");
    assert_has(&scene.cli(&["peek", "--tombstone", "--key-hex", "2"]).fails(2), &["two hex digits"]);
}
