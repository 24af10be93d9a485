//! Turns the YAML tree into typed values. The wanted type decides how a scalar is read, so `007` stays
//! `007` as a password and `"4"` is a number as a rate.

use serde::de::{self, DeserializeSeed, Error as _, IntoDeserializer, Visitor};

use super::secrets::KEY_WITHOUT_VALUE;
use super::yaml::{MapEntry, Node, NodeKind};
use crate::config::ConfigError;

const MAX_ERRORS: usize = 50;

impl de::Error for ConfigError {
    fn custom<T: std::fmt::Display>(message: T) -> Self {
        Self { line: None, column: None, path: Vec::new(), message: message.to_string() }
    }

    fn unknown_field(key: &str, known: &'static [&'static str]) -> Self {
        Self::custom(format!("unknown key `{key}`; {}", choices(key, known)))
    }

    fn unknown_variant(value: &str, known: &'static [&'static str]) -> Self {
        Self::custom(format!("unknown value `{value}`; {}", choices(value, known)))
    }

    fn missing_field(key: &'static str) -> Self {
        Self::custom(format!("the required key `{key}` is missing"))
    }
}

/// serde stops at the first error, so each offending key is taken out and the rest is read again.
pub fn with_all_errors<T: de::DeserializeOwned>(mut root: Node) -> Result<T, Vec<ConfigError>> {
    let (mut errors, mut removed) = (Vec::<ConfigError>::new(), Vec::<Vec<String>>::new());
    loop {
        let error = match T::deserialize(&root) {
            Ok(value) if errors.is_empty() => return Ok(value),
            Ok(_) => return Err(errors),
            Err(error) => error,
        };
        let unknown_key = error.message.strip_prefix("unknown key `").and_then(|rest| rest.split_once("`; "));
        let path = [error.path.clone(), Vec::from_iter(unknown_key.map(|(key, _)| key.to_owned()))].concat();
        // A required key that is missing only because it was wrong has been reported.
        if unknown_key.is_some() || !removed.iter().any(|gone| gone.starts_with(&path)) {
            errors.push(error);
        }
        if errors.len() >= MAX_ERRORS || !root.remove(&path) {
            return Err(errors);
        }
        removed.push(path);
    }
}

/// The known word that `word` is most likely a slip for.
pub fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let fold = |text: &str| text.to_lowercase().replace(['_', '-', ' '], "");
    known
        .into_iter()
        .map(|candidate| (strsim::damerau_levenshtein(&fold(word), &fold(candidate)), candidate))
        .filter(|(distance, _)| *distance <= (word.len() / 3).min(3))
        .min()
        .map(|(_, candidate)| candidate)
}

fn choices(word: &str, known: &[&str]) -> String {
    let hint = nearest(word, known.iter().copied()).map(|near| format!("did you mean `{near}`? "));
    format!("{}expected one of: {}", hint.unwrap_or_default(), known.join(", "))
}

impl Node {
    fn mismatch(&self, expected: &str) -> ConfigError {
        let found = match &self.kind {
            NodeKind::Null => "nothing".to_owned(),
            NodeKind::Scalar(scalar) => format!("`{}`", scalar.text),
            NodeKind::List(_) => "a list".to_owned(),
            NodeKind::Map(_) => "a map (quote text that starts with `{`)".to_owned(),
        };
        ConfigError::custom(format!("expected {expected}, found {found}"))
    }

    fn text(&self, expected: &str) -> Result<&str, ConfigError> {
        match &self.kind {
            NodeKind::Scalar(scalar) => Ok(&scalar.text),
            _ => Err(self.mismatch(expected)),
        }
    }

    fn number<T: std::str::FromStr>(&self, expected: &str) -> Result<T, ConfigError> {
        self.text(expected)?.trim().replace('_', "").parse().map_err(|_| self.mismatch(expected))
    }

    fn read<'de, S: DeserializeSeed<'de>>(&self, seed: S) -> Result<S::Value, ConfigError> {
        seed.deserialize(self).map_err(|mut error| {
            if let NodeKind::Scalar(scalar) = &self.kind
                && let Some(written) = scalar.written.as_ref().filter(|_| !scalar.text.is_empty())
            {
                error.message = error.message.replace(&scalar.text, written);
            }
            error.line.get_or_insert(self.line);
            error
        })
    }
}

macro_rules! whole_numbers {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ConfigError> {
            // Helm writes large whole numbers as `1e+06`.
            let number: f64 = self.number("a whole number")?;
            if number < 0.0 || number.fract() != 0.0 {
                return Err(self.mismatch("a whole number, 0 or more"));
            }
            visitor.visit_u64(number as u64)
        }
    )*};
}

