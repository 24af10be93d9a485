//! The calls that the core asks for, and their answers.

use std::sync::Arc;
use std::time::Instant;

use super::resends::DeliveredKeys;
use crate::bridge::core::clock::Ending;
use crate::bridge::core::ids::{CaseId, LaneId, PartitionId};
use crate::bridge::core::lane::{Chunk, HistorySize};
use crate::temporal::CallError;
use crate::wire::{ResendKey, Window};

/// The workflow that a lane feeds, and the first record's values, which fill a call that has no envelope.
pub struct Destination {
    pub workflow_id: Arc<str>,
    pub group: String,
    pub topic: String,
    pub shard: u32,
    pub timestamp: i64,
}

pub struct DueCall<'a> {
    pub lane: LaneId,
    pub destination: Arc<Destination>,
    /// Of the lane's next records.
    pub case: CaseId,
    pub call: Call<'a>,
}

pub enum Call<'a> {
    /// As the case says.
    Deliver(Outgoing<'a>),
    /// A run has taken the chunk. Wait for its update's handler and write the reply, or for its activity and write any dead letters.
    Reply(Outgoing<'a>),
    /// Answer with the open run's history size.
    Measure,
    /// Answer with what the workflow's runs have had of these epochs since that time. With `runs_again`, each
    /// record has a run of its own.
    Lookup { epochs: Vec<(PartitionId, Arc<str>)>, since: i64, runs_again: bool },
    /// Answer with at most that many of the item keys that the workflow has been sent since that time.
    Keys { partitions: Vec<PartitionId>, since: i64, most: usize },
    /// Write the chunk's records to the dead-letter topic: Temporal refused them, or their workflow never came. One
    /// with no epoch must not be skipped by the next owner, since it may have a window to close.
    DeadLetter { chunk: &'a Chunk, epochs: Vec<Option<Arc<str>>> },
}

pub struct Outgoing<'a> {
    pub chunk: &'a Chunk,
    pub ending: Ending,
    /// As the call before it left it.
    pub window: Window,
    /// More records are there for an activity's batch, if it is answered with [`Answer::TooFew`].
    pub can_gather: bool,
    pub positions: Vec<Position>,
    /// The call must not reach Temporal after this: the partitions may have another owner.
    pub deadline: Instant,
    /// Where its records may have been sent before: not before this time, in milliseconds since 1970.
    pub sent_since: Option<i64>,
    /// The run that was open when those were looked up. No other can have had them since.
    pub open_run: Option<Box<str>>,
    /// Those of the ID's earlier starts.
    pub carried_keys: &'a [ResendKey],
}

#[derive(Clone)]
pub struct Position {
    pub epoch: Arc<str>,
    pub first: i64,
    pub last: i64,
}

pub struct Found {
    pub offsets: Vec<LastFound>,
    /// As the newest of those signals left it.
    pub window: Option<Window>,
    /// Where that was a standalone activity: the log's clock at its last record.
    pub clock: Option<i64>,
    pub open_run: Option<Box<str>>,
}

/// The last of a partition's records that the history holds.
pub struct LastFound {
    pub partition: PartitionId,
    /// -1 for none.
    pub offset: i64,
    /// The run that has it, where that is an update's or a standalone activity's. Its outcome may not have been dealt with.
    pub applied_in: Option<Box<str>>,
}

pub enum Answer {
    Accepted {
        started: bool,
    },
    /// That run has accepted an update, whose reply is not written yet.
    Applied {
        started: bool,
        run_id: Box<str>,
    },
    /// That run of a standalone activity has the first `records`. With none, they were duplicates or no items.
    Batched {
        records: usize,
        run_id: Option<Box<str>>,
    },
    /// The records fill no batch, and their window goes on.
    TooFew,
    /// For the record at that offset.
    Replied(PartitionId, i64),
    /// The record is settled and has changed nothing: its update's rejection is in Kafka, or its workflow has closed.
    Void,
    /// A start found its ID taken.
    Duplicate,
    /// A queued start found the ID's last run open.
    StillOpen,
    /// The call was refused for what its first record holds.
    Refused(CallError),
    /// The call needs an open run, and found none.
    NoWorkflow,
    /// The size is zero where no run is open.
    Measured(HistorySize),
    /// The open run was closed or cancelled, and signals keep it from ending.
    Closing,
    Found(Found),
    Keys(DeliveredKeys),
    /// For each record, whether its dead letter is in Kafka.
    DeadLettered(Vec<bool>),
    Failed(CallError),
}
