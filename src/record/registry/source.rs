//! A schema's text as a registry gave it, with all that it refers to.

use std::collections::HashMap;
use std::panic::catch_unwind;

use anyhow::{Result, anyhow, bail, ensure};

use super::cache::{Fetched, RegisteredSchema};
use crate::record::schema_id::SchemaId;
use crate::record::{avro, protobuf};

pub const MAX_REFERENCES: usize = 500;

/// None where the registry denies the ID. The error names a reference that it denies.
pub type SourceAnswer = Option<Result<SchemaSource, String>>;

#[derive(Clone)]
pub struct SchemaSource {
    /// `AVRO`, `PROTOBUF` or `JSON`.
    pub kind: String,
    pub text: String,
    /// Each with the name that it is referred to by. The nearest come first.
    pub references: Vec<(String, String)>,
}

impl SchemaSource {
    pub fn compile(&self) -> Result<RegisteredSchema> {
        ensure!(self.references.len() <= MAX_REFERENCES, "it has over {MAX_REFERENCES} references");
        // Whatever a parser makes of a schema, the route must go on.
        catch_unwind(|| self.parse()).unwrap_or_else(|_| Err(anyhow!("its parser failed on it")))
    }

    pub fn fetched(&self, id: SchemaId) -> Fetched {
        match self.compile() {
            Ok(schema) => Fetched::Schema(schema),
            Err(error) => Fetched::Unusable(format!("the registry's {id} cannot be used: {error:#}")),
        }
    }

    fn parse(&self) -> Result<RegisteredSchema> {
        match self.kind.as_str() {
            "AVRO" => {
                let texts: Vec<_> = self.references.iter().map(|(_, text)| text.clone()).collect();
                avro::AvroSchema::parse(&self.text, &texts).map(RegisteredSchema::Avro)
            }
            "PROTOBUF" => {
                let imports: HashMap<_, _> = self.references.iter().rev().cloned().collect();
                protobuf::ProtobufSchema::compile(&self.text, &imports).map(RegisteredSchema::Protobuf)
            }
            "JSON" => Ok(RegisteredSchema::Json),
            other => bail!("its type {other:?} is unknown"),
        }
    }
}
