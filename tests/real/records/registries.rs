//! What registries really answer: contexts, lag, deleted references, and schemas of no use.

use crate::support::*;

/// A route that reads Avro, and a registry that gives these answers. `TOPIC` in them is the route's.
fn scripted(answers: Value) -> (Scene, Process) {
    let registry = services(&[]);
    let scene = Scene::new(1).with(json!({"schema_registry": {"url": registry.url()}}));
    let scene = scene.route(json!({"format": "avro", "item_key": null}));
    let body = answers.to_string().replace("TOPIC", &scene.name);
    let sent = HTTP.post(format!("{}/answers", registry.url())).body(body).send();
    sent.unwrap().error_for_status().unwrap();
    (scene, registry)
}

fn row(second: &str, kind: &str) -> String {
    let fields = json!([{"name": "group", "type": "string"}, {"name": second, "type": kind}]);
    json!({"type": "record", "name": "Row", "fields": fields}).to_string()
}

fn framed(id: u8) -> Outgoing {
    Outgoing::of([0, 0, 0, 0, id, 2, b'A', 2])
}

fn values(scene: &Scene, count: usize) -> Value {
    scene.items(count).into_iter().map(|(_, item)| item["value"].clone()).collect()
}

fn letters(scene: &Scene) -> Vec<String> {
    scene.wait_for_commit();
    let tell = |letter: &Seen| {
        format!(
            "{}: {}",
            letter.header("weir.dead_letter.cause"),
            letter.header("__connect.errors.exception.message")
        )
    };
    scene.dead_letters().until_end().iter().map(tell).collect()
}

#[test]
fn an_id_is_asked_for_under_its_subject_and_its_references_in_its_context_though_deleted() {
    let state = json!({"type": "enum", "name": "State", "symbols": ["OPEN", "PAID"]}).to_string();
    let references = json!([{"name": "State", "subject": "state", "version": 3}]);
    let (scene, _registry) = scripted(json!({
        "/schemas/ids/1": [[200, {"schema": row("of_another_context", "int")}]],
        "/schemas/ids/1?subject=TOPIC-value":
            [[200, {"schema": row("state", "State"), "subject": ":.eu:TOPIC-value", "references": references}]],
        "/subjects/:.eu:state/versions/3?deleted=true": [[200, {"schema": state}]],
        "/schemas/ids/2?subject=TOPIC-value": [[403, {"error_code": 40301}]],
        "/schemas/ids/2": [[200, {"schema": row("n", "int")}]],
    }));
    scene.produce([1, 2].map(framed));
    let _weir = scene.run_all();
    assert_eq!(values(&scene, 2), json!([{"group": "A", "state": "PAID"}, {"group": "A", "n": 1}]));
}

#[test]
fn a_lagging_nodes_denial_makes_no_dead_letter_and_picks_no_other_context() {
    let denial = json!([404, {"error_code": 40403}]);
    let answers = json!([denial, denial, [200, {"schema": row("n", "int")}]]);
    let (scene, _registry) = scripted(json!({
        "/schemas/ids/1?subject=TOPIC-value": answers,
        "/schemas/ids/1": [[200, {"schema": row("of_another_context", "int")}]],
    }));
    scene.produce([framed(1)]);
    let weir = scene.run_all();
    scene.wait_for_commit();
    assert_eq!(weir.metric("dead_letters_total", ""), 0);
    assert_eq!(values(&scene, 1), json!([{"group": "A", "n": 1}]));
}

#[test]
fn a_schema_of_no_use_is_a_dead_letter_and_its_partition_goes_on() {
    let references = json!([{"name": "State", "subject": "gone", "version": 1}]);
    let (scene, _registry) = scripted(json!({
        "/schemas/ids/1": [[200, {"schema": row("state", "State")}]],
        "/schemas/ids/2": [[200, {"schema": row("state", "State"), "references": references}]],
        "/schemas/ids/3": [[200, {"schema": row("n", "int")}]],
    }));
    scene.produce([1, 2, 3].map(framed));
    let weir = scene.run_all();
    assert_eq!(values(&scene, 1), json!([{"group": "A", "n": 1}]));
    assert_eq!(
        letters(&scene),
        [
            "bad_schema: the registry's schema ID 1 cannot be used: the Avro schema never defines State",
            "unknown_schema: the registry does not know version 1 of the subject \"gone\", which schema ID 2 refers to"
        ]
    );
    assert_eq!(weir.metric("problem", "registry"), 0);
}

