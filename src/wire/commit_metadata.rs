//! The metadata of a route's committed offsets.

use base64::prelude::*;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

pub const METADATA_VERSION: u32 = 1;

/// The metadata of a route's committed offsets.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[schemars(rename = "CommitNote")]
pub struct CommitMetadata {
    /// The format's version.
    pub weir: u32,
    /// Names one reading of one partition. An offset reset or a recreated topic starts another.
    pub epoch: String,
    /// Kafka's ID of the topic, or empty where the broker has none.
    pub topic_id: String,
    /// Kafka's ID of the cluster. It tells metadata that MirrorMaker copied from that of a topic that was recreated.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub cluster_id: String,
    /// The offset that this was committed with.
    pub offset: i64,
    /// Records from `offset` up to, but without, this one may be in Temporal already.
    pub until: i64,
    /// None of them was sent before this time, in milliseconds since 1970.
    pub since: i64,
    /// The next owner must wait this long before it looks anything up or sends, as this one may still be sending.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lease_ms: Option<u32>,
    /// The log's clock at `offset`: the highest timestamp so far, in milliseconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub clock: Option<i64>,
    /// Only where a few workflows keep `offset` back. A reader that ignores it looks more up, and loses nothing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ahead: Option<Ahead>,
    /// The version of the route's rules under which records were read. The control topic has each version.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rules: Option<String>,
    /// Every record below this offset has been read. By default `offset`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub read: Option<i64>,
    /// With `clock: log`: when those records were read, so that the next owner's windows do not wait anew.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub read_by: Option<ReadBy>,
    /// The records that keep earlier rules, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub earlier: Vec<Stretch>,
    /// The partition's part of `max_running`, where it has or wants any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub slots: Option<SlotClaim>,
    /// For `weir status`, where starts take turns.
    #[serde(default, skip_serializing_if = "QueueCounts::is_empty")]
    pub queue: QueueCounts,
    /// The partition's owner obeys the route's orders below this offset of the control topic.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub obeyed: Option<i64>,
    /// For `weir audit`: this reading of the partition is known to have had every record from this offset on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub first: Option<i64>,
}

/// Each record had been read by `at`, and by its time on the log's clock plus `lag`. Both are in milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct ReadBy {
    pub at: i64,
    pub lag: i64,
}

/// Each workflow that runs under `max_running` has a slot of its record's partition.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct SlotClaim {
    /// No more of its workflows than this are running. Other partitions must leave these slots to it.
    pub held: u32,
    /// Those of them that are in use.
    pub running: u32,
    /// As many as it could use.
    pub wanted: u32,
    /// When it last took one, in milliseconds since 1970.
    pub last_taken_at: i64,
    /// The records of its running workflows are all below this offset.
    pub until: i64,
}

impl SlotClaim {
    pub fn wants_more(&self) -> bool {
        self.wanted > self.held
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct QueueCounts {
    /// Workflows whose end the route waits for.
    pub running: u64,
    /// Records that wait for that.
    pub queued: u64,
}

impl QueueCounts {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn plus(self, other: Self) -> Self {
        Self {
            running: self.running.saturating_add(other.running),
            queued: self.queued.saturating_add(other.queued),
        }
    }
}

/// A version of a route's rules, the offset below which every record was read under it or an earlier one, and the
/// offset below which some may have been.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct Stretch(pub String, pub i64, pub i64);

impl CommitMetadata {
    /// None for metadata that weir did not write, or wrote in a format that this release does not know.
    pub fn parse(metadata: &str) -> Option<Self> {
        serde_json::from_str::<Self>(metadata).ok().filter(|it| it.weir == METADATA_VERSION)
    }

    /// Also none for metadata that stayed behind in an offset reset, and so is not of the committed `offset`.
    pub fn parse_at(offset: i64, metadata: &str) -> Option<Self> {
        Self::parse(metadata).filter(|it| it.offset == offset)
    }

    /// Whether a record for that workflow, or for none, is known to be dealt with.
    pub fn has_settled(&self, offset: i64, workflow: Option<WorkflowHash>) -> bool {
        let is_behind = |it: &Behind| Some(it.0) == workflow && it.1 <= offset;
        offset < self.offset
            || self
                .ahead
                .as_ref()
                .is_some_and(|ahead| offset < ahead.offset && !ahead.behind.iter().any(is_behind))
    }

    /// The versions of the rules that records from `offset` on may have been read under, its own last.
    pub fn stretches(&self) -> Vec<Stretch> {
        let read = self.read.unwrap_or(self.offset);
        let until = self.earlier.iter().map(|Stretch(.., until)| *until).fold(self.until.max(read), i64::max);
        let own = self.rules.clone().map(|rules| Stretch(rules, read, until));
        self.earlier.iter().cloned().chain(own).filter(|Stretch(.., until)| *until > self.offset).collect()
    }
}

/// Every record below `offset` is settled, but for those of the workflows in `behind`.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct Ahead {
    /// A hash of the settings that turn a record into a workflow ID. Under other settings this says nothing.
    pub mapping: String,
    pub offset: i64,
    /// The log's clock there.
    pub clock: i64,
    pub behind: Vec<Behind>,
}

/// A workflow, the offset from which its records are not settled, the log's clock there, and whether it is late. One
/// that is not may only have a long window.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct Behind(#[schemars(with = "String")] pub WorkflowHash, pub i64, pub i64, pub bool);

/// The first 96 bits of the SHA-256 of a workflow ID, in base64.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct WorkflowHash([u8; 12]);

impl WorkflowHash {
    pub fn of(workflow_id: &str) -> Self {
        let mut short = [0; 12];
        short.copy_from_slice(&Sha256::digest(workflow_id)[..12]);
        Self(short)
    }
}

impl From<WorkflowHash> for String {
    fn from(hash: WorkflowHash) -> Self {
        BASE64_STANDARD.encode(hash.0)
    }
}

impl TryFrom<String> for WorkflowHash {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let bytes = BASE64_STANDARD.decode(text).unwrap_or_default();
        bytes.try_into().map(Self).map_err(|_| "expected 12 bytes in base64")
    }
}
