//! The names that a route computes.

use std::fmt;

use serde::de::{self, Error as _};
use serde::{Deserialize, Deserializer, Serialize};

use super::values::inline_schema;
use crate::config::nearest;

/// Each name with its expression, in the file's order.
#[derive(Clone, Debug, Default, Serialize)]
pub struct LetNames(Vec<(String, String)>);
inline_schema!(LetNames, {
    "type": ["object", "array"],
    "additionalProperties": {"type": ["string", "number", "boolean"]},
    "items": {"type": "object", "additionalProperties": {"type": ["string", "number", "boolean"]}},
    "title": "map of expressions"
});

impl std::ops::Deref for LetNames {
    type Target = [(String, String)];

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl LetNames {
    pub fn index_of(&self, name: &str) -> Option<usize> {
        self.iter().position(|(known, _)| known == name)
    }

    pub fn lacks(&self, name: &str) -> String {
        let near = nearest(name, self.iter().map(|(known, _)| known.as_str()));
        let hint = near.map(|near| format!("; did you mean `{near}`?"));
        format!("`let` has no name `{name}`{}", hint.unwrap_or_default())
    }
}

impl<'de> Deserialize<'de> for LetNames {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(InOrder)
    }
}

struct InOrder;

impl<'de> de::Visitor<'de> for InOrder {
    type Value = LetNames;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a map of names and expressions, such as `{body: json(value.payload)}`")
    }

    fn visit_unit<E: de::Error>(self) -> Result<LetNames, E> {
        Ok(LetNames::default())
    }

    fn visit_map<M: de::MapAccess<'de>>(self, mut map: M) -> Result<LetNames, M::Error> {
        let mut names = Vec::new();
        while let Some(entry) = map.next_entry()? {
            names.push(entry);
        }
        Ok(LetNames(names))
    }

    /// Helm sorts a map's keys, and keeps a list's order.
    fn visit_seq<S: de::SeqAccess<'de>>(self, mut list: S) -> Result<LetNames, S::Error> {
        let mut names = LetNames::default();
        while let Some(LetNames(more)) = list.next_element()? {
            if let Some((name, _)) = more.iter().find(|(name, _)| names.index_of(name).is_some()) {
                return Err(S::Error::custom(format!("`{name}` is set twice")));
            }
            names.0.extend(more);
        }
        Ok(names)
    }
}
