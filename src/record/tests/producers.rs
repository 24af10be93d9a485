//! Records as producers really write them, which are easy to get wrong.

use std::io::Write;

use flate2::Compression;
use flate2::write::{DeflateEncoder, ZlibEncoder};

use crate::record::registry::SchemaSource;
use crate::record::testing::*;
use crate::record::*;

#[track_caller]
fn assert_has(text: &str, words: &str) {
    assert!(text.contains(words), "{text:?} lacks {words:?}");
}

fn keyed(key: &[u8]) -> Record<'_> {
    Record { key: Some(key), ..of_value("1") }
}

fn with_registry(decoder: &mut Decoder, schemas: &[(&str, &str)], record: &Record) -> String {
    while let Err(Undecoded::NeedsSchema(wanted)) = decoder.decode(record, None) {
        let schema_id::SchemaId::Number(id) = wanted.id else { unreachable!() };
        let source = |(kind, text): &(&str, &str)| SchemaSource {
            kind: kind.to_string(),
            text: text.to_string(),
            references: Vec::new(),
        };
        let schema = schemas.get((id as usize).wrapping_sub(1)).map(|it| source(it).compile().unwrap());
        decoder.provide(
            wanted,
            schema.map_or(Fetched::Denied("the registry does not know it".into()), Fetched::Schema),
        );
    }
    outcome(decoder, record)
}

/// The outcome, and then the doubts that the record raised.
fn doubted(keys: &str, record: &Record) -> (String, String) {
    let mut decoder = decoder(keys);
    let told = [outcome(&mut decoder, record), outcome(&mut decoder, record)];
    let doubts = decoder.take_doubts();
    assert!(doubts.len() <= 1, "{doubts:?}");
    (told[0].clone(), doubts.concat())
}