fn with_header(name: &'static str, id: u64, body: &[u8]) -> Outgoing {
    Outgoing { headers: vec![(name, id.to_be_bytes().into())], ..Outgoing::of(body) }
}

#[test]
fn apicurios_ids_are_read_from_headers_and_with_a_setting_from_8_bytes() {
    let state = json!({"type": "enum", "name": "State", "symbols": ["OPEN", "PAID"]}).to_string();
    let (scene, registry) = scripted(json!({
        "/apis/ccompat/v7/schemas/ids/5?subject=TOPIC-value": [[200, {"schema": row("content", "int")}]],
        "/apis/ccompat/v7/schemas/ids/0": [[404, {"error_code": 40403}]],
        "/apis/registry/v2/ids/globalIds/5": [[200, row("global", "State")]],
        "/apis/registry/v2/ids/globalIds/5/references": [[200, [{"artifactId": "s", "version": "1", "name": "State"}]]],
        "/apis/registry/v2/groups/default/artifacts/s/versions/1": [[200, state]],
        "/apis/registry/v2/groups/default/artifacts/s/versions/1/references": [[200, []]],
        "/apis/registry/v2/ids/globalIds/6": [[404, {"name": "ArtifactNotFoundException"}]],
    }));
    let scene =
        scene.with(json!({"schema_registry": {"url": format!("{}/apis/ccompat/v7", registry.url())}}));
    let body = [2, b'A', 2];
    scene.produce([
        with_header("apicurio.value.contentId", 5, &body),
        with_header("apicurio.value.globalId", 5, &body),
        with_header("apicurio.value.globalId", 6, &body),
        Outgoing::of([&[0][..], &5u64.to_be_bytes(), &body].concat()),
    ]);
    let (content, global) = (json!({"group": "A", "content": 1}), json!({"group": "A", "global": "PAID"}));
    let _weir = scene.run_all();
    assert_eq!(values(&scene, 2), json!([content, global]));
    assert_has(
        &letters(&scene).join("\n"),
        &["does not know global ID 6", "8-byte IDs, so set `schema_ids`"],
    );
    assert_eq!(scene.fates(&["audit"]), ["delivered", "delivered", "dead_letter", "dead_letter"]);
    assert_eq!(scene.fates(&["trace", "A"]), ["delivered", "delivered"]);
    let mut scene = scene;
    for (ids, value) in [("content", content), ("global", global)] {
        scene = scene.route(json!({"schema_ids": ids}));
        assert_eq!(json_lines(&scene.cli(&["peek", "--json"]).ok())[3]["item"]["value"], value);
    }
}

#[test]
fn apicurios_protobuf_names_its_message_in_a_header_or_before_the_data() {
    let schema = "syntax = 'proto3'; message A { int32 n = 1; } message B { string group = 1; }";
    let (scene, _registry) =
        scripted(json!({"/schemas/ids/5": [[200, {"schema": schema, "schemaType": "PROTOBUF"}]]}));
    let scene = scene.route(json!({"format": "protobuf"}));
    let mut in_header = with_header("apicurio.value.contentId", 5, b"\x0a\x01G");
    in_header.headers.push(("apicurio.protobuf.type", "B".into()));
    scene.produce([in_header, Outgoing::of(b"\0\0\0\0\x05\x03\x0a\x01B\x0a\x01G")]);
    let _weir = scene.run_all();
    assert_eq!(values(&scene, 2), json!([{"group": "G"}, {"group": "G"}]));
}

#[test]
fn a_denial_of_a_split_records_key_does_not_outlast_that_record() {
    let denial = json!([404, {"error_code": 40403}]);
    let (scene, _registry) =
        scripted(json!({"/schemas/ids/1": [denial, [200, {"schema": row("n", "int")}]]}));
    let scene = scene
        .route(json!({"format": "json", "split": "value", "key_format": "avro", "group_key": "key.group"}));
    scene.produce([0, 1].map(|_| Outgoing::of("[1,2]").keyed(framed(1).value.unwrap())));
    let outcomes: Value =
        json_lines(&scene.cli(&["peek", "--json"]).ok()).iter().map(|it| it["outcome"].clone()).collect();
    assert_eq!(outcomes, json!(["dead_letter", "deliver", "deliver"]));
}
