//! Makes a file of an edition one of proto2 or proto3 that reads the same data. The parser knows only those.
//!
//! Two features change how data is read: a field's presence, and whether a message is delimited.

use prost::Message;
use prost_types::field_descriptor_proto::{Label, Type};
use prost_types::{DescriptorProto, FieldDescriptorProto, FileDescriptorProto, UninterpretedOption};

use super::tokens;

/// What the file says of one scope. The tags are those of descriptor.proto.
#[derive(Clone, Copy, Message)]
struct Features {
    #[prost(int32, optional, tag = "1")]
    presence: Option<i32>,
    #[prost(int32, optional, tag = "5")]
    encoding: Option<i32>,
}

const IMPLICIT: i32 = 2;
const DELIMITED: i32 = 2;

#[derive(Clone, Copy, Message)]
struct FileOptions {
    #[prost(message, optional, tag = "50")]
    features: Option<Features>,
}

#[derive(Clone, Copy, Message)]
struct FieldOptions {
    #[prost(message, optional, tag = "21")]
    features: Option<Features>,
}

#[derive(Clone, Copy, Message)]
struct FieldFeatures {
    #[prost(message, optional, tag = "8")]
    options: Option<FieldOptions>,
}

#[derive(Clone, Message)]
struct MessageFeatures {
    #[prost(message, repeated, tag = "2")]
    fields: Vec<FieldFeatures>,
    #[prost(message, repeated, tag = "3")]
    nested: Vec<MessageFeatures>,
}

/// Decodes from a serialised file what `FileDescriptorProto` drops. Text has its features as options instead.
#[derive(Clone, Message)]
pub struct FileFeatures {
    #[prost(message, repeated, tag = "4")]
    messages: Vec<MessageFeatures>,
    #[prost(message, optional, tag = "8")]
    options: Option<FileOptions>,
}

impl Features {
    fn written(options: &[UninterpretedOption]) -> Self {
        let says = |feature: &str, value: &str| {
            let option = options.iter().find(|option| {
                let names: Vec<&str> = option.name.iter().map(|part| part.name_part.as_str()).collect();
                names == ["features", feature]
                    || (names == ["features"] && option.aggregate_value().contains(feature))
            })?;
            Some(option.identifier_value() == value || option.aggregate_value().contains(value))
        };
        Self {
            presence: says("field_presence", "IMPLICIT").map(|is_so| if is_so { IMPLICIT } else { 1 }),
            encoding: says("message_encoding", "DELIMITED").map(|is_so| if is_so { DELIMITED } else { 1 }),
        }
    }

    fn or(self, outer: Self) -> Self {
        Self { presence: self.presence.or(outer.presence), encoding: self.encoding.or(outer.encoding) }
    }
}

/// The text as proto2, on the same lines. None where it is of no edition.
pub fn as_proto2(text: &str) -> Option<String> {
    let tokens = tokens::of(text);
    let word = |index: usize| tokens.get(index).map_or("", |token| &text[token.clone()]);
    if word(0).trim_start_matches('\u{feff}') != "edition" {
        return None;
    }
    let (mut out, mut copied) = (String::new(), 0);
    // For each open brace, whether fields that need a label stand in it.
    let mut scopes: Vec<bool> = Vec::new();
    let (mut first, mut is_dropped, mut brackets) = (0, false, 0);
    for (index, token) in tokens.iter().enumerate() {
        out.push_str(&text[copied..token.start]);
        copied = token.end;
        let this = word(index);
        if index == first {
            let defines = ["message", "enum"].contains(&word(index + 1)) && word(index + 3) == "{";
            if defines && ["export", "local"].contains(&this) {
                first += 1;
                continue;
            }
            // Its names are bare here, and quoted in proto2.
            is_dropped = index == 0 || this == "reserved" || [this, word(index + 1)] == ["import", "option"];
            let needs_no_label =
                ["repeated", "message", "enum", "oneof", "option", "extensions", "extend", "}", ";"];
            let is_map = [this, word(index + 1)] == ["map", "<"];
            let may_be_field = scopes.last() == Some(&true) && !is_dropped;
            if index == 0 {
                out.push_str("syntax = 'proto2';");
            } else if may_be_field && !is_map && !needs_no_label.contains(&this) {
                out.push_str("optional ");
            }
        }
        if !is_dropped {
            out.push_str(this);
        }
        // An option's value has braces and marks of its own.
        let is_in_option = brackets > 0 || word(first) == "option";
        match this {
            "[" => brackets += 1,
            "{" if is_in_option => brackets += 1,
            "]" | "}" if brackets > 0 => brackets -= 1,
            "{" | "}" | ";" if brackets == 0 => {
                match this {
                    "{" => scopes.push(["message", "extend"].contains(&word(first))),
                    "}" => drop(scopes.pop()),
                    _ => {}
                }
                first = index + 1;
            }
            _ => {}
        }
    }
    Some(out)
}

pub fn apply_features(file: &mut FileDescriptorProto, decoded: &FileFeatures) {
    let written =
        Features::written(file.options.as_ref().map_or(&[], |options| &options.uninterpreted_option));
    let features = decoded.options.and_then(|options| options.features).unwrap_or(written);
    let has_implicit = apply_to_messages(&mut file.message_type, &decoded.messages, features);
    file.syntax = Some(if has_implicit { "proto3" } else { "proto2" }.into());
}

/// Returns whether any field's presence is implicit, which only proto3 can say.
fn apply_to_messages(
    messages: &mut [DescriptorProto],
    decoded: &[MessageFeatures],
    of_file: Features,
) -> bool {
    let mut has_implicit = false;
    let none = MessageFeatures::default();
    let is_entry = |message: &DescriptorProto| message.options.as_ref().is_some_and(|it| it.map_entry());
    for (index, message) in messages.iter_mut().enumerate().filter(|(_, message)| !is_entry(message)) {
        let decoded = decoded.get(index).unwrap_or(&none);
        let entries: Vec<String> =
            message.nested_type.iter().filter(|it| is_entry(it)).map(|it| it.name().into()).collect();
        for (index, field) in message.field.iter_mut().enumerate() {
            let written =
                Features::written(field.options.as_ref().map_or(&[], |it| &it.uninterpreted_option));
            let own = decoded.fields.get(index).and_then(|field| field.options?.features).unwrap_or(written);
            let is_map = entries.iter().any(|entry| field.type_name().rsplit('.').next() == Some(entry));
            if !is_map {
                has_implicit |= apply_to_field(field, own.or(of_file));
            }
        }
        has_implicit |= apply_to_messages(&mut message.nested_type, &decoded.nested, of_file);
    }
    has_implicit
}

fn apply_to_field(field: &mut FieldDescriptorProto, features: Features) -> bool {
    // In text a message's name cannot be told from an enum's, for which this type is ignored.
    let may_be_message = field.r#type.is_none() || field.r#type() == Type::Message;
    if may_be_message && features.encoding == Some(DELIMITED) {
        field.set_type(Type::Group);
    }
    let is_implicit = features.presence == Some(IMPLICIT);
    if field.label() != Label::Repeated && field.oneof_index.is_none() {
        field.proto3_optional = Some(!is_implicit);
    }
    is_implicit
}
