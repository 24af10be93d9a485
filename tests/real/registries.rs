//! What registries really answer: contexts, lag, deleted references, and schemas of no use.

use crate::support::*;

/// A route that reads Avro, and a registry that gives these answers. `TOPIC` in them is the route's.
fn scripted(answers: Value) -> (Scene, Process) {
    let registry = services(&[]);
    let scene = Scene::new(1).with(json!({"schema_registry": {"url": registry.url()}}));
    let scene = scene.route(json!({"format": "avro", "item_key": null}));
    let body = answers.to_string().replace("TOPIC", &scene.name);
    let sent = reqwest::blocking::Client::new().post(format!("{}/answers", registry.url())).body(body).send();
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
fn a_lagging_nodes_denial_makes_no_dead_letter() {
    let denial = json!([404, {"error_code": 40403}]);
    let answers = json!([denial, denial, [200, {"schema": row("n", "int")}]]);
    let (scene, _registry) = scripted(json!({"/schemas/ids/1?subject=TOPIC-value": answers}));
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
