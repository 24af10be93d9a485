use serde_json::{Value, json};

use super::*;

const EVERY_TYPE: &str = include_str!("../../../tests/fuzz/every-type.avsc");

fn record(name: &str, fields: Value) -> String {
    json!({"type": "record", "name": name, "fields": fields}).to_string()
}

fn read(text: &str, references: &[String], bytes: &[u8]) -> String {
    let mut out = Vec::new();
    write_framed_json(&AvroSchema::parse(text, references).unwrap(), bytes, &mut out).unwrap();
    String::from_utf8(out).unwrap()
}

#[test]
fn defaults_docs_names_and_comments_do_not_stop_a_reader() {
    let fields = json!([
        {"name": "größe-1", "type": "int", "default": null, "doc": null},
        {"name": "2 //", "type": ["null", {"type": "enum", "name": "E-1", "symbols": ["a b"], "default": 3}], "default": "null"},
        {"name": "u", "type": {"type": "string", "logicalType": "uuid"}, "default": ""},
        {"name": "d", "type": {"type": "bytes", "logicalType": "decimal", "precision": 1, "scale": 2}},
    ]);
    let text = format!("/* a \" licence */ // and a line\n{}", record("shop-eu.Row", fields));
    let json = read(&text, &[], b"\x06\x02\x00\x02x\x02\x01");
    assert_eq!(json, r#"{"größe-1":3,"2 //":"a b","u":"x","d":"AQ=="}"#);
}

#[test]
fn references_resolve_in_any_order_for_reader_and_writer() {
    let money =
        |field| json!({"type": "record", "name": "Money", "fields": [{"name": field, "type": "int"}]});
    let kind = json!({"type": "enum", "name": "Kind", "symbols": ["A", "B"]});
    let refunded = json!([{"name": "kind", "type": "Kind"}, {"name": "m", "type": money("cents")}, {"name": "n", "type": "Money"}]);
    let paid = json!([{"name": "kind", "type": kind}, {"name": "m", "type": money("units")}]);
    let mut references = [record("e.Refunded", refunded), record("e.Paid", paid)];
    let root = record("Row", json!([{"name": "r", "type": "e.Refunded"}, {"name": "p", "type": "e.Paid"}]));
    let json = r#"{"r":{"kind":"B","m":{"cents":1},"n":{"cents":2}},"p":{"kind":"A","m":{"units":3}}}"#;
    for _ in 0..2 {
        references.reverse();
        let writer = AvroWriter::new(7, AvroSchema::parse(&root, &references).unwrap()).unwrap();
        let written = writer.encode(json.as_bytes()).unwrap();
        assert_eq!(written, [0, 0, 0, 0, 7, 2, 2, 4, 0, 6]);
        assert_eq!(read(&root, &references, &written[5..]), json);
    }
    let error = AvroSchema::parse(&root, &references[..1]).err().unwrap();
    assert!(format!("{error:#}").contains("never defines e."));
}

#[test]
fn a_schema_that_is_only_bytes_has_no_length_under_the_framing() {
    assert_eq!(read(r#"{"type":"bytes"}"#, &[], b"\x02a"), r#""AmE=""#);
    let writer = AvroWriter::new(1, AvroSchema::parse(r#""bytes""#, &[]).unwrap()).unwrap();
    assert_eq!(writer.encode(br#""AmE=""#).unwrap(), b"\0\0\0\0\x01\x02a");
}

fn write(schema: &str, json: &str) -> anyhow::Result<Vec<u8>> {
    Ok(AvroWriter::new(1, AvroSchema::parse(schema, &[])?)?.encode(json.as_bytes())?.split_off(5))
}

#[test]
fn the_writer_takes_the_branch_that_holds_a_value_as_it_is() {
    for (schema, json, branch) in [
        (r#"["double","long"]"#, "9007199254740993", 1),
        (r#"["float","int"]"#, "16777217", 1),
        (r#"["float","double"]"#, "0.1", 1),
        (r#"["int","double"]"#, "1.5", 1),
        (r#"["bytes","string"]"#, r#""paid""#, 1),
        (r#"["double","string"]"#, r#""NaN""#, 1),
        (r#"[{"type":"int","logicalType":"date"},"long"]"#, "20000", 1),
        (r#"["null","bytes"]"#, r#""AQ==""#, 1),
    ] {
        let written = write(schema, json).unwrap();
        assert_eq!((written[0] / 2, read(schema, &[], &written).as_str()), (branch, json), "{schema}");
    }
    assert!(write(r#""float""#, "1e300").is_err());
}

#[test]
fn the_writer_reads_defaults_as_the_specification_spells_them() {
    let money = json!({"type": "bytes", "logicalType": "decimal", "precision": 4, "scale": 2});
    let fields = json!([
        {"name": "b", "type": "bytes", "default": "\u{ff}abc"},
        {"name": "größe", "type": {"type": "fixed", "name": "F-1", "size": 2, "logicalType": "x"}, "default": "\0\u{1}"},
        {"name": "d", "type": money, "default": "10"},
        {"name": "u", "type": ["double", "long"], "default": 1},
        {"name": "a", "type": {"type": "array", "items": "bytes"}, "default": ["a"]},
    ]);
    let schema = record("Row", fields);
    let json = read(&schema, &[], &write(&schema, "{}").unwrap());
    assert_eq!(json, r#"{"b":"/2FiYw==","größe":"AAE=","d":"125.92","u":1.0,"a":["YQ=="]}"#);
}

#[test]
fn fingerprints_are_the_specifications_and_those_of_rusts_library() {
    use fingerprint::Form;
    // From the specification's own vectors.
    let of_null = fingerprint::of(&json!("null"), Form::Canonical);
    assert_eq!(i64::from_le_bytes(of_null), 7_195_948_357_588_979_594);
    let dated = json!({"type": "int", "logicalType": "date"});
    assert_eq!(fingerprint::of(&dated, Form::Canonical), fingerprint::of(&json!("int"), Form::Canonical));
    let theirs =
        apache_avro::Schema::parse_str(EVERY_TYPE).unwrap().fingerprint::<apache_avro::rabin::Rabin>();
    assert_eq!(fingerprint::of(&serde_json::from_str(EVERY_TYPE).unwrap(), Form::Rust)[..], theirs.bytes);
}

#[test]
fn a_huge_length_is_refused_in_bounded_memory() {
    let huge = [0xfe, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x7f];
    let recursive = r#"{"type":"record","name":"R","fields":[{"name":"r","type":["null","R"]}]}"#;
    for (schema, bytes, words) in [
        (r#""string""#, &huge[..], "larger than the rest"),
        (r#"{"type":"array","items":"null"}"#, &huge, "expands"),
        (recursive, &[2; 9000], "nested deeper"),
    ] {
        let mut out = Vec::new();
        let error = write_json(&AvroSchema::parse(schema, &[]).unwrap(), bytes, &mut out).unwrap_err();
        assert!(error.contains(words));
        assert!(out.len() < crate::record::json::MAX_JSON_BYTES + 1024);
    }
}
