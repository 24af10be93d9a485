//! One file's descriptor, from its text or its bytes, with all left out that data does not need.
//!
//! Options go, since a registry accepts those that it cannot resolve, and those that nothing imports.

use anyhow::{Context, Result, anyhow, bail, ensure};
use prost::Message;
use prost_types::{
    DescriptorProto, EnumDescriptorProto, EnumOptions, FieldDescriptorProto, FileDescriptorProto,
    MessageOptions,
};
use protox::file::File;

use super::editions::{self, FileFeatures};
use super::tokens;

/// The parser recurses for each level.
const MAX_NESTING: usize = 64;

pub fn from_text(name: &str, text: &str) -> Result<FileDescriptorProto> {
    let mut depth = 0usize;
    for token in tokens::of(text) {
        let digits = text[token.clone()].split(|c: char| !c.is_ascii_digit()).next().unwrap_or_default();
        let is_exponent = ["e-", "e+", "E-", "E+"].iter().any(|mark| text[..token.start].ends_with(mark));
        let is_bad_octal = !is_exponent && digits.starts_with('0') && digits.contains(['8', '9']);
        // The parser asserts that there is none.
        ensure!(!is_bad_octal, "{name} has {digits}, which is no octal number");
        // It would go on to read a number after such a character. A byte-order mark may come first.
        let word = text[token.clone()].trim_start_matches('\u{feff}');
        ensure!(word.is_ascii() || word.starts_with(['"', '\'']), "{name} has a name that is not ASCII");
        match &text[token] {
            "{" | "[" | "<" => depth += 1,
            "}" | "]" | ">" => depth = depth.saturating_sub(1),
            _ => {}
        }
        ensure!(depth <= MAX_NESTING, "{name} is nested deeper than {MAX_NESTING} levels");
    }
    let as_proto2 = editions::as_proto2(text);
    // Only this form of the error has the line.
    let parsed = File::from_source(name, as_proto2.as_deref().unwrap_or(text))
        .map_err(|error| anyhow!("{error:?}"))?;
    let mut file = parsed.file_descriptor_proto().clone();
    if as_proto2.is_some() {
        editions::apply_features(&mut file, &FileFeatures::default());
    }
    reduce(file)
}

pub fn from_bytes(bytes: &[u8]) -> Result<FileDescriptorProto> {
    let mut file = FileDescriptorProto::decode(bytes).context("it is no file descriptor")?;
    match file.syntax() {
        "editions" => editions::apply_features(&mut file, &FileFeatures::decode(bytes)?),
        "" => file.syntax = None,
        "proto2" | "proto3" => {}
        other => bail!("the syntax {other:?} is unknown"),
    }
    reduce(file)
}

fn reduce(mut file: FileDescriptorProto) -> Result<FileDescriptorProto> {
    let is_import = |index: &i32| usize::try_from(*index).is_ok_and(|index| index < file.dependency.len());
    ensure!(file.public_dependency.iter().all(is_import), "a public import is none of its imports");
    file.weak_dependency.clear();
    file.options = None;
    file.source_code_info = None;
    file.service.clear();
    reduce_scope(&mut file.message_type, &mut file.enum_type, &mut file.extension)?;
    Ok(file)
}

fn reduce_scope(
    messages: &mut [DescriptorProto],
    enums: &mut [EnumDescriptorProto],
    extensions: &mut Vec<FieldDescriptorProto>,
) -> Result<()> {
    extensions.retain(|field| {
        !(field.extendee().contains("google.protobuf.") && field.extendee().ends_with("Options"))
    });
    extensions.iter_mut().for_each(|field| field.options = None);
    for symbols in enums {
        symbols.options = Some(EnumOptions { allow_alias: Some(true), ..Default::default() });
        symbols.value.iter_mut().for_each(|value| value.options = None);
    }
    for message in messages {
        let is_entry = is_map_entry(message);
        let mut numbers: Vec<i32> = message.field.iter().map(FieldDescriptorProto::number).collect();
        numbers.sort_unstable();
        ensure!(!is_entry || numbers == [1, 2], "the map entry {} is not a key and a value", message.name());
        message.options = is_entry.then(|| MessageOptions { map_entry: Some(true), ..Default::default() });
        message.field.iter_mut().for_each(|field| field.options = None);
        message.oneof_decl.iter_mut().for_each(|oneof| oneof.options = None);
        message.extension_range.iter_mut().for_each(|range| range.options = None);
        reduce_scope(&mut message.nested_type, &mut message.enum_type, &mut message.extension)?;
    }
    Ok(())
}

/// A registry may print a map as its entry, with the option written out.
fn is_map_entry(message: &DescriptorProto) -> bool {
    message.options.as_ref().is_some_and(|options| {
        let mut written =
            options.uninterpreted_option.iter().filter(|option| option.identifier_value() == "true");
        options.map_entry()
            || written.any(|option| option.name.iter().all(|part| part.name_part == "map_entry"))
    })
}
