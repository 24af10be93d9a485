//! The records of the control topic, which holds what replicas must agree on.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub const VERSION: u32 = 1;

/// No group's name has a slash.
pub fn rules_key(group: &str, version: &str) -> String {
    format!("rules/{group}/{version}")
}

/// One version of a route's rules, under the key `rules/<consumer group>/<the name that commits give it>`.
#[derive(Deserialize, Serialize, JsonSchema)]
pub struct Rules {
    /// Of this format.
    pub version: u32,
    /// The route's name.
    pub name: String,
    /// The route as YAML, with its variables filled in.
    pub route: String,
    /// Whether there was external storage, which decides how large an item may be.
    pub stores_payloads: bool,
    /// The local schema of values, where the route has one.
    pub schema: Option<Schema>,
    /// The same for keys.
    pub key_schema: Option<Schema>,
}

#[derive(Deserialize, Serialize, JsonSchema)]
pub struct Schema {
    /// In base64: an Avro schema's file, or a Protobuf descriptor set.
    pub content: String,
    /// The Protobuf message's full name.
    pub message: Option<String>,
}
