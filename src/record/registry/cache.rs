//! The schemas that a route has fetched.

use crate::record::refusal::{Cause, Undecoded};
use crate::record::schema_id::SchemaId;
use crate::record::{avro, protobuf};

const MAX_CACHED: usize = 1000;

pub enum Schema {
    Avro(avro::Schema),
    Protobuf(protobuf::Schema),
    Json,
}

impl Schema {
    pub fn format(&self) -> &'static str {
        match self {
            Self::Avro(_) => "avro",
            Self::Protobuf(_) => "protobuf",
            Self::Json => "json",
        }
    }
}

#[derive(Default)]
pub struct Schemas {
    known: foldhash::HashMap<SchemaId, Schema>,
    /// A denial serves one record only: the next asks again.
    denied: Option<SchemaId>,
}

impl Schemas {
    pub fn insert(&mut self, id: SchemaId, schema: Option<Schema>) {
        let Some(schema) = schema else {
            self.denied = Some(id);
            return;
        };
        if self.known.len() >= MAX_CACHED {
            self.known.clear();
        }
        self.known.insert(id, schema);
    }

    pub fn get(&mut self, id: SchemaId) -> Result<&Schema, Undecoded> {
        if self.denied.take_if(|denied| *denied == id).is_some() {
            return Err(Cause::UnknownSchema.because(format!("the registry does not know {id}")).into());
        }
        self.known.get(&id).ok_or(Undecoded::NeedsSchema(id))
    }
}
