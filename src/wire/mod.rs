//! What weir sends and stores. Every type here is a contract with users' programs or with later releases.

pub mod accumulator;
pub mod batching;
pub mod checkpoint;
mod commit_metadata;
pub mod control;
mod encoding;
pub mod hint;
mod offset_set;
pub mod outcome;
pub mod reference;
mod resend_key;
mod source;
pub mod stream;
mod unreadable;

use std::collections::BTreeMap;

pub use commit_metadata::{
    Ahead, Behind, CommitMetadata, METADATA_VERSION, QueueCounts, ReadBy, SlotClaim, Stretch, WorkflowHash,
};
pub use encoding::{Encoding, MESSAGE_TYPE};
pub use offset_set::OffsetSet;
pub use resend_key::ResendKey;
use schemars::{JsonSchema, Schema, schema_for};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
pub use source::{SOURCE_HEADER, Source};
use temporalio_common::protos::temporal::api::common::v1::Payload;
pub use unreadable::Unreadable;

pub const JSON_PLAIN: &str = "json/plain";

/// Temporal refuses payloads over 2 MiB. The rest is room for the batch or failure that wraps an item.
pub const MAX_ITEM_BYTES: usize = (2 << 20) - (16 << 10);
/// The same for an item that will be a stream event, which travels as base64.
pub const MAX_STREAMED_ITEM_BYTES: usize = MAX_ITEM_BYTES / 4 * 3;
/// The same for either, with external storage.
pub const MAX_STORED_ITEM_BYTES: usize = 32 << 20;
/// The most that a signal or batch of several items holds, whatever the configuration says.
pub const MAX_CHUNK_BYTES: usize = 1 << 20;

pub fn json_payload(json: Vec<u8>) -> Payload {
    Encoding::Json.payload(json)
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn to_json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("weir's own types have text keys, so they always serialise")
}

pub fn to_payload(value: &impl Serialize) -> Payload {
    json_payload(to_json(value))
}

/// One decoded and keyed record.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Item {
    /// Items with one key are duplicates.
    pub key: String,
    /// The record's JSON, with its numbers exact.
    #[schemars(with = "serde_json::Value")]
    pub value: Box<RawValue>,
    pub topic: String,
    pub partition: i32,
    pub offset: i64,
    /// The record's time, in milliseconds since 1970.
    pub timestamp: i64,
    /// The route's chosen headers, where it has any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub headers: Option<BTreeMap<String, String>>,
    /// For an item that is sent again: the batch that failed, or the ID of a `weir redeliver`. It is no duplicate of its first delivery.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub redelivered_from: Option<String>,
}

/// The argument of the signal `add-items`.
#[derive(Deserialize, Serialize, JsonSchema)]
#[schemars(rename = "AddItems")]
pub struct AddItems<I> {
    pub items: Vec<I>,
    /// With `clock: log`: these items end their window, for this reason.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub close: Option<Reason>,
    /// With `clock: log`: the group is not quiet yet, and the bridge will signal again.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub more: bool,
}

/// What the accumulator hands on: the activity's argument, or an event on the stream topic `batches`.
#[derive(Deserialize, Serialize, JsonSchema)]
#[schemars(rename = "Batch")]
pub struct Batch<I> {
    /// The whole group key.
    pub group: String,
    /// Unique, and the same on every retry.
    pub batch_id: String,
    pub reason: Reason,
    pub items: Vec<I>,
    /// Only on the stream topic `failed`: why the activity refused the batch.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    Inactivity,
    Flush,
    MaxWait,
    MaxItems,
    MaxBytes,
}

/// The header in which each signal, start, update or standalone activity states the records that it holds.
pub const POSITIONS_HEADER: &str = "weir-positions";

/// The header of a standalone activity whose group may go on. It has the item keys that the next batch must know, as the
/// accumulator carries them, and passes through the codec.
pub const SEEN_HEADER: &str = "weir-seen";

#[derive(Deserialize, Serialize, JsonSchema)]
pub struct SeenKeys {
    pub version: u32,
    pub keys: String,
}

/// The signal header `weir-positions`.
#[derive(Default, Deserialize, Serialize, JsonSchema)]
pub struct Positions {
    pub version: u32,
    /// The signal's last offset for each epoch.
    pub last: BTreeMap<String, i64>,
    /// With `clock: log`: where the signal leaves its window, for the partition's next owner.
    #[serde(default, skip_serializing_if = "Window::is_closed")]
    pub window: Window,
    /// The route has external storage, so an item may be over Temporal's payload limit. A codec can still shrink it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub large: bool,
    /// For a start whose ID has the record's offset: a hash of the record, which tells it from another at that offset.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub record: String,
    /// Where the bridge drops resends: 8 bytes of hash for each record's item key, together in base64. A start first has those of its ID's latest earlier starts.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub keys: String,
    /// For `weir audit`, where the call is no batch, whose items say this themselves.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub records: Vec<Records>,
    /// For a standalone activity's batch: the log's clock at its last record, in milliseconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub clock: Option<i64>,
    /// The redelivery that sends these records again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub again: Option<String>,
}

/// Some records of one partition. In a replay those are dead letters.
#[derive(Clone, Deserialize, Serialize, JsonSchema)]
pub struct Records {
    pub topic: String,
    pub partition: i32,
    pub offsets: OffsetSet,
}

