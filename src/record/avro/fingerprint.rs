//! The fingerprint by which single-object encoding names its schema.

use serde_json::{Map, Value};

use super::schema::primitive;
use super::text::{full_name, namespace_of, qualify};

#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    /// The specification's parsing canonical form.
    Canonical,
    /// That of Rust's apache-avro, which leaves a logical type an object, with its precision and scale.
    Rust,
}

/// Of a schema that has been parsed.
pub fn of(schema: &Value, form: Form) -> [u8; 8] {
    const EMPTY: u64 = 0xc15d_213a_a4d7_a795;
    let step = |hash: u64, _| (hash >> 1) ^ if hash & 1 == 1 { EMPTY } else { 0 };
    let text = spell(schema, "", form);
    text.bytes().fold(EMPTY, |hash, byte| (0..8).fold(hash ^ u64::from(byte), step)).to_le_bytes()
}

fn join(values: &Value, spell_one: impl Fn(&Value) -> String) -> String {
    format!("[{}]", values.as_array().into_iter().flatten().map(spell_one).collect::<Vec<_>>().join(","))
}

fn spell(schema: &Value, namespace: &str, form: Form) -> String {
    match schema {
        Value::String(name) if primitive(name).is_none() => Value::from(qualify(name, namespace)).to_string(),
        Value::Array(_) => join(schema, |branch| spell(branch, namespace, form)),
        Value::Object(object) => spell_object(schema, object, namespace, form),
        other => other.to_string(),
    }
}

fn spell_object(schema: &Value, object: &Map<String, Value>, namespace: &str, form: Form) -> String {
    let kind = &schema["type"];
    let name = full_name(object, namespace).unwrap_or_default();
    let named = format!(r#""name":{},"type":{kind}"#, Value::from(name.as_str()));
    let keeps_logical = form == Form::Rust && object.contains_key("logicalType");
    let digits = match schema["logicalType"].as_str() {
        Some("decimal") if keeps_logical => {
            let scale = schema["scale"].as_u64().unwrap_or(0);
            format!(r#","precision":{},"scale":{scale}"#, schema["precision"])
        }
        _ => String::new(),
    };
    let field = |field: &Value| {
        format!(r#"{{"name":{},"type":{}}}"#, field["name"], spell(&field["type"], namespace_of(&name), form))
    };
    match kind.as_str() {
        Some("record" | "error") => format!(r#"{{{named},"fields":{}}}"#, join(&schema["fields"], field)),
        Some("enum") => format!(r#"{{{named},"symbols":{}}}"#, schema["symbols"]),
        Some("fixed") => format!(r#"{{{named},"size":{}{digits}}}"#, schema["size"]),
        Some("array") => {
            format!(r#"{{"type":"array","items":{}}}"#, spell(&schema["items"], namespace, form))
        }
        Some("map") => format!(r#"{{"type":"map","values":{}}}"#, spell(&schema["values"], namespace, form)),
        Some(_) if keeps_logical => format!(r#"{{"type":{kind}{digits}}}"#),
        _ => spell(kind, namespace, form),
    }
}
