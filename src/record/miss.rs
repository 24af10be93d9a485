//! Says why a record is not JSON or a key path found nothing, in words that tell the user what to mend.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

use super::Record;
use super::json::{self, JsonError};
use crate::config::{KeyPath, PathStep, Root, nearest};

pub fn not_json(text: &str, error: &JsonError) -> String {
    if text.is_empty() {
        return "is empty, which is not JSON".into();
    }
    let rest =
        if let JsonError::Syntax { at, .. } = error { text.get(*at..).unwrap_or_default() } else { "" };
    let first_of = |words: &[&'static str]| words.iter().copied().find(|word| rest.starts_with(word));
    let cause = if let Some(word) = first_of(&["NaN", "Infinity", "nan", "inf"]) {
        format!(
            "; JSON has no {word}, so its producer must write null or a string (in Python, `allow_nan=False` finds it)"
        )
    } else if first_of(&["'", "True", "False", "None"]).is_some() {
        "; it looks like Python's `str()`, so its producer must use `json.dumps`".into()
    } else {
        String::new()
    };
    format!("is not JSON: {error}{cause}")
}

pub fn in_bytes(path: &KeyPath, bytes: Option<&[u8]>, record: &Record) -> String {
    match (&path.root, bytes) {
        (_, Some(_)) => format!("{path} is empty"),
        (Root::Header(name), None) => match nearest(name, record.headers.iter().map(|(name, _)| *name)) {
            Some(near) if near == name => format!("{path} is null"),
            Some(near) => format!("{path} is missing, but there is header.{near}"),
            None => format!("{path} is missing"),
        },
        (Root::Schema, None) => format!("{path} is missing: the value is no Avro record or Protobuf message"),
        (_, None) => format!("{path} is null: the record has no Kafka key"),
    }
}

/// `document` is valid JSON, or empty where the record has no such side.
pub fn in_json(path: &KeyPath, document: &str, opens_strings: bool) -> String {
    if document.is_empty() {
        let side = KeyPath { root: path.root.clone(), steps: Vec::new() };
        return format!("{path} is missing: the record's {side} is null");
    }
    from_depth(path, 0, document.trim(), opens_strings)
}

fn from_depth(path: &KeyPath, first: usize, mut here: &str, opens_strings: bool) -> String {
    for (depth, step) in path.steps.iter().enumerate().skip(first) {
        let mut reached = KeyPath { root: path.root.clone(), steps: path.steps[..depth].to_vec() };
        here = match (step, here.as_bytes()) {
            (PathStep::Field(name), [b'{', ..]) => {
                let fields: BTreeMap<String, &RawValue> = serde_json::from_str(here).unwrap_or_default();
                if let Some(value) = fields.get(name) {
                    value.get()
                } else if let Some(near) = nearest(name, fields.keys().map(String::as_str)) {
                    reached.steps.push(PathStep::Field(near.to_owned()));
                    return format!("{path} is missing, but there is {reached}");
                } else if fields.contains_key("schema") && fields.contains_key("payload") {
                    return format!(
                        "{path} is missing: {reached} is Kafka Connect's envelope, so start the path at {reached}.payload"
                    );
                } else {
                    let names: Vec<String> =
                        fields.keys().take(10).map(|name| name.chars().take(40).collect()).collect();
                    return format!("{path} is missing: {reached} has the fields {names:?}");
                }
            }
            (PathStep::Index(index), [b'[', ..]) => {
                let elements: Vec<&RawValue> = serde_json::from_str(here).unwrap_or_default();
                match elements.get(*index) {
                    Some(element) => element.get(),
                    None => return format!("{path} is missing: {reached} has {} elements", elements.len()),
                }
            }
            (_, [b'"', ..]) if json::unquote(here).trim_start().starts_with(['{', '[']) => {
                let inner = json::unquote(here);
                if opens_strings && serde_json::from_str::<&RawValue>(&inner).is_ok() {
                    return from_depth(path, depth, inner.trim(), true);
                }
                let mend = match path.root {
                    _ if opens_strings => ", and is not valid",
                    Root::Value if depth > 0 && inner.contains("\"_id\"") => {
                        "; for Debezium's MongoDB connector use key.id, or set `json_in_string: true` on the route to look into it"
                    }
                    _ => "; set `json_in_string: true` on the route",
                };
                return format!(
                    "{path} is missing: {reached} is JSON that was encoded again as a string{mend}"
                );
            }
            (PathStep::Field(_), [b'[', ..]) if path.root == Root::Value => {
                return format!(
                    "{path} is missing: {reached} is an array; to take each element as an item, set `split: {reached}` on the route"
                );
            }
            _ => return format!("{path} is missing: {reached} is {}", kind(here)),
        };
    }
    is_no_key(path, here)
}

/// `here` is the JSON at the path.
pub fn is_no_key(path: &KeyPath, here: &str) -> String {
    let has_fields = |names: [&str; 2]| {
        serde_json::from_str::<BTreeMap<String, &RawValue>>(here).is_ok_and(|fields| fields.keys().eq(names))
    };
    match here.as_bytes() {
        _ if has_fields(["scale", "value"]) => {
            format!(
                "{path} is an object, Debezium's VariableScaleDecimal; set the connector's decimal.handling.mode to string"
            )
        }
        [b'-' | b'0'..=b'9', ..] => format!("{path} is a number with too large an exponent"),
        _ => format!("{path} is {}", kind(here)),
    }
}

fn kind(json: &str) -> &'static str {
    match json.as_bytes() {
        b"\"\"" => "an empty string",
        [b'"', ..] => "a string",
        [b'{', ..] => "an object",
        [b'[', ..] => "an array",
        [b'n', ..] => "null",
        [b't' | b'f', ..] => "a boolean",
        _ => "a number",
    }
}
