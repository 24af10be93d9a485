//! The file that `weir test` reads.

use std::collections::BTreeMap;
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer};

use crate::config::Delivery;
use crate::record::SchemaSource;

/// Sample records, each with what its route must make of it.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TestFile {
    pub tests: Vec<Test>,
    /// What the registry would answer for each schema ID that the records' bytes have.
    #[serde(default)]
    pub schemas: BTreeMap<String, Registered>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Registered {
    /// `AVRO` or `PROTOBUF`.
    r#type: String,
    schema: String,
    /// The schemas that it refers to, the nearest first.
    #[serde(default)]
    references: Vec<Reference>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Reference {
    name: String,
    schema: String,
}

impl Registered {
    pub fn source(&self) -> SchemaSource {
        let references = self.references.iter().map(|it| (it.name.clone(), it.schema.clone())).collect();
        SchemaSource { kind: self.r#type.to_uppercase(), text: self.schema.clone(), references }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Test {
    pub name: Option<String>,
    /// Needed where the configuration has several routes.
    pub route: Option<String>,
    pub record: SampleRecord,
    /// For a record that is split, a list with an entry for each event.
    pub expect: OneOrMore,
}

/// Any value, as JSON. The loader knows this type's name, and keeps a number's digits.
#[derive(Deserialize, JsonSchema)]
pub struct JsonText(#[schemars(with = "serde_json::Value")] pub String);

/// The loader knows this type's name too.
#[derive(Deserialize, JsonSchema)]
pub struct OneOrMore(#[schemars(schema_with = "one_or_more")] pub Vec<Expected>);

fn one_or_more(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
    let one = generator.subschema_for::<Expected>();
    schemars::json_schema!({"anyOf": [one, {"type": "array", "items": one, "minItems": 1}]})
}

/// Null is a value too.
fn given<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<JsonText>, D::Error> {
    JsonText::deserialize(deserializer).map(Some)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SampleRecord {
    /// It is written in the route's `format`. A record with no value is a tombstone.
    pub value: Option<JsonText>,
    /// The value's own text, in place of `value`.
    pub value_text: Option<String>,
    /// The value's own bytes, in place of `value`.
    pub value_hex: Option<String>,
    /// It is written in the route's `key_format`.
    pub key: Option<JsonText>,
    /// The key's own bytes, in place of `key`.
    pub key_hex: Option<String>,
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, serde_json::Value>")]
    pub headers: BTreeMap<String, String>,
    /// Binary headers.
    #[serde(default)]
    pub headers_hex: BTreeMap<String, String>,
    /// The schema that `value` is written with.
    #[serde(default)]
    pub schema: SampleSchema,
    /// The schema that `key` is written with.
    #[serde(default)]
    pub key_schema: SampleSchema,
    /// By default the route's first.
    pub topic: Option<String>,
    #[serde(default)]
    pub partition: u16,
    #[serde(default)]
    pub offset: i64,
    /// RFC 3339, or milliseconds since 1970. By default 2026-01-01T00:00:00Z.
    #[schemars(extend("type" = ["string", "integer", "null"]))]
    pub timestamp: Option<String>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SampleSchema {
    /// For a route that uses the registry: an `.avsc` or `.proto` file, by its path from this file.
    pub file: Option<PathBuf>,
    /// The full name of the Protobuf message, or of the branch where an Avro schema is a union.
    pub name: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Fate {
    Delivered,
    Skipped,
    DeadLetter,
    Flushed,
}

impl Fate {
    pub fn of(outcome: &str) -> Self {
        match outcome {
            "deliver" => Self::Delivered,
            "flush" => Self::Flushed,
            "dead_letter" => Self::DeadLetter,
            _ => Self::Skipped,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Delivered => "delivered",
            Self::Skipped => "skipped",
            Self::DeadLetter => "dead_letter",
            Self::Flushed => "flushed",
        }
    }
}

/// Only the keys that are set are compared.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Expected {
    pub fate: Fate,
    #[schemars(extend("type" = ["string", "number", "null"]))]
    pub workflow_id: Option<String>,
    pub delivery: Option<Delivery>,
    /// The item's value, or a start's first argument. A Protobuf message is given as JSON, and bytes as base64.
    #[serde(default, deserialize_with = "given")]
    #[schemars(with = "Option<serde_json::Value>", !default)]
    pub argument: Option<JsonText>,
    /// All that a start passes.
    pub args: Option<JsonText>,
    #[schemars(extend("type" = ["string", "number", "null"]))]
    pub group: Option<String>,
    #[schemars(extend("type" = ["string", "number", "null"]))]
    pub item_key: Option<String>,
    /// The signal's name.
    pub signal: Option<String>,
    /// The update's name.
    pub update: Option<String>,
    pub workflow_type: Option<String>,
    pub task_queue: Option<String>,
    /// Counted from 0.
    pub case: Option<u32>,
    /// Some or all of the names of `let`.
    #[serde(default, rename = "let")]
    pub lets: BTreeMap<String, JsonText>,
    /// A dead letter's cause, such as `expression`.
    pub cause: Option<String>,
    /// A part of a dead letter's message.
    pub error: Option<String>,
}
