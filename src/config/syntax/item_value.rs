//! The part of a record that is delivered.

use std::collections::BTreeMap;
use std::fmt;

use serde::de::{self, value::MapAccessDeserializer};
use serde::{Deserialize, Deserializer, Serialize};

use super::keys::KeyPath;
use super::values::inline_schema;

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum ItemValue {
    Path(KeyPath),
    /// An object of these fields.
    Fields(BTreeMap<String, KeyPath>),
}
inline_schema!(
    ItemValue,
    {"type": ["string", "object"], "additionalProperties": {"type": "string"}, "title": "path or map"}
);

impl ItemValue {
    pub fn paths(&self) -> Vec<&KeyPath> {
        match self {
            Self::Path(path) => vec![path],
            Self::Fields(fields) => fields.values().collect(),
        }
    }
}

/// An untagged enum would hide why a path is refused.
impl<'de> Deserialize<'de> for ItemValue {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(PathOrFields)
    }
}

struct PathOrFields;

impl<'de> de::Visitor<'de> for PathOrFields {
    type Value = ItemValue;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a path, or a map of names and paths such as `{id: value.order.id}`")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<ItemValue, E> {
        text.to_owned().try_into().map(ItemValue::Path).map_err(E::custom)
    }

    fn visit_map<M: de::MapAccess<'de>>(self, map: M) -> Result<ItemValue, M::Error> {
        BTreeMap::deserialize(MapAccessDeserializer::new(map)).map(ItemValue::Fields)
    }
}
