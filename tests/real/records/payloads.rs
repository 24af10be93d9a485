//! `payload`, on records that Confluent's serializer has framed. `languages` has the workers that read them.

use temporalio_common::protos::temporal::api::common::v1::Payload;

use super::formats::write;
use crate::cli::init::init;
use crate::support::*;

fn framed_protobuf() -> (Scene, Process) {
    let registry = services(&[]);
    let scene = Scene::new(1).with(json!({"schema_registry": {"url": registry.url()}}));
    write("protobuf", &scene, &registry, &[]);
    (scene.route(json!({"format": "protobuf"})), registry)
}

fn metadata(payload: &Payload) -> [String; 2] {
    ["encoding", "messageType"].map(|name| String::from_utf8_lossy(&payload.metadata[name]).into())
}

#[test]
fn a_start_gets_a_message_without_its_framing_or_one_inside_it_and_check_and_init_name_plain_json() {
    let (scene, registry) = framed_protobuf();
    let scene = scene.route(json!({"delivery": "start", "workflow": {"type": "T", "id": "{item}"}}));
    assert_has(&scene.cli(&["check", "--offline"]).ok(), &["as plain JSON", "payload: protobuf"]);
    assert_has(
        &init(&scene, &["--schema-registry", &registry.url(), "--force"]).ok(),
        &["as plain JSON", "payload: protobuf"],
    );
    let case = |id: u8, item_value| json!({"when": {"value.id": id}, "item_value": item_value});
    let cases = [case(1, "value.group"), case(2, "value"), case(3, "value.unit_price")];
    let scene = scene.route(json!({"payload": "protobuf", "cases": cases}));
    assert!(!scene.cli(&["check", "--offline"]).ok().contains("plain JSON"));
    let _bridge = scene.run("bridge");
    scene.wait_for_commit();
    let [whole, inner] = ["2", "3"].map(|id| scene.temporal.run_where(id, |_| true).input()[0].clone());
    let record = scene.kafka.tap(&scene.name).until_end().remove(1).value.unwrap();
    // The schema ID, and the indexes of the second message's first.
    assert_eq!(
        (metadata(&whole), &whole.data[..]),
        (["binary/protobuf", "shop.Order.Line"].map(String::from), &record[8..])
    );
    assert_eq!(
        (&*metadata(&inner)[1], inner.data),
        ("shop.Money", vec![8, 129, 128, 128, 128, 128, 128, 128, 16])
    );
    let letter = scene.dead_letters().until_end().remove(0);
    assert_has(letter.header("__connect.errors.exception.message"), &["no Protobuf message"]);
}

#[test]
fn a_published_message_comes_out_of_the_mirror_whole() {
    let (scene, _registry) = framed_protobuf();
    let scene =
        scene.route(json!({"payload": "protobuf", "signal": {"format": "stream", "stream_topic": "lines"}}));
    let _weir = scene.run_all();
    // Its schema ID is in a header.
    let (copy, record) =
        (scene.stream("lines", 3).remove(2), scene.kafka.tap(&scene.name).until_end().remove(2));
    assert_eq!(
        (copy.header("weir.encoding"), copy.header("weir.message_type"), &copy.value),
        ("binary/protobuf", "shop.Order.Line", &record.value)
    );
}
