//! What is remembered of the run that is being read. None of it is stored.

use std::ops::Range;
use std::time::Instant;

use crate::temporal::{Description, PageSize};
use crate::wire::checkpoint::Checkpoint;

#[derive(Clone, Default)]
pub struct Reading {
    /// As it was last described, while it is open.
    pub open_run: Option<OpenRun>,
    /// The stream's head when it was last learnt.
    pub head: u64,
    /// Kafka refused an event below this offset, so events go one at a time to find it.
    pub singly_until: u64,
    /// The run is known to go on with the stream of the run before it.
    pub inherits: bool,
    /// A query showed less than has been copied, so the last event must be compared before any more is.
    pub went_back: bool,
    /// Its history could not be replayed here, so it is queried.
    pub defies_replay: bool,
    /// Its host answers the offset query and not the poll query, so it is polled by update.
    pub lacks_poll_query: bool,
    /// The run and the offsets of the last page that an update gave.
    pub last_update: Option<(String, Range<u64>)>,
    pub page_size: PageSize,
    pub acked_at: Option<Instant>,
}

impl Reading {
    /// Whether the run is known to have the stream that the checkpoint counts, and not a fresh one.
    pub fn has_stream_of(&self, chain: &Checkpoint) -> bool {
        self.inherits || chain.run_id == chain.first_run_id
    }
}

#[derive(Clone)]
pub struct OpenRun {
    pub run_id: String,
    pub history_length: i64,
    pub history_bytes: i64,
    /// Only for an accumulator, whose workers may send hints.
    pub accumulator_queue: Option<String>,
}

impl OpenRun {
    pub fn of(run: &Description) -> Option<Self> {
        run.is_open().then(|| Self {
            run_id: run.run_id().into(),
            history_length: run.info.history_length,
            history_bytes: run.info.history_size_bytes,
            accumulator_queue: run.is_accumulator().then(|| run.info.task_queue.clone()),
        })
    }
}
