//! A mirror's records: their headers, and the checkpoints that are committed with them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub const VERSION: u32 = 1;

pub const WORKFLOW_ID: &str = "weir.workflow_id";
pub const FIRST_RUN_ID: &str = "weir.first_run_id";
pub const STREAM_TOPIC: &str = "weir.stream_topic";
pub const OFFSET: &str = "weir.offset";
pub const ENCODING: &str = "weir.encoding";
/// Only for a Protobuf message: its full name.
pub const MESSAGE_TYPE: &str = "weir.message_type";

/// The stream topic of a closing record.
pub const CLOSED_TOPIC: &str = "weir.closed";
/// The stream topic of an outcome.
pub const OUTCOME_TOPIC: &str = "weir.outcome";
/// The key of a partition's [`Horizon`]. A checkpoint's key is its `first_run_id`.
pub const HORIZON_KEY: &str = "horizon";

/// How far one chain of runs has been copied. Times are in milliseconds since 1970.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct Checkpoint {
    pub version: u32,
    pub workflow_id: String,
    pub first_run_id: String,
    /// The start of the earliest run that is known. It orders chains that share a workflow ID.
    pub started_at: i64,
    /// The run that is being read.
    pub run_id: String,
    /// When the run before it closed, or 0.
    pub run_since: i64,
    /// The stream offset at which that run began, where that is known. A retry of it begins there too.
    pub run_offset: Option<u64>,
    /// The next stream offset to copy.
    pub offset: u64,
    /// A hash of the event before that offset.
    pub last_event: Option<String>,
    /// When the last run closed, once all of it is copied.
    pub finished_at: Option<i64>,
    /// The length of the open run's history when all of its stream was copied. While that stands there is nothing new.
    #[serde(default)]
    pub read_at_length: Option<i64>,
    /// When the mirror last saw the stream grow.
    #[serde(default)]
    pub changed_at: Option<i64>,
    /// The offset that the run was last told with `ack_signal`.
    #[serde(default)]
    pub acked: u64,
    /// How many poll updates the run has had, where it has no poll query.
    #[serde(default)]
    pub updates: u32,
}

/// Lets checkpoints be deleted: a run that closed before this time and has no checkpoint is finished.
#[derive(Deserialize, Serialize, JsonSchema)]
pub struct Horizon {
    pub version: u32,
    /// Milliseconds since 1970.
    pub closed_before: i64,
    /// The checkpoint topic's partitions, which must never change.
    pub partitions: usize,
}

/// The value of a closing record.
#[derive(Serialize, JsonSchema)]
pub struct Closed {
    /// `completed`, `failed`, `canceled`, `terminated`, `timed_out`, or `deleted` where retention came first.
    pub status: String,
    pub run_id: String,
}
