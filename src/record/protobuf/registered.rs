//! A registry's schema, and how a record says which of its messages it holds.

use std::collections::HashMap;

use anyhow::Result;
use base64::prelude::*;
use prost_reflect::{FileDescriptor, MessageDescriptor};
use prost_types::FileDescriptorProto;

use super::descriptor;
use super::pool::Linker;
use crate::record::varint::read_long;

const ROOT_FILE: &str = "registered.proto";

/// The message that a record holds, and its data.
type Identified<'a> = (MessageDescriptor, &'a [u8]);

pub struct ProtobufSchema {
    file: FileDescriptor,
    /// Producers count nested messages as the schema that they registered shows them, and `map<>` shows no entry.
    shows_map_entries: bool,
    /// Every message of the file, nested ones and map entries too, in the order of their full names.
    sorted: Vec<MessageDescriptor>,
}

/// Some clients register a serialised descriptor, and some registries hand it back as it came.
fn serialised(text: &str) -> Option<Vec<u8>> {
    BASE64_STANDARD.decode(text.trim()).ok()
}

fn parse(name: &str, text: &str) -> Result<FileDescriptorProto> {
    serialised(text).map_or_else(|| descriptor::from_text(name, text), |bytes| descriptor::from_bytes(&bytes))
}

impl ProtobufSchema {
    pub fn compile(text: &str, imports: &HashMap<String, String>) -> Result<Self> {
        let linker = Linker::new(|name: &str| {
            let found = if name == ROOT_FILE { Some(text) } else { imports.get(name).map(String::as_str) };
            found.map(|text| parse(name, text)).transpose()
        });
        let shows_map_entries = serialised(text).is_some() || text.contains("map_entry");
        let file = linker.finish(ROOT_FILE)?;
        let mut sorted: Vec<_> =
            file.parent_pool().all_messages().filter(|it| it.parent_file() == file).collect();
        sorted.sort_by(|one, other| one.full_name().cmp(other.full_name()));
        Ok(Self { file, shows_map_entries, sorted })
    }

    fn at(&self, indexes: &[i64], counts_entries: bool) -> Option<MessageDescriptor> {
        // No indexes at all is short for the first message.
        let (first, rest) = indexes.split_first().unwrap_or((&0, &[]));
        let mut message = self.file.messages().nth(usize::try_from(*first).ok()?)?;
        for index in rest {
            let mut children =
                message.child_messages().filter(|child| counts_entries || !child.is_map_entry());
            let child = children.nth(usize::try_from(*index).ok()?).filter(|child| !child.is_map_entry())?;
            drop(children);
            message = child;
        }
        Some(message)
    }

    /// Reads Confluent's message indexes, and returns the rest.
    pub fn split_indexes<'a>(&self, mut bytes: &'a [u8]) -> Result<Identified<'a>, String> {
        let mut read = || {
            let count = read_long(&mut bytes).ok().filter(|count| (0..100).contains(count))?;
            let indexes = (0..count).map(|_| read_long(&mut bytes).ok()).collect::<Option<Vec<_>>>()?;
            self.at(&indexes, self.shows_map_entries).or_else(|| self.at(&indexes, !self.shows_map_entries))
        };
        let message = read().ok_or(
            "its message indexes are absent, or name no message of the schema; its producer must write them after the schema ID, as a single 0 for the first message",
        )?;
        Ok((message, bytes))
    }

    /// Reads Glue's message index, and returns the rest.
    pub fn split_sorted_index<'a>(&self, mut bytes: &'a [u8]) -> Result<Identified<'a>, String> {
        let index =
            prost::encoding::decode_varint(&mut bytes).ok().and_then(|index| usize::try_from(index).ok());
        let message = index.and_then(|index| self.sorted.get(index));
        Ok((message.ok_or("its message index is absent, or names no message of the schema")?.clone(), bytes))
    }

    fn named(&self, name: &[u8]) -> Option<MessageDescriptor> {
        self.file.messages().find(|it| it.name().as_bytes() == name || it.full_name().as_bytes() == name)
    }

    /// Reads the small message before the data in which Apicurio gives a name, and returns the rest.
    pub fn split_reference<'a>(&self, bytes: &'a [u8]) -> Option<Identified<'a>> {
        let [outer, 0x0a, inner, rest @ ..] = bytes else { return None };
        let (name, body) =
            rest.split_at_checked((*inner).into()).filter(|_| inner.checked_add(2) == Some(*outer))?;
        Some((self.named(name)?, body))
    }

    /// Apicurio names the message before the data, or in a header.
    pub fn split_name<'a>(&self, header: Option<&str>, bytes: &'a [u8]) -> Result<Identified<'a>, String> {
        if let Some(found) = self.split_reference(bytes) {
            return Ok(found);
        }
        match (header, self.file.messages().collect::<Vec<_>>().as_slice()) {
            (Some(name), _) => {
                Ok((self.named(name.as_bytes()).ok_or("its header names no message of the schema")?, bytes))
            }
            // No field's tag is 0.
            _ if bytes.first() == Some(&0) => self.split_indexes(bytes),
            (None, [only]) => Ok((only.clone(), bytes)),
            (None, _) => Err("it does not say which of its schema's messages it holds".into()),
        }
    }
}
