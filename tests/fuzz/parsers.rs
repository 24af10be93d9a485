//! Feeds libFuzzer's inputs to the parsers that weir has of its own. `make fuzz` runs it.

#![no_main]

use std::cell::RefCell;

use base64::prelude::*;
use weir::internals::{Pipeline, compute, decode_with_schema, is_valid_config};

fn pipelines() -> Vec<Pipeline> {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fuzz");
    let routes = [
        "group_key: ['value.a[1].b', '{value.c}/{key.d}', value, header.h], item_key: [value.id, key]"
            .to_owned(),
        "group_key: value.a, json_in_string: true, encoding: shift_jis, signal: {format: stream}".to_owned(),
        format!("group_key: header.h, format: avro, schema: {{file: '{folder}/every-type.avsc'}}"),
        format!("group_key: header.h, format: protobuf, schema: {{file: '{folder}/order.proto'}}"),
        "split: value, key_window: time, json_in_string: true, group_key: [key.a.b, value.a]".to_owned(),
        "format: bytes, key_format: bytes, group_key: header.h, item_value: let.a, let: {a: 'size(key) % 2 == 0 ? amqp(key) : json(base64.decode(value))'}".to_owned(),
        format!("group_key: header.h, item_value: let.a, let: {{a: '[value]'}}, format: avro, schema: {{file: '{folder}/every-type.avsc'}}"),
        format!("group_key: header.h, item_value: let.a, let: {{a: '[value]'}}, format: protobuf, schema: {{file: '{folder}/order.proto', length_prefix: true}}"),
    ];
    routes.iter().map(|keys| Pipeline::new(keys)).collect()
}

thread_local!(static PIPELINES: RefCell<Vec<Pipeline>> = RefCell::new(pipelines()));

/// The schema comes first, and the record after the last 0xff.
fn read_with_schema(choice: u8, bytes: &[u8]) {
    let (schema, rest) = bytes.split_at(bytes.iter().rposition(|byte| *byte == 0xff).unwrap_or(bytes.len()));
    let (kind, text) = match choice {
        5 => ("AVRO", String::from_utf8_lossy(schema).into()),
        6 => ("PROTOBUF", String::from_utf8_lossy(schema).into()),
        _ => ("PROTOBUF", BASE64_STANDARD.encode(schema)),
    };
    decode_with_schema(kind, &text, rest.get(1..).unwrap_or_default(), |json| {
        assert!(serde_json::from_slice::<serde::de::IgnoredAny>(json).is_ok(), "an item is not JSON");
    });
}

/// The expression comes first, and the record after the last 0xff.
fn evaluate(bytes: &[u8]) {
    let (expression, rest) =
        bytes.split_at(bytes.iter().rposition(|byte| *byte == 0xff).unwrap_or(bytes.len()));
    if let Some(json) = compute(&String::from_utf8_lossy(expression), rest.get(1..).unwrap_or(b"{}")) {
        assert!(serde_json::from_slice::<serde::de::IgnoredAny>(&json).is_ok(), "an item is not JSON");
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((choice, bytes)) = bytes.split_first() else { return };
    let choice = choice % 16;
    let route = match choice {
        0..4 => Some(choice),
        4 => None,
        5..8 => return read_with_schema(choice, bytes),
        8..12 => Some(choice - 4),
        _ => return evaluate(bytes),
    };
    PIPELINES.with_borrow_mut(|pipelines| match route.map(|index| &mut pipelines[usize::from(index)]) {
        Some(pipeline) => {
            let mut item = None;
            pipeline.decode(bytes, |json| item = Some(serde_json::from_slice::<serde::de::IgnoredAny>(json)));
            assert!(item.as_ref().is_none_or(Result::is_ok), "an item is not JSON");
            // The first route finds a key in any JSON, so it must take all that a full parse takes.
            let is_plain_json =
                bytes.len() < 100 && serde_json::from_slice::<serde_json::Value>(bytes).is_ok();
            assert!(choice != 0 || !is_plain_json || item.is_some(), "valid JSON was refused");
        }
        // A configuration may name any file, and the fuzzer should read none.
        None if !bytes.contains(&b'$') => drop(std::str::from_utf8(bytes).map(is_valid_config)),
        None => {}
    });
});
