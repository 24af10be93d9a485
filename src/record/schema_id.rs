//! How a record names its schema in a registry.

use std::fmt;

use crate::config::Format;

/// With contexts, one ID names different schemas under different subjects.
#[derive(Clone, Debug, PartialEq)]
pub struct Wanted {
    pub id: SchemaId,
    pub topic: String,
    /// `value` or `key`.
    pub side: &'static str,
    pub format: Format,
}

impl Wanted {
    /// As serializers name it by default.
    pub fn subject(&self) -> String {
        format!("{}-{}", self.topic, self.side)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SchemaId {
    /// Confluent's ID, or Apicurio's content ID.
    Number(u64),
    /// Apicurio's ID of a version.
    Global(u64),
    Guid(uuid::Uuid),
    /// The ID of a version in AWS Glue.
    Glue(uuid::Uuid),
}

impl SchemaId {
    /// The number or UUID alone.
    pub fn bare(self) -> String {
        match self {
            Self::Number(id) | Self::Global(id) => id.to_string(),
            Self::Guid(id) | Self::Glue(id) => id.to_string(),
        }
    }
}

impl fmt::Display for SchemaId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(id) => write!(formatter, "schema ID {id}"),
            Self::Global(id) => write!(formatter, "global ID {id}"),
            Self::Guid(guid) => write!(formatter, "schema GUID {guid}"),
            Self::Glue(id) => write!(formatter, "Glue schema version {id}"),
        }
    }
}
