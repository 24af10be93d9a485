//! Follows a key path through a message, to what its JSON does not show: a field by its name in the .proto, or at its default.

use prost_reflect::{DynamicMessage, FieldDescriptor, Kind, MessageDescriptor, ReflectMessage, Value};

use super::printer::{self, Shape, key_text, unpack, value_kind};
use crate::config::PathStep;
use crate::record::json;

pub enum Found<'a> {
    Message(&'a DynamicMessage),
    Field(&'a Value, &'a Kind),
    /// A part of a type whose JSON is not that of its fields.
    Json(String),
}

impl Found<'_> {
    pub fn into_json(self) -> Option<String> {
        let mut out = Vec::new();
        match self {
            Self::Message(message) => printer::print_message(message, 0, &mut out).ok()?,
            Self::Field(value, kind) => printer::print(value, kind, 0, &mut out).ok()?,
            Self::Json(json) => return Some(json),
        }
        String::from_utf8(out).ok()
    }
}

/// The JSON there.
pub fn find(message: &DynamicMessage, steps: &[PathStep]) -> Option<String> {
    visit(message, steps, true, |found| found.into_json())?
}

/// What `take` makes of what is there.
pub fn visit<T>(
    message: &DynamicMessage,
    steps: &[PathStep],
    sees_defaults: bool,
    take: impl FnOnce(Found) -> T,
) -> Option<T> {
    let descriptor = message.descriptor();
    match (Shape::of(&descriptor), steps) {
        (_, []) => Some(take(Found::Message(message))),
        (Shape::Any, _) => visit(&unpack(message).ok()??.1, steps, sees_defaults, take),
        (Shape::Fields, [PathStep::Field(name), rest @ ..]) => {
            let field = field_named(&descriptor, name)?;
            (message.has_field(&field) || (sees_defaults && has_default(&field)))
                .then(|| in_value(&message.get_field(&field), &field.kind(), rest, sees_defaults, take))?
        }
        (Shape::Special, _) => {
            json::find(&serde_json::to_string(message).ok()?, steps, false).map(|it| take(Found::Json(it)))
        }
        _ => None,
    }
}

pub fn has_default(field: &FieldDescriptor) -> bool {
    !field.supports_presence() || field.field_descriptor_proto().default_value.is_some()
}

pub fn field_named(message: &MessageDescriptor, name: &str) -> Option<FieldDescriptor> {
    message.get_field_by_json_name(name).or_else(|| message.get_field_by_name(name))
}

/// What `take` makes of the message there. None where there is something else.
pub fn find_message<T>(
    message: &DynamicMessage,
    steps: &[PathStep],
    take: impl FnOnce(&DynamicMessage) -> T,
) -> Option<T> {
    let descriptor = message.descriptor();
    let (name, rest) = match (Shape::of(&descriptor), steps) {
        (_, []) => return Some(take(message)),
        (Shape::Any, _) => return find_message(&unpack(message).ok()??.1, steps, take),
        (Shape::Fields, [PathStep::Field(name), rest @ ..]) => (name, rest),
        _ => return None,
    };
    let field = field_named(&descriptor, name).filter(|field| message.has_field(field))?;
    let value = message.get_field(&field);
    let (value, rest) = match (&*value, rest) {
        (Value::List(values), [PathStep::Index(index), rest @ ..]) => (values.get(*index)?, rest),
        (Value::Map(entries), [PathStep::Field(name), rest @ ..]) => {
            (entries.iter().find(|(key, _)| key_text(key) == *name)?.1, rest)
        }
        single => single,
    };
    find_message(value.as_message()?, rest, take)
}

fn in_value<T>(
    value: &Value,
    kind: &Kind,
    steps: &[PathStep],
    sees_defaults: bool,
    take: impl FnOnce(Found) -> T,
) -> Option<T> {
    match (value, steps) {
        (_, []) => Some(take(Found::Field(value, kind))),
        (Value::Message(message), _) => visit(message, steps, sees_defaults, take),
        (Value::List(values), [PathStep::Index(index), rest @ ..]) => {
            in_value(values.get(*index)?, kind, rest, sees_defaults, take)
        }
        (Value::Map(entries), [PathStep::Field(name), rest @ ..]) => {
            let (_, value) = entries.iter().find(|(key, _)| key_text(key) == *name)?;
            in_value(value, &value_kind(kind)?, rest, sees_defaults, take)
        }
        _ => None,
    }
}
