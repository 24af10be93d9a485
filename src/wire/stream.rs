//! The Workflow Streams protocol, as Temporal's SDKs speak it.

use base64::prelude::*;
use prost::Message;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use temporalio_common::protos::temporal::api::common::v1::Payload;

pub const PUBLISH: &str = "__temporal_workflow_stream_publish";
/// Both an update, which waits, and a query, which does not.
pub const POLL: &str = "__temporal_workflow_stream_poll";
pub const OFFSET: &str = "__temporal_workflow_stream_offset";

pub const DRAINING: &str = "StreamDraining";
pub const TRUNCATED: &str = "TruncatedOffset";

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub struct Entry {
    pub topic: String,
    /// The padded base64 of a protobuf-serialised Temporal `Payload`.
    pub data: String,
}

/// The argument of the publish signal.
#[derive(Default, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub struct Publish {
    pub items: Vec<Entry>,
    pub publisher_id: String,
    /// A named publisher's signal is dropped unless this is above its last.
    pub sequence: i64,
}

impl Publish {
    /// None for JSON that would pass only because each field has a default.
    pub fn parse(json: &[u8]) -> Option<Self> {
        let publish: Self = serde_json::from_slice(json).ok()?;
        let lists_items =
            || serde_json::from_slice::<serde_json::Value>(json).is_ok_and(|value| value["items"].is_array());
        (!publish.items.is_empty() || !publish.publisher_id.is_empty() || lists_items()).then_some(publish)
    }
}

/// The argument of the poll update and query.
#[derive(Default, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub struct Poll {
    /// Empty for all.
    pub topics: Vec<String>,
    pub from_offset: u64,
    /// Only for the accumulator's query: pages of up to 1.9 MB. Each query of a closed run replays its history.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub large_page: bool,
    /// Only for the accumulator's query: just the first event, with its `data` from this byte on and at most 256 KiB
    /// of that. `more_ready` then says whether the event has more.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub data_from: Option<usize>,
}

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Event {
    pub topic: String,
    pub data: String,
    pub offset: u64,
}

/// The answer to a poll.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Page {
    pub items: Vec<Event>,
    pub next_offset: u64,
    pub more_ready: bool,
}

impl Page {
    pub fn empty(next_offset: u64) -> Self {
        Self { items: Vec::new(), next_offset, more_ready: false }
    }
}

pub fn encode_data(payload: &Payload) -> String {
    BASE64_STANDARD.encode(payload.encode_to_vec())
}

pub fn decode_data(data: &str) -> Result<Payload, &'static str> {
    let bytes = BASE64_STANDARD.decode(data).map_err(|_| "its data is not base64")?;
    Payload::decode(bytes.as_slice()).map_err(|_| "its data is not a Temporal payload")
}
