//! Decodes a message, and prints it as canonical JSON.

use base64::prelude::*;
use prost_reflect::{DynamicMessage, Kind, MapKey, MessageDescriptor, ReflectMessage, Value};

use super::bounded::decode;
use super::message::Message;
use super::pool::well_known;
use crate::record::json::{self, MAX_DEPTH, MAX_JSON_BYTES};

/// Each level of `Any` holds a copy of the bytes below it, so it counts for several.
pub const ANY_DEPTH: usize = 10;

type Printed = Result<(), String>;

/// The types whose JSON is not an object of their fields.
#[derive(PartialEq)]
pub enum Shape {
    Fields,
    Any,
    Wrapper,
    Special,
}

impl Shape {
    pub fn of(descriptor: &MessageDescriptor) -> Self {
        match descriptor.full_name().strip_prefix("google.protobuf.") {
            Some("Any") => Self::Any,
            Some("Timestamp" | "Duration" | "FieldMask" | "Struct" | "Value" | "ListValue" | "Empty") => {
                Self::Special
            }
            Some(
                "DoubleValue" | "FloatValue" | "Int64Value" | "UInt64Value" | "Int32Value" | "UInt32Value"
                | "BoolValue" | "StringValue" | "BytesValue",
            ) => Self::Wrapper,
            _ => Self::Fields,
        }
    }
}

pub fn read(descriptor: &MessageDescriptor, bytes: &[u8], out: &mut Vec<u8>) -> Result<Message, String> {
    let tree = decode(descriptor, bytes)?;
    print_message(&tree, 0, out)?;
    Ok(Message { tree, length: bytes.len(), unpacked: None })
}

/// An `Any`'s type URL and message. None for an empty one.
pub fn unpack(any: &DynamicMessage) -> Result<Option<(String, DynamicMessage)>, String> {
    let prost_types::Any { type_url, value } = any.transcode_to().map_err(|error| error.to_string())?;
    if type_url.is_empty() && value.is_empty() {
        return Ok(None);
    }
    let name = type_url.rsplit('/').next().unwrap_or_default();
    let descriptor = any.descriptor().parent_pool().get_message_by_name(name).or_else(|| well_known(name));
    let shown: String = name.chars().take(200).collect();
    let descriptor = descriptor.ok_or(format!("an Any holds {shown:?}, which the schema does not import"))?;
    let inner = decode(&descriptor, &value)?;
    Ok(Some((type_url, inner)))
}

pub fn print_message(message: &DynamicMessage, depth: usize, out: &mut Vec<u8>) -> Printed {
    if depth > MAX_DEPTH {
        return Err(format!("it is nested deeper than {MAX_DEPTH} levels"));
    }
    let descriptor = message.descriptor();
    match (Shape::of(&descriptor), descriptor.get_field(1)) {
        (Shape::Special, _) => return serde_json::to_writer(out, message).map_err(|error| error.to_string()),
        (Shape::Wrapper, Some(field)) => return print(&message.get_field(&field), &field.kind(), depth, out),
        (Shape::Any, _) => {
            out.push(b'{');
            if let Some((type_url, inner)) = unpack(message)? {
                print_any(&type_url, &inner, depth + ANY_DEPTH, out)?;
            }
        }
        _ => {
            out.push(b'{');
            print_fields(message, depth, out)?;
        }
    }
    close(b'}', out);
    Ok(())
}

fn print_any(type_url: &str, inner: &DynamicMessage, depth: usize, out: &mut Vec<u8>) -> Printed {
    print_name("@type", out);
    json::write_string(out, type_url);
    out.push(b',');
    if Shape::of(&inner.descriptor()) == Shape::Fields {
        return print_fields(inner, depth, out);
    }
    print_name("value", out);
    print_message(inner, depth, out)
}

/// Each is followed by a comma.
fn print_fields(message: &DynamicMessage, depth: usize, out: &mut Vec<u8>) -> Printed {
    let mut print_field = |name: &str, value: &Value, kind: Kind| {
        print_name(name, out);
        print(value, &kind, depth, out).map(|()| out.push(b','))
    };
    message.fields().try_for_each(|(field, value)| print_field(field.json_name(), value, field.kind()))?;
    message.extensions().try_for_each(|(field, value)| print_field(field.json_name(), value, field.kind()))
}

fn print_name(name: &str, out: &mut Vec<u8>) {
    json::write_string(out, name);
    out.push(b':');
}

fn close(mark: u8, out: &mut Vec<u8>) {
    out.pop_if(|last| *last == b',');
    out.push(mark);
}

pub fn key_text(key: &MapKey) -> String {
    match key {
        MapKey::Bool(key) => key.to_string(),
        MapKey::I32(key) => key.to_string(),
        MapKey::I64(key) => key.to_string(),
        MapKey::U32(key) => key.to_string(),
        MapKey::U64(key) => key.to_string(),
        MapKey::String(key) => key.clone(),
    }
}

/// The kind of a map's values, from the kind of its field.
pub fn value_kind(map: &Kind) -> Option<Kind> {
    Some(map.as_message()?.get_field(2)?.kind())
}

pub fn print(value: &Value, kind: &Kind, depth: usize, out: &mut Vec<u8>) -> Printed {
    if out.len() > MAX_JSON_BYTES {
        return Err("it expands to more JSON than weir carries".into());
    }
    match value {
        Value::Bool(flag) => out.extend_from_slice(if *flag { b"true" } else { b"false" }),
        Value::I32(number) => json::write_integer(out, (*number).into()),
        Value::U32(number) => json::write_integer(out, (*number).into()),
        Value::I64(number) => json::write_string(out, itoa::Buffer::new().format(*number)),
        Value::U64(number) => json::write_string(out, itoa::Buffer::new().format(*number)),
        Value::F32(number) => json::write_float(out, *number),
        Value::F64(number) => json::write_float(out, *number),
        Value::String(text) => json::write_string(out, text),
        Value::Bytes(bytes) => json::write_string(out, &BASE64_STANDARD.encode(bytes)),
        Value::EnumNumber(number) => {
            match kind.as_enum().map(|symbols| (symbols.full_name(), symbols.get_value(*number))) {
                Some(("google.protobuf.NullValue", _)) => out.extend_from_slice(b"null"),
                Some((_, Some(symbol))) => json::write_string(out, symbol.name()),
                _ => json::write_integer(out, (*number).into()),
            }
        }
        Value::Message(message) => print_message(message, depth + 1, out)?,
        Value::List(values) => {
            out.push(b'[');
            for value in values {
                print(value, kind, depth, out)?;
                out.push(b',');
            }
            close(b']', out);
        }
        Value::Map(entries) => {
            let kind = value_kind(kind).ok_or("a map has no values")?;
            let mut entries: Vec<_> = entries.iter().collect();
            entries.sort_unstable_by_key(|(key, _)| *key);
            out.push(b'{');
            for (key, value) in entries {
                print_name(&key_text(key), out);
                print(value, &kind, depth, out)?;
                out.push(b',');
            }
            close(b'}', out);
        }
    }
    Ok(())
}
