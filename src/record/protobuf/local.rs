//! A message's schema from a .proto file or a descriptor set.

use std::path::Path;

use anyhow::{Context, Result, bail};
use prost::Message;
use prost_reflect::{FileDescriptor, MessageDescriptor};

use super::descriptor;
use super::pool::Linker;
use crate::config::{LocalSchema, decode_unicode};

#[derive(Message)]
struct DescriptorSet {
    #[prost(bytes, repeated, tag = "1")]
    files: Vec<Vec<u8>>,
}

pub fn load(schema: &LocalSchema) -> Result<MessageDescriptor> {
    let is_text = schema.file.extension().is_some_and(|extension| extension == "proto");
    let file = match &schema.content {
        Some(set) => from_set(set)?,
        None if is_text => from_text(&schema.file)?,
        None => from_set(&std::fs::read(&schema.file)?)?,
    };
    let messages: Vec<_> = file.messages().collect();
    let names = || messages.iter().map(MessageDescriptor::full_name).collect::<Vec<_>>().join(", ");
    match (&schema.message, messages.as_slice()) {
        (Some(name), _) => file
            .parent_pool()
            .get_message_by_name(name)
            .with_context(|| format!("it has no message {name}, but {}", names())),
        (None, [only]) => Ok(only.clone()),
        (None, _) => {
            bail!("beside `file`, set `message` to one of: {}", names())
        }
    }
}

/// An import is looked for beside the file, and then in each folder above it: one of those is its package's root.
fn from_text(path: &Path) -> Result<FileDescriptor> {
    // A mounted ConfigMap's files are links, and only the path as written has their folders.
    let (written, real) = (std::path::absolute(path)?, path.canonicalize()?);
    let name = written.file_name().unwrap_or_default().to_string_lossy();
    let linker = Linker::new(|import: &str| {
        let folders = written.ancestors().skip(1).chain(real.ancestors().skip(1));
        let Some(found) = folders.map(|folder| folder.join(import)).find(|path| path.is_file()) else {
            return Ok(None);
        };
        let bytes = std::fs::read(found)?;
        descriptor::from_text(import, &decode_unicode(&bytes).context("it is not Unicode")?).map(Some)
    });
    linker.finish(&name)
}

/// Its last file, since imports come before the file that needs them.
fn from_set(bytes: &[u8]) -> Result<FileDescriptor> {
    let set = DescriptorSet::decode(bytes)
        .context("it is no descriptor set, and its name does not end in .proto")?;
    let files = set.files.iter().map(|bytes| descriptor::from_bytes(bytes)).collect::<Result<Vec<_>>>()?;
    let mut linker = Linker::new(|name: &str| Ok(files.iter().find(|file| file.name() == name).cloned()));
    for file in &files {
        linker.link(file.name())?;
    }
    linker.finish(files.last().context("the descriptor set is empty")?.name())
}
