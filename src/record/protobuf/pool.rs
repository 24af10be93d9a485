//! Links files with their imports.

use std::sync::LazyLock;

use anyhow::{Context, Result, anyhow, ensure};
use prost_reflect::{DescriptorPool, FileDescriptor, Kind, MessageDescriptor};
use prost_types::FileDescriptorProto;
use protox::file::{FileResolver, GoogleFileResolver};

use super::{built_in, descriptor};

const MAX_IMPORT_DEPTH: usize = 64;

/// `find` gives a file by its name, or none where it has no such file.
pub struct Linker<F> {
    find: F,
    pool: DescriptorPool,
    importing: Vec<String>,
    /// They are left empty, which does no harm where only options needed them.
    missing: Vec<String>,
}

impl<F: Fn(&str) -> Result<Option<FileDescriptorProto>>> Linker<F> {
    pub fn new(find: F) -> Self {
        Self { find, pool: DescriptorPool::new(), importing: Vec::new(), missing: Vec::new() }
    }

    fn open(&mut self, name: &str) -> Result<FileDescriptorProto> {
        if let Ok(file) = GoogleFileResolver::new().open_file(name) {
            return Ok(file.file_descriptor_proto().clone());
        } else if let Some(file) = (self.find)(name)? {
            return Ok(file);
        } else if let Some(text) = built_in::text(name) {
            return descriptor::from_text(name, &text);
        }
        self.missing.push(name.into());
        Ok(FileDescriptorProto::default())
    }

    pub fn link(&mut self, name: &str) -> Result<FileDescriptor> {
        if let Some(file) = self.pool.get_file_by_name(name) {
            return Ok(file);
        }
        ensure!(self.importing.iter().all(|outer| outer != name), "{name} imports itself");
        ensure!(self.importing.len() < MAX_IMPORT_DEPTH, "imports go deeper than {MAX_IMPORT_DEPTH} files");
        let file = FileDescriptorProto { name: Some(name.into()), ..self.open(name)? };
        self.importing.push(name.into());
        for import in &file.dependency {
            self.link(import)?;
        }
        self.importing.pop();
        self.pool.add_file_descriptor_proto(file).map_err(|error| match self.missing.as_slice() {
            [] => anyhow!("{name}: {error}"),
            missing => anyhow!("{name}: {error}; these imports were not found: {}", missing.join(", ")),
        })?;
        self.pool.get_file_by_name(name).with_context(|| format!("{name} is empty"))
    }

    /// Links a file, and gives it as it is in the whole pool. It fails for a map that the decoder would panic on.
    pub fn finish(mut self, name: &str) -> Result<FileDescriptor> {
        let file = self.link(name)?;
        for entry in self.pool.all_messages().filter(MessageDescriptor::is_map_entry) {
            let (key, value) = (entry.map_entry_key_field(), entry.map_entry_value_field());
            let is_key = !matches!(
                key.kind(),
                Kind::Double | Kind::Float | Kind::Bytes | Kind::Message(_) | Kind::Enum(_)
            );
            let is_single =
                [key, value].iter().all(|field| !field.is_list() && !field.is_map() && !field.is_group());
            let entry = entry.full_name();
            ensure!(is_key && is_single, "the map entry {entry} has a key or value that no map can have");
        }
        Ok(file)
    }
}

/// A type that an `Any` may hold though its schema does not import it.
pub fn well_known(name: &str) -> Option<MessageDescriptor> {
    static BUILT_IN: LazyLock<DescriptorPool> = LazyLock::new(|| {
        let mut linker = Linker::new(|_| Ok(None));
        built_in::names().for_each(|name| drop(linker.link(&name)));
        linker.pool
    });
    DescriptorPool::global()
        .get_message_by_name(name)
        .filter(|_| name.starts_with("google.protobuf."))
        .or_else(|| BUILT_IN.get_message_by_name(name))
}