impl<'de> de::Deserializer<'de> for &Node {
    type Error = ConfigError;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ConfigError> {
        match &self.kind {
            NodeKind::Null => visitor.visit_unit(),
            NodeKind::List(_) => self.deserialize_seq(visitor),
            NodeKind::Map(_) => self.deserialize_map(visitor),
            NodeKind::Scalar(scalar) => match serde_json::from_str(&scalar.text) {
                // Only where nothing of what was written is lost: `1.10` stays text.
                Ok(value @ (serde_json::Value::Bool(_) | serde_json::Value::Number(_)))
                    if !scalar.quoted && value.to_string().len() == scalar.text.len() =>
                {
                    value.deserialize_any(visitor).map_err(ConfigError::custom)
                }
                _ => visitor.visit_str(&scalar.text),
            },
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ConfigError> {
        match self.text("true or false")?.to_lowercase().as_str() {
            "true" | "yes" | "on" => visitor.visit_bool(true),
            "false" | "no" | "off" => visitor.visit_bool(false),
            _ => Err(self.mismatch("true or false")),
        }
    }

    whole_numbers!(deserialize_u16 deserialize_u32 deserialize_u64);

    fn deserialize_i64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ConfigError> {
        visitor.visit_i64(self.number("a whole number")?)
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ConfigError> {
        visitor.visit_f64(self.number("a number")?)
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ConfigError> {
        visitor.visit_str(self.text("text")?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ConfigError> {
        if matches!(self.kind, NodeKind::Null) { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &str,
        visitor: V,
    ) -> Result<V::Value, ConfigError> {
        match name {
            "JsonText" => visitor.visit_newtype_struct(self.to_json().into_deserializer()),
            // A map where a list is wanted is a list of one.
            "OneOrMore" if matches!(self.kind, NodeKind::Map(_)) => visitor
                .visit_newtype_struct(&Node { line: self.line, kind: NodeKind::List(vec![self.clone()]) }),
            _ => visitor.visit_newtype_struct(self),
        }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ConfigError> {
        visitor.visit_seq(ListAccess(match &self.kind {
            NodeKind::List(nodes) => nodes.iter(),
            NodeKind::Null => [].iter(),
            NodeKind::Scalar(_) => std::slice::from_ref(self).iter(),
            NodeKind::Map(_) => return Err(self.mismatch("a list")),
        }))
    }

    /// The one tuple is a [`Literal`](crate::config::Literal)'s: its text, and whether it was quoted.
    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value, ConfigError> {
        let is_quoted = matches!(&self.kind, NodeKind::Scalar(scalar) if scalar.quoted);
        let pair = serde_json::json!([self.text("text, a number, true or false")?, is_quoted]);
        pair.deserialize_any(visitor).map_err(ConfigError::custom)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ConfigError> {
        visitor.visit_map(EntryAccess(match &self.kind {
            NodeKind::Map(entries) => entries,
            NodeKind::Null => &[],
            NodeKind::List(_) => return Err(self.mismatch("a map of keys and values")),
            // It is not quoted: it may be what one of the map's keys should hold.
            NodeKind::Scalar(scalar) => {
                let mend =
                    if scalar.text.contains('=') { "; write each as `name: value`, with no `=`" } else { "" };
                return Err(ConfigError::custom(format!(
                    "expected a map of keys and values, found text{mend}"
                )));
            }
        }))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        known: &[&str],
        visitor: V,
    ) -> Result<V::Value, ConfigError> {
        let NodeKind::Map(entries) = &self.kind else { return self.deserialize_map(visitor) };
        // The others hold anchors.
        let own: Vec<MapEntry> =
            entries.iter().filter(|entry| !entry.key.starts_with("x-")).cloned().collect();
        let holds_secrets = ["password", "api_key", "properties"].iter().any(|key| known.contains(key));
        let is_stray = |entry: &&MapEntry| {
            matches!(entry.value.kind, NodeKind::Null) && nearest(&entry.key, known.iter().copied()).is_none()
        };
        if let Some(entry) = own.iter().find(is_stray).filter(|_| holds_secrets) {
            return Err(ConfigError::at(entry.line, KEY_WITHOUT_VALUE));
        }
        visitor.visit_map(EntryAccess(&own))
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        known: &[&str],
        visitor: V,
    ) -> Result<V::Value, ConfigError> {
        let text = self.text(&format!("one of: {}", known.join(", ")))?;
        let same = known.iter().find(|word| word.eq_ignore_ascii_case(&text.replace('-', "_")));
        visitor.visit_enum(same.copied().unwrap_or(text).into_deserializer())
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 u8 f32 char str bytes byte_buf unit unit_struct tuple_struct identifier ignored_any
    }
}

struct ListAccess<'a>(std::slice::Iter<'a, Node>);

impl<'de> de::SeqAccess<'de> for ListAccess<'_> {
    type Error = ConfigError;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, ConfigError> {
        self.0.next().map(|node| node.read(seed)).transpose()
    }
}

struct EntryAccess<'a>(&'a [MapEntry]);

impl<'de> de::MapAccess<'de> for EntryAccess<'_> {
    type Error = ConfigError;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, ConfigError> {
        let Some(entry) = self.0.first() else { return Ok(None) };
        let key = seed.deserialize(entry.key.as_str().into_deserializer());
        key.map(Some).map_err(|error: ConfigError| ConfigError { line: Some(entry.line), ..error })
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, ConfigError> {
        let (entry, rest) = self.0.split_first().ok_or(ConfigError::custom("a value without a key"))?;
        self.0 = rest;
        entry.value.read(seed).map_err(|mut error| {
            error.path.insert(0, entry.key.clone());
            error
        })
    }
}