#[test]
fn the_schemas_name_tells_events_with_the_same_fields_apart() {
    let record = |name| {
        format!(
            r#"{{"type": "record", "name": "{name}", "namespace": "fleet", "fields": [{{"name": "van", "type": "int"}}]}}"#
        )
    };
    let (left, parked) = (record("Left"), record("Parked"));
    let union = format!(r#"["null", {left}, {parked}]"#);
    let proto = r#"syntax = "proto3"; package fleet; message Left { int32 van = 1; message Late { int32 van = 1; } } message Parked { int32 van = 1; }"#;
    let schemas = [("AVRO", &*union), ("AVRO", &left), ("AVRO", &parked), ("PROTOBUF", proto)];
    for (format, value, name) in [
        ("avro", &b"\0\0\0\0\x01\x02\x0e"[..], "fleet.Left"),
        ("avro", b"\0\0\0\0\x01\x04\x0e", "fleet.Parked"),
        ("avro", b"\0\0\0\0\x02\x0e", "fleet.Left"),
        ("avro", b"\0\0\0\0\x03\x0e", "fleet.Parked"),
        ("protobuf", b"\0\0\0\0\x04\0\x08\x07", "fleet.Left"),
        ("protobuf", b"\0\0\0\0\x04\x02\x02\x08\x07", "fleet.Parked"),
        ("protobuf", b"\0\0\0\0\x04\x04\0\0\x08\x07", "fleet.Left.Late"),
    ] {
        let by = |keys: &str| {
            with_registry(&mut decoder(&format!("format: {format}, {keys}")), &schemas, &of_value(value))
        };
        assert_eq!(by("group_key: schema.name"), format!(r#"{name}|{{"van":7}}"#));
        for filter in ["{schema.name: fleet.Parked}", "schema.name.endsWith('Parked')"] {
            assert_eq!(
                by(&format!("group_key: value.van, filter: {filter}")) == "skipped",
                name != "fleet.Parked"
            );
        }
    }
    let mut local = avro_decoder(&union, "group_key: schema.name");
    assert_eq!(outcome(&mut local, &of_value(b"\x04\x0e")), r#"fleet.Parked|{"van":7}"#);
    assert_has(&outcome(&mut local, &of_value(b"\0")), "schema.name is missing");
}

#[test]
fn rules_compare_decimals_as_numbers_and_keys_keep_their_spelling() {
    let schema = r#"{"type": "record", "name": "R", "fields": [{"name": "code", "type": "string"},
        {"name": "fee", "type": ["null", {"type": "fixed", "name": "F", "size": 2, "logicalType": "decimal", "precision": 4, "scale": 3}]}]}"#;
    let by = |keys: &str| {
        outcome(
            &mut avro_decoder(schema, &format!("group_key: value.fee, {keys}")),
            &of_value(b"\x061.0\x02\x05\xdc"),
        )
    };
    for rule in [
        "{value.fee: 1.5}",
        "{value.fee: '1.500'}",
        "{value.fee: [0, 15e-1]}",
        "value.fee == 1.5",
        "value.fee > 1",
    ] {
        assert_eq!(by(&format!("exclude: {rule}")), "skipped", "{rule}");
    }
    for rule in ["{value.fee: 15}", "{value.code: 1}"] {
        assert_eq!(by(&format!("exclude: {rule}")), r#"1.500|{"code":"1.0","fee":"1.500"}"#, "{rule}");
    }
}

#[test]
fn a_cloud_event_with_no_data_is_delivered_or_draws_a_warning() {
    let headers = &[("ce_specversion", Some(&b"1.0"[..])), ("ce_subject", Some(b"van-1"))];
    let event = |value| Record { headers, value, ..Record::default() };
    let keys = "group_key: header.ce_subject";
    let (told, doubt) = doubted(keys, &event(None));
    assert_eq!(told, "skipped");
    assert_has(&doubt, "set `tombstones: deliver`");
    assert_eq!(doubted(keys, &Record::default()), ("skipped".into(), String::new()));
    for more in ["", "tombstones: flush", "format: avro", "split: value", "item_value: value.van"] {
        assert_eq!(
            outcome(&mut decoder(&format!("{keys}, {more}")), &event(Some(b""))),
            "van-1|null",
            "{more}"
        );
    }
    assert_eq!(outcome(&mut decoder(&format!("{keys}, format: text")), &event(Some(b""))), r#"van-1|"""#);
    assert_has(&read(keys, ""), "the value is empty");
}

#[test]
fn a_key_whose_bytes_make_a_poor_group_keeps_that_group_and_draws_one_warning() {
    let glue = [&[3, 0][..], uuid::Uuid::new_v4().as_bytes(), b"\x02v"].concat();
    for (key, group, words) in [
        (&b"\0\0\0\0\x09\x02v"[..], "hex:00000000090276", "schema ID, so one key under two schema IDs"),
        (b"\0\0\x01\x86\xa1{\"id\":1}", "hex:00000186a17b", "set `key_format`"),
        (b"\0\0\0\0\x09\x04vw", "hex:0000000009047677", "begins with a schema ID"),
        (b"\xc3\x01fingerpr\x02v", "hex:c301", "begins with a schema ID"),
        (&glue, "hex:0300", "begins with a schema ID"),
        (
            b"\0\0\0\0\0\0\x30\x39",
            "hex:0000000000003039",
            "the integer 12345, as Kafka's serializers write one; set `key_format: integer`",
        ),
        (b"\"van\"", "\"van\"", "set `key_format: json`"),
        (br#"{"schema":{"type":"string"},"payload":"van"}"#, r#"{"schema""#, "`key.payload`"),
        (b"van\0\0\x01\x9b\0\0\0\0", "hex:76616e00", "`key_window: time`"),
    ] {
        let (told, doubt) = doubted("", &keyed(key));
        assert!(told.starts_with(group), "{told}");
        assert_has(&doubt, words);
        assert_eq!(doubted("key_format: bytes", &keyed(key)), (told, String::new()));
    }
    for key in [&b"van-1234"[..], b"{\"id\":1}", uuid::Uuid::from_u128(u128::MAX / 7).as_bytes()] {
        assert_eq!(doubted("", &keyed(key)).1, "");
    }
}

#[test]
fn an_outboxs_payload_is_delivered_as_an_object() {
    let keys = "let: {body: json(value.payload)}, group_key: let.body.van, item_value: let.body, filter: {let.body.km: 1.5}";
    assert_eq!(read(keys, r#"{"payload": "{\n \"van\": 7, \"km\": 1.50}"}"#), r#"7|{"van":7,"km":1.50}"#);
    assert_has(
        &read(keys, r#"{"payload": "{'van': 7}"}"#),
        "let.body failed: `json` failed: its text is not JSON",
    );
}

#[test]
fn a_path_goes_into_a_string_of_the_key_and_released_groups_stay() {
    let key = br#"{"id": "{\"$numberLong\": \"77\"}"}"#;
    let path = r#"'key.id["$numberLong"]'"#;
    let by = |keys: &str, record: &Record| outcome(&mut decoder(keys), record);
    assert_eq!(by(&format!("json_in_string: true, group_key: {path}"), &keyed(key)), "77|1");
    assert_has(&by(&format!("group_key: {path}"), &keyed(key)), "set `json_in_string: true`");
    assert_eq!(by("json_in_string: true, group_key: key.id", &keyed(br#""{\"id\": 5}""#)), "5|1");
    assert_eq!(by("json_in_string: true, key_format: json", &keyed(b"\"van\"")), "van|1");
    let both = Record { key: Some(key), ..of_value(r#"{"after": "{\"id\": 5}"}"#) };
    assert!(
        by(&format!("json_in_string: true, group_key: [{path}, value.after.id]"), &both).starts_with("5|")
    );
}

#[test]
fn a_header_in_another_encoding_can_be_unwrapped() {
    for (function, bytes, group, is_named) in [
        ("amqp", &b"\xa1\x05van-1"[..], "van-1", true),
        ("amqp", b"\xb1\0\0\0\x05van-1", "van-1", true),
        ("amqp", b"\x81\xff\xff\xff\xff\xff\xff\xff\xfe", "-2", false),
        ("amqp", b"\x54\x41", "65", false),
        ("amqp", b"\x41", "true", false),
        ("json", b"\"v\\u00e4n\"", "vän", true),
        ("bigEndian", b"\0\0\x01\0", "256", true),
    ] {
        let headers = [("x-van", Some(bytes))];
        let record = Record { headers: &headers, ..of_value("1") };
        let unwrapped = format!("{function}(header['x-van'])");
        let keys = format!("let: {{van: \"{unwrapped}\"}}, group_key: let.van");
        assert_eq!(doubted(&keys, &record), (format!("{group}|1"), String::new()));
        assert_eq!(doubted("group_key: header.x-van", &record).1.contains(&unwrapped), is_named, "{bytes:?}");
    }
    let record = Record { headers: &[("van", Some(b"\xa1\x09short"))], ..of_value("1") };
    assert_has(&outcome(&mut decoder(&computing("amqp(header.van)")), &record), "`amqp` failed");
}

#[test]
fn an_integer_key_is_read_by_its_format_and_named_under_every_other() {
    let keys: [(&[u8], &str); 6] = [
        (&98765i64.to_be_bytes(), "98765"),
        (&(-3i64).to_be_bytes(), "-3"),
        (&1_796_115_600_000i64.to_be_bytes(), "1796115600000"),
        (&i64::MAX.to_be_bytes(), "9223372036854775807"),
        (&70_000i32.to_be_bytes(), "70000"),
        (&1000i16.to_be_bytes(), "1000"),
    ];
    for (key, group) in keys {
        assert_eq!(
            outcome(&mut decoder("key_format: integer, filter: key != 0"), &keyed(key)),
            format!("{group}|1")
        );
        for keys in ["key_format: json", "group_key: key.id", "key_format: avro"] {
            let told = with_registry(&mut decoder(keys), &[], &keyed(key));
            assert!(
                told.contains("`key_format: integer`") && !told.contains("`encoding`"),
                "{group}, {keys}: {told}"
            );
        }
    }
    assert_has(&outcome(&mut decoder("key_format: integer"), &keyed(b"van")), "has 3 bytes");
    assert_eq!(read("format: integer, group_key: value", 5i64.to_be_bytes()), "5|5");
    assert_has(&read("group_key: value", 1234i64.to_be_bytes()), "`format: integer`");
}

#[test]
fn a_windowed_key_is_read_by_a_setting_that_its_message_names() {
    let [start, end] = [1_796_115_600_000i64, 1_796_115_660_000].map(i64::to_be_bytes);
    let schemas = [("AVRO", r#""string""#)];
    for (window, suffix) in [("time", start.to_vec()), ("session", [end, start].concat())] {
        for (keys, key) in [
            ("group_key: key.id", &br#"{"id":"van"}"#[..]),
            ("key_format: text", b"van"),
            ("key_format: avro", b"\0\0\0\0\x01\x06van"),
        ] {
            let key = [key, &suffix].concat();
            let by = |keys: &str| with_registry(&mut decoder(keys), &schemas, &keyed(&key));
            assert_has(&by(keys), &format!("a Kafka Streams window; set `key_window: {window}`"));
            assert_eq!(by(&format!("{keys}, key_window: {window}")), "van|1");
        }
    }
    assert_eq!(outcome(&mut decoder("key_window: time"), &keyed(&[b"van", &start[..]].concat())), "van|1");
    for key in ["van", "van-1234567"] {
        assert_has(
            &outcome(&mut decoder("key_window: time"), &keyed(key.as_bytes())),
            "does not end in the window",
        );
    }
}

#[test]
fn a_length_prefix_is_read_by_a_setting_that_its_message_names() {
    let plain = format!("{}, group_key: value.id", local("protobuf", "order.proto"));
    let prefixed = plain.replace(".proto'", ".proto', length_prefix: true");
    // Some lengths pass for the tag of an unknown field.
    for length in 1..200 {
        let id = "v".repeat(length);
        let mut message = Vec::new();
        prost::encoding::string::encode(1, &id, &mut message);
        let mut varint = Vec::new();
        prost::encoding::encode_varint(message.len() as u64, &mut varint);
        let fixed = (message.len() as u32).to_be_bytes();
        assert!(read(&plain, &message).starts_with(&format!("{id}|")));
        for prefix in
            [varint, fixed.to_vec(), [&[0][..], &fixed].concat()].iter().take(if length < 3 { 3 } else { 1 })
        {
            let value = [&prefix[..], &message].concat();
            assert_has(&read(&plain, &value), "set `schema.length_prefix: true`");
            assert!(read(&prefixed, &value).starts_with(&format!("{id}|")));
        }
    }
    for keys in [&plain, &prefixed] {
        assert_has(&read(keys, b"\x03\x0a\x01a\x03\x0a\x01b"), "several messages");
    }
    assert_has(&read(&prefixed, b"\x0a\x01a"), "no length prefix");
}

#[test]
fn several_documents_in_one_record_are_its_events() {
    for value in [
        "{\"n\":1}\n{\"n\":2}\n",
        "{\"n\":1}\r\n\r\n{\n\"n\":2}",
        "{\"n\":1}{\"n\":2}",
        "\x1e{\"n\":1}\n\x1e{\"n\":2}\n",
        "[{\"n\":1}]\n[]\n[{\"n\":2}]",
    ] {
        assert_eq!(read("split: value, group_key: value.n", value), r#"1|{"n":1} 2|{"n":2}"#, "{value:?}");
        assert_has(
            &read("group_key: value.n", value),
            "several JSON documents, as NDJSON does; to take each as an item, set `split: value`",
        );
    }
    assert_has(
        &read("split: value, group_key: value.n", "{\"n\":1}\n{\"n\":"),
        "the one at byte 8 is broken",
    );
}

#[test]
fn each_compression_is_named_and_no_binary_value_draws_advice_on_its_encoding() {
    let text = br#"{"van": 7, "stops": ["a", "b"]}"#;
    for level in [0, 1, 6, 9].map(Compression::new) {
        let (mut zlib, mut deflate) =
            (ZlibEncoder::new(Vec::new(), level), DeflateEncoder::new(Vec::new(), level));
        zlib.write_all(text).and_then(|()| deflate.write_all(text)).unwrap();
        assert_has(&read("", zlib.finish().unwrap()), "is compressed with zlib");
        assert_has(&read("", deflate.finish().unwrap()), "is compressed with deflate");
    }
    for (value, words) in [
        (&b"BZh91AY&SY\xff"[..], "bzip2"),
        (b"\xfd7zXZ\0\0", "with xz"),
        (b"H4sIAAAAAAAA", "gzip, in base64"),
        (b"\x81\xa3van\x07", "MessagePack"),
        (b"\xa1\x63van\x07", "CBOR"),
        (b"\x0a\x03van\x10\x96\x01", "it is binary"),
    ] {
        let told = read("", value);
        assert!(told.contains(words) && !told.contains("`encoding`"), "{told}");
    }
    assert_has(&read("", b"{\"van\":\"\xe9\"}"), "`encoding`");
}

#[test]
fn events_in_an_array_or_a_string_are_not_skipped_unjudged() {
    for rules in [
        "filter: {value.type: a}",
        "filter: has(value.type)",
        "filter: value.?type.orValue('') == 'a'",
        "let: {typed: has(value.type)}, filter: typed",
        "filter: value.type == 'a'",
        "cases: [{when: {value.type: a}}]",
    ] {
        let keys = format!("group_key: value.type, {rules}");
        assert_has(&read(&keys, r#" [{"type":"a"}]"#), "set `split: value`");
        assert_has(&read(&keys, r#""{\"type\":\"a\"}""#), "set `json_in_string: true`");
    }
    // These rules have judged it.
    for rules in [
        "filter: {'value[0].type': b}",
        "filter: {value.type: a, header.kind: b}",
        "filter: {value.type: a}, exclude: {'value[0].type': a}",
    ] {
        assert_eq!(read(rules, r#"[{"type":"a"}]"#), "skipped", "{rules}");
    }
}
