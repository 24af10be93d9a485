//! What `filter`, `exclude` and `when` hold.

use std::collections::BTreeMap;
use std::fmt;

use serde::de::{self, value::MapAccessDeserializer};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::keys::KeyPath;
use super::literal::Literal;
use super::values::inline_schema;

/// A map or an expression, never both.
#[derive(Clone, Debug, Default)]
pub struct Conditions {
    /// Each path with the values that match it.
    pub values: BTreeMap<KeyPath, Vec<Literal>>,
    pub expression: Option<String>,
}
inline_schema!(Conditions, {"type": ["object", "string", "boolean"], "title": "map or expression"});

impl Conditions {
    pub fn is_empty(&self) -> bool {
        self.values.is_empty() && self.expression.is_none()
    }
}

/// The hashes of a route's rules are made of this.
impl Serialize for Conditions {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.expression {
            Some(expression) => expression.serialize(serializer),
            None => self.values.serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Conditions {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(MapOrExpression)
    }
}

struct MapOrExpression;

impl<'de> de::Visitor<'de> for MapOrExpression {
    type Value = Conditions;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .write_str("a map of paths and values, or one expression such as `value.a > 1 && value.b < 2`")
    }

    fn visit_unit<E: de::Error>(self) -> Result<Conditions, E> {
        Ok(Conditions::default())
    }

    fn visit_bool<E: de::Error>(self, truth: bool) -> Result<Conditions, E> {
        self.visit_str(&truth.to_string())
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Conditions, E> {
        Ok(Conditions { expression: Some(text.into()), ..Conditions::default() })
    }

    fn visit_map<M: de::MapAccess<'de>>(self, map: M) -> Result<Conditions, M::Error> {
        Ok(Conditions { values: BTreeMap::deserialize(MapAccessDeserializer::new(map))?, expression: None })
    }
}
