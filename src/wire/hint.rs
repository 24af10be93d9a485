//! What a worker tells a mirror. A hint only says where to look, so one that is lost costs time and no event.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub const VERSION: u32 = 1;
/// A worker with nothing to tell sends a hint with no run this often.
pub const BEAT_SECONDS: u64 = 2;
const MAX_NAME_BYTES: usize = 1000;
const MAX_ID_BYTES: usize = 64;

/// A record of a mirror's hint topic.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub struct Hint {
    pub version: u32,
    pub task_queue: String,
    /// The worker's identity, as Temporal lists it among the task queue's pollers.
    pub identity: String,
    /// New each time that the worker starts.
    pub instance: String,
    /// Counts the instance's hints from 0, so that a lost one shows.
    pub sequence: u64,
    /// The instance has stopped, and has told all.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_last: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub run: Option<RunNews>,
}

impl Hint {
    /// None also for a later version, and for names longer than Temporal's, since a mirror keeps them.
    pub fn parse(json: &[u8]) -> Option<Self> {
        let hint: Self = serde_json::from_slice(json).ok()?;
        let is_name = |text: &String| text.len() <= MAX_NAME_BYTES;
        let is_id = |text: &String| text.len() <= MAX_ID_BYTES;
        let fits =
            |run: &RunNews| is_name(&run.workflow_id) && is_id(&run.run_id) && is_id(&run.first_run_id);
        let is_usable = hint.version <= VERSION
            && is_name(&hint.task_queue)
            && is_name(&hint.identity)
            && is_id(&hint.instance)
            && hint.run.iter().all(fits);
        is_usable.then_some(hint)
    }
}

/// A run has had a workflow task.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub struct RunNews {
    pub workflow_id: String,
    pub run_id: String,
    /// Empty where the worker does not know it.
    pub first_run_id: String,
    /// Milliseconds since 1970.
    pub started_at: i64,
    /// None where the worker does not know whether Temporal took the task's result.
    pub progress: Option<Progress>,
}

/// Where a run stood when its task had completed.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema)]
pub struct Progress {
    /// The offset of the stream's next event.
    pub head: u64,
    pub history_length: i64,
    pub is_closed: bool,
}
