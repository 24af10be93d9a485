//! Protobuf messages as canonical JSON, under schemas from the registry or a file.

use std::collections::HashMap;

use anyhow::{Context, Result, bail};
use base64::prelude::*;
use prost::Message;
use prost_reflect::{DescriptorPool, DynamicMessage, FileDescriptor, MessageDescriptor};
use prost_types::FileDescriptorProto;
use protox::file::{ChainFileResolver, File, FileResolver, GoogleFileResolver};

use super::varint::read_long;
use crate::config::LocalSchema;

const ROOT_FILE: &str = "registered.proto";

/// The registry knows these imports by itself, so schemas use them with no reference.
const BUILT_IN: &[(&str, &str)] = &[
    (
        "confluent/meta.proto",
        "syntax = 'proto3'; package confluent; import 'google/protobuf/descriptor.proto';
         message Meta { string doc = 1; map<string, string> params = 2; repeated string tags = 3; }
         extend google.protobuf.FileOptions { Meta file_meta = 1088; }
         extend google.protobuf.MessageOptions { Meta message_meta = 1088; }
         extend google.protobuf.FieldOptions { Meta field_meta = 1088; }
         extend google.protobuf.EnumOptions { Meta enum_meta = 1088; }
         extend google.protobuf.EnumValueOptions { Meta enum_value_meta = 1088; }",
    ),
    (
        "confluent/type/decimal.proto",
        "syntax = 'proto3'; package confluent.type; message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }",
    ),
    (
        "google/type/date.proto",
        "syntax = 'proto3'; package google.type; message Date { int32 year = 1; int32 month = 2; int32 day = 3; }",
    ),
    (
        "google/type/money.proto",
        "syntax = 'proto3'; package google.type; message Money { string currency_code = 1; int64 units = 2; int32 nanos = 3; }",
    ),
    (
        "google/type/timeofday.proto",
        "syntax = 'proto3'; package google.type; message TimeOfDay { int32 hours = 1; int32 minutes = 2; int32 seconds = 3; int32 nanos = 4; }",
    ),
];

struct Sources(HashMap<String, String>);

impl FileResolver for Sources {
    fn open_file(&self, name: &str) -> Result<File, protox::Error> {
        let built_in = || BUILT_IN.iter().find(|(known, _)| *known == name).map(|(_, text)| *text);
        let text = self
            .0
            .get(name)
            .map(String::as_str)
            .or_else(built_in)
            .ok_or_else(|| protox::Error::file_not_found(name))?;
        // Some clients register a serialised descriptor, and some registries hand it back as it came.
        match BASE64_STANDARD
            .decode(text)
            .ok()
            .and_then(|bytes| FileDescriptorProto::decode(bytes.as_slice()).ok())
        {
            Some(descriptor) => Ok(File::from_file_descriptor_proto(FileDescriptorProto {
                name: Some(name.into()),
                ..descriptor
            })),
            None => File::from_source(name, text),
        }
    }
}

pub fn compile(text: &str, mut imports: HashMap<String, String>) -> Result<FileDescriptor> {
    imports.insert(ROOT_FILE.into(), text.into());
    let mut resolver = ChainFileResolver::new();
    resolver.add(GoogleFileResolver::new());
    resolver.add(Sources(imports));
    let mut compiler = protox::Compiler::with_file_resolver(resolver);
    compiler.open_file(ROOT_FILE).context("the Protobuf schema is not valid")?;
    compiler.descriptor_pool().get_file_by_name(ROOT_FILE).context("the Protobuf schema is empty")
}

pub fn load(schema: &LocalSchema) -> Result<MessageDescriptor> {
    let pool = if schema.file.extension().is_some_and(|extension| extension == "proto") {
        let file = schema.file.canonicalize()?;
        protox::Compiler::new(file.parent())?.open_file(&file)?.descriptor_pool()
    } else {
        DescriptorPool::decode(std::fs::read(&schema.file)?.as_slice())?
    };
    // Imports come before the file that needs them.
    let messages: Vec<_> = pool.files().last().iter().flat_map(FileDescriptor::messages).collect();
    let names = || messages.iter().map(MessageDescriptor::full_name).collect::<Vec<_>>().join(", ");
    match (&schema.message, messages.as_slice()) {
        (Some(name), _) => pool
            .get_message_by_name(name)
            .with_context(|| format!("it has no message {name}, but {}", names())),
        (None, [only]) => Ok(only.clone()),
        (None, _) => bail!("set `message` to one of: {}", names()),
    }
}

/// Reads the indexes that say which of a file's messages follows, and returns the rest.
pub fn split_message<'a>(
    file: &FileDescriptor,
    mut bytes: &'a [u8],
) -> Result<(MessageDescriptor, &'a [u8]), String> {
    let depth = read_long(&mut bytes)?;
    let mut index = || read_long(&mut bytes).map(|index| index as usize);
    let unknown = "its message indexes name no message of the schema";
    // No indexes at all is short for the first message.
    let mut message = file.messages().nth(if depth == 0 { 0 } else { index()? }).ok_or(unknown)?;
    for _ in 1..depth {
        let child = message.child_messages().nth(index()?).ok_or(unknown)?;
        message = child;
    }
    Ok((message, bytes))
}

pub fn write_json(descriptor: &MessageDescriptor, bytes: &[u8], out: &mut Vec<u8>) -> Result<(), String> {
    // Decoding builds a tree, so its input is bounded first.
    if bytes.len() > crate::wire::MAX_ITEM_BYTES {
        return Err(format!("its {} bytes are more than Temporal could take", bytes.len()));
    }
    let message = DynamicMessage::decode(descriptor.clone(), bytes).map_err(|error| error.to_string())?;
    check_depth(&message, 0)?;
    serde_json::to_writer(out, &message).map_err(|error| error.to_string())
}

/// The decoder bounds nesting, but starts counting again inside each `Any` as it is printed.
fn check_depth(message: &DynamicMessage, depth: usize) -> Result<(), String> {
    use prost_reflect::{ReflectMessage, Value};
    fn check(value: &Value, depth: usize) -> Result<(), String> {
        match value {
            Value::Message(message) => check_depth(message, depth + 1),
            Value::List(values) => values.iter().try_for_each(|value| check(value, depth)),
            Value::Map(values) => values.values().try_for_each(|value| check(value, depth)),
            _ => Ok(()),
        }
    }
    if depth > super::json::MAX_DEPTH {
        return Err(format!("it is nested deeper than {} levels", super::json::MAX_DEPTH));
    }
    let descriptor = message.descriptor();
    if descriptor.full_name() == "google.protobuf.Any" {
        let any: prost_types::Any = message.transcode_to().map_err(|error| error.to_string())?;
        let name = any.type_url.rsplit('/').next().unwrap_or_default();
        let inner = descriptor
            .parent_pool()
            .get_message_by_name(name)
            .ok_or("an Any holds a type that the schema does not import")?;
        let inner = DynamicMessage::decode(inner, any.value.as_slice()).map_err(|error| error.to_string())?;
        // Each level holds a copy of the bytes below it, so an Any counts for several.
        return check_depth(&inner, depth + 10);
    }
    let extensions = message.extensions().map(|(_, value)| value);
    message.fields().map(|(_, value)| value).chain(extensions).try_for_each(|value| check(value, depth))
}