impl Records {
    pub fn has(&self, record: &Record) -> bool {
        self.partition == record.partition
            && self.offsets.contains(record.offset)
            && self.topic == record.topic
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Window {
    #[default]
    Closed,
    Open {
        /// Its first item's time on the log's clock, in milliseconds since 1970.
        opened: i64,
    },
    /// Closed by `max_wait`, and the workflow waits to hear whether its group goes on.
    Between,
}

impl Window {
    /// As a call leaves it that takes only some of its items. `first` is the time of that call's first.
    pub fn going_on(self, first: i64) -> Self {
        if let Self::Open { .. } = self { self } else { Self::Open { opened: first } }
    }

    fn is_closed(&self) -> bool {
        *self == Self::Closed
    }
}

/// The dead letter's header `weir.dead_letter.batch`.
#[derive(Deserialize, Serialize, JsonSchema)]
pub struct FailedBatch {
    pub batch_id: String,
    pub workflow_id: String,
    /// Of the record's items in that batch. A record that was split may have several, and others that did not fail.
    pub keys: Vec<String>,
}

pub mod dead_letter {
    /// It stands before the version, among the record's own headers, so that it stays with a record that is refused again.
    pub const BATCH: &str = "weir.dead_letter.batch";
    /// It stands there too, where only this workflow's events of a split record were given up.
    pub const WORKFLOW: &str = "weir.dead_letter.workflow";
    pub const VERSION: &str = "weir.dead_letter.version";
    pub const CAUSE: &str = "weir.dead_letter.cause";
    pub const TIMESTAMP: &str = "weir.dead_letter.timestamp";
    /// The epoch and the offset at which the bridge read the record, with a colon between them.
    pub const POSITION: &str = "weir.dead_letter.position";
    pub const TOPIC: &str = "__connect.errors.topic";
    pub const PARTITION: &str = "__connect.errors.partition";
    pub const OFFSET: &str = "__connect.errors.offset";
    pub const ROUTE: &str = "__connect.errors.connector.name";
    pub const STAGE: &str = "__connect.errors.stage";
    pub const MESSAGE: &str = "__connect.errors.exception.message";

    /// The record that a dead letter was made of. None where weir did not write it.
    pub fn original<'a>(letter: &super::Record<'a>) -> Option<super::Record<'a>> {
        // weir's headers follow the record's own, and the version is the first of them.
        let own_headers = letter.headers.iter().rposition(|(name, _)| *name == VERSION)?;
        Some(super::Record {
            topic: letter.header_text(TOPIC)?,
            partition: letter.header_text(PARTITION)?.parse().ok()?,
            offset: letter.header_text(OFFSET)?.parse().ok()?,
            timestamp: letter.header_text(TIMESTAMP)?.parse().ok()?,
            headers: &letter.headers[..own_headers],
            ..*letter
        })
    }
}

/// The published schemas, by file name.
pub fn schemas() -> Vec<(&'static str, Schema)> {
    vec![
        ("add-items", schema_for!(AddItems<Item>)),
        ("batch", schema_for!(Batch<Item>)),
        ("positions", schema_for!(Positions)),
        ("source", schema_for!(Source)),
        ("seen-keys", schema_for!(SeenKeys)),
        ("dead-letter-batch", schema_for!(FailedBatch)),
        ("commit-note", schema_for!(CommitMetadata)),
        ("control-rules", schema_for!(control::Rules)),
        ("control-order", schema_for!(control::Order)),
        ("control-job", schema_for!(control::Job)),
        ("accumulator-input", schema_for!(accumulator::Input<serde_json::Value>)),
        ("status", schema_for!(accumulator::Status)),
        ("status-event", schema_for!(accumulator::StatusEvent)),
        ("flush-result", schema_for!(Option<accumulator::Outcome>)),
        ("mirror-checkpoint", schema_for!(checkpoint::Checkpoint)),
        ("mirror-horizon", schema_for!(checkpoint::Horizon)),
        ("mirror-hint", schema_for!(hint::Hint)),
        ("mirror-closed", schema_for!(checkpoint::Closed)),
        ("outcome", schema_for!(outcome::Outcome)),
        ("stream-publish", schema_for!(stream::Publish)),
        ("stream-poll", schema_for!(stream::Poll)),
        ("stream-page", schema_for!(stream::Page)),
    ]
}

pub type Header<'a> = (&'a str, Option<&'a [u8]>);

/// A Kafka record, borrowed from whichever client or file read it.
#[derive(Clone, Copy, Default)]
pub struct Record<'a> {
    pub topic: &'a str,
    pub partition: i32,
    pub offset: i64,
    pub timestamp: i64,
    pub key: Option<&'a [u8]>,
    pub value: Option<&'a [u8]>,
    pub headers: &'a [Header<'a>],
}

impl<'a> Record<'a> {
    /// The last header of that name, as Kafka's own clients take it.
    pub fn header(&self, name: &str) -> Option<&'a [u8]> {
        self.headers.iter().rfind(|(known, _)| *known == name)?.1
    }

    /// Of its key and value.
    #[inline]
    pub fn size(&self) -> usize {
        self.key.map_or(0, <[u8]>::len) + self.value.map_or(0, <[u8]>::len)
    }

    pub fn header_text(&self, name: &str) -> Option<&'a str> {
        std::str::from_utf8(self.header(name)?).ok()
    }
}
