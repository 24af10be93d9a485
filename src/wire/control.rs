//! The records of the control topic, which holds what replicas must agree on.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{Records, WorkflowHash, hex};

pub const VERSION: u32 = 1;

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

/// What an operator has told a route, under the key `order/<consumer group>/<name>`. A tombstone takes it back.
#[derive(Clone, Deserialize, Serialize, JsonSchema)]
pub struct Order {
    /// Of this format.
    pub version: u32,
    /// In milliseconds since 1970.
    pub given_at: i64,
    #[serde(flatten)]
    pub kind: OrderKind,
}

#[derive(Clone, Deserialize, Serialize, JsonSchema)]
#[serde(tag = "order", rename_all = "snake_case")]
pub enum OrderKind {
    /// With no group, of the whole route.
    Pause { group: Option<String> },
    /// The group's undelivered records below these ends become dead letters.
    Abandon { group: String, ends: Vec<TopicEnds> },
}

#[derive(Clone, Deserialize, Serialize, JsonSchema)]
pub struct TopicEnds {
    pub topic: String,
    /// Kafka's, or empty where the broker has none.
    pub topic_id: String,
    /// By partition.
    pub offsets: Vec<i64>,
}

/// A name of a fixed length, with no slash.
pub fn hashed(kind: &str, of: &str) -> String {
    format!("{kind}-{}", hex(&Sha256::digest(of)[..12]))
}

impl OrderKind {
    pub fn name(&self) -> String {
        match self {
            Self::Pause { group: None } => "pause".into(),
            Self::Pause { group: Some(group) } => hashed("pause", group),
            Self::Abandon { group, .. } => hashed("abandon", group),
        }
    }
}

/// Chosen records that a command sends through their route, under the key `job/<consumer group>/<name>`.
#[derive(Clone, Deserialize, Serialize, JsonSchema)]
pub struct Job {
    /// Of this format.
    pub version: u32,
    /// It ends the name of the job's own consumer group.
    pub id: String,
    /// In milliseconds since 1970.
    pub begun_at: i64,
    pub is_done: bool,
    pub count: u64,
    pub parts: Vec<JobPart>,
}

#[derive(Clone, Deserialize, Serialize, JsonSchema)]
pub struct JobPart {
    #[serde(flatten)]
    pub records: Records,
    /// Kafka's, or empty where the broker has none.
    pub topic_id: String,
    /// Where records are split: only this workflow's events of them are sent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>")]
    pub workflow: Option<WorkflowHash>,
}
