//! The accumulator's input, handlers and stream events.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::Reason;

/// The latest that a worker reads.
pub const INPUT_VERSION: u32 = 2;
/// On the log's clock, items go ahead of their window's end once they have waited this many times `inactivity`.
pub const HOLD_FACTOR: u32 = 4;
pub const FLUSH_SIGNAL: &str = "flush";
pub const STATUS_QUERY: &str = "status";
/// A run with this key in its memo is closing, and the bridge holds its signals for the next run.
pub const CLOSING_MEMO: &str = "weir.closing";

pub const BATCHES_TOPIC: &str = "batches";
pub const STATUS_TOPIC: &str = "status";
pub const FAILED_TOPIC: &str = "failed";

/// The one argument of `weir.Accumulator`.
#[derive(Deserialize, Serialize, JsonSchema)]
#[schemars(rename = "AccumulatorInput")]
pub struct Input<State> {
    #[serde(default = "first_version")]
    pub version: u32,
    pub group: String,
    #[serde(default)]
    pub settings: AccumulatorSettings,
    /// What the run before carried over. Leave it out to start a workflow.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub state: Option<State>,
}

impl<State> Input<State> {
    /// Only the log's clock needs version 2. An earlier worker then waits, and writes no history by its own timers.
    pub fn new(group: String, settings: AccumulatorSettings, state: Option<State>) -> Self {
        Self { version: if settings.log_clock { 2 } else { 1 }, group, settings, state }
    }
}

fn first_version() -> u32 {
    1
}

/// A route's `accumulator` keys, as a workflow holds them. Defaults are part of recorded histories: never change them.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
#[schemars(rename = "Settings")]
pub struct AccumulatorSettings {
    /// The route that started the workflow. It only labels the worker's metrics.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub route: Option<String>,
    /// The bridge's signals say when windows close. It needs `version` 2.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub log_clock: bool,
    pub inactivity_ms: u64,
    pub max_wait_ms: u64,
    pub max_items: usize,
    pub max_bytes: usize,
    pub keep_last: bool,
    pub dedup_keys: usize,
    pub entity: bool,
    pub close_grace_ms: u64,
    pub activity: Option<Activity>,
}

impl Default for AccumulatorSettings {
    fn default() -> Self {
        Self {
            route: None,
            log_clock: false,
            inactivity_ms: 10_000,
            max_wait_ms: 300_000,
            max_items: 10_000,
            max_bytes: 512 << 10,
            keep_last: false,
            dedup_keys: 20_000,
            entity: false,
            close_grace_ms: 0,
            activity: None,
        }
    }
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub struct Activity {
    pub name: String,
    pub task_queue: Option<String>,
    pub timeout_ms: u64,
    pub heartbeat_timeout_ms: Option<u64>,
    pub initial_interval_ms: u64,
    pub backoff: f64,
    pub max_interval_ms: u64,
    pub max_attempts: u32,
    pub non_retryable: Vec<String>,
}

/// Totals over all of a workflow's runs. Also the workflow's result.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct Counts {
    /// `add-items` signals taken.
    pub signals: u64,
    /// Items in them.
    pub received: u64,
    /// Items dropped or replaced as duplicates.
    pub duplicates: u64,
    /// Items handed on in batches.
    pub handed_on: u64,
    pub batches: u64,
    /// Batches that the activity refused for good.
    pub failed_batches: u64,
    /// Signals, or items in them, that could not be read.
    pub malformed: u64,
    /// Keys forgotten to keep the dedup state bounded.
    pub dedup_evictions: u64,
    /// Continue-as-news so far.
    pub rollovers: u64,
}

/// The answer to the query `status`.
#[derive(Deserialize, Serialize, JsonSchema)]
pub struct Status {
    pub group: String,
    /// Items that wait for a batch.
    pub pending: usize,
    /// Items that the activity has now.
    pub processing: usize,
    /// Keys of earlier batches that are remembered.
    pub dedup_keys: usize,
    #[serde(flatten)]
    pub counts: Counts,
    /// When the open window closes if nothing more arrives, in milliseconds since 1970. None while the bridge decides.
    pub next_deadline: Option<u64>,
    pub last_batch: Option<Outcome>,
    /// Why this run's latest unreadable signal was dropped.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_malformed: Option<String>,
}

/// How a batch ended. The update `flush-and-wait` returns it, or null where nothing was pending.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub struct Outcome {
    pub batch_id: String,
    pub reason: Reason,
    /// How many items it had.
    pub items: usize,
    /// The activity's result, where that is JSON of at most 64 KiB.
    #[schemars(with = "Option<serde_json::Value>")]
    pub result: Option<Box<RawValue>>,
    /// Why the activity refused the batch.
    pub error: Option<String>,
}

/// An event on the stream topic `status`.
#[derive(Serialize, JsonSchema)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum StatusEvent {
    Opened {
        group: String,
    },
    Processed {
        group: String,
        #[serde(flatten)]
        outcome: Outcome,
    },
    Completed {
        group: String,
        #[serde(flatten)]
        counts: Counts,
    },
}
