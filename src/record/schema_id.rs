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
    Number(u32),
    Guid(uuid::Uuid),
}

impl SchemaId {
    /// Reads the ID that starts a payload or a schema header, and returns the rest.
    pub(super) fn split(bytes: &[u8]) -> Option<(Self, &[u8])> {
        match bytes.split_first()? {
            (0, rest) => {
                rest.split_first_chunk().map(|(id, rest)| (Self::Number(u32::from_be_bytes(*id)), rest))
            }
            (1, rest) => {
                rest.split_first_chunk().map(|(id, rest)| (Self::Guid(uuid::Uuid::from_bytes(*id)), rest))
            }
            _ => None,
        }
    }
}

impl fmt::Display for SchemaId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(id) => write!(formatter, "schema ID {id}"),
            Self::Guid(guid) => write!(formatter, "schema GUID {guid}"),
        }
    }
}
