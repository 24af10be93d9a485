//! What a visit to one workflow can ask of Temporal and Kafka.

use std::time::Instant;

use super::stuck::WriteError;
use crate::temporal::api::common::v1::Payload;
use crate::temporal::{CallError, Description, Inheritance, PageSize, Polled, RunEnd, Successor};
use crate::wire::checkpoint::Checkpoint;
use crate::wire::outcome::Outcome;
use crate::wire::stream::Page;

/// A stream event, a closing record or an outcome, as it is written.
#[derive(Clone, Default)]
pub struct Copied {
    pub stream_topic: String,
    pub offset: u64,
    pub encoding: Vec<u8>,
    pub message_type: Option<Vec<u8>>,
    pub value: Vec<u8>,
    /// For an outcome: those of the record that started the workflow.
    pub source_headers: Vec<(String, Vec<u8>)>,
}

/// A chain's next checkpoint, and the events that it counts beyond the last.
pub struct ChainWrite {
    pub checkpoint: Checkpoint,
    pub events: Vec<Copied>,
}

pub trait Servers {
    /// Calls take time, so a pause after one counts from here.
    fn now(&self) -> Instant;

    /// None where the run is deleted.
    async fn describe(&mut self, run_id: &str) -> Result<Option<Description>, CallError>;
    async fn first_run_id(&mut self, run: &Description) -> Result<String, CallError>;
    /// The runs that started since then, oldest first.
    async fn runs_since(&mut self, millis: i64) -> Result<Vec<String>, CallError>;
    async fn successor(&mut self, closed: &Description) -> Result<Option<Successor>, CallError>;
    async fn inheritance(&mut self, run_id: &str) -> Result<Inheritance, CallError>;
    async fn may_carry_stream(&mut self, run_id: &str) -> Result<bool, CallError>;
    async fn have_same_input(&mut self, run_ids: [&str; 2]) -> Result<bool, CallError>;

    /// None where the run is open.
    async fn run_end(&mut self, run_id: &str, is_short: bool) -> Result<Option<RunEnd>, CallError>;
    /// None where weir did not start the run's chain.
    async fn source_header(&mut self, end: &RunEnd) -> Result<Option<Payload>, CallError>;
    /// It makes no call to Temporal.
    async fn outcome(&mut self, end: RunEnd) -> Result<Outcome, CallError>;

    /// A query, which is billed.
    async fn head(&mut self, run: &Description) -> Result<u64, CallError>;
    /// A query too.
    async fn page(
        &mut self,
        run: &Description,
        from_offset: u64,
        size: &mut PageSize,
    ) -> Result<Page, CallError>;
    /// An update, which is billed and adds to the history. One whose ID the run has had gives the same answer again.
    async fn poll(
        &mut self,
        run: &Description,
        from_offset: u64,
        update_id: String,
    ) -> Result<Polled, CallError>;
    /// An accumulator's stream, to its end, from its history. None where that cannot be replayed here.
    async fn replay(&mut self, run: &Description, from_offset: u64) -> Result<Option<Page>, CallError>;
    /// What an event's reference names. With no external storage, the reference itself.
    async fn stored(&mut self, reference: Payload) -> Result<Payload, CallError>;
    async fn acknowledge(&mut self, run: &Description, signal: &str, offset: u64) -> Result<(), CallError>;

    /// Writes all or nothing.
    async fn commit(&mut self, chains: Vec<ChainWrite>) -> Result<(), WriteError>;
    fn report_gap(&mut self, chain: &Checkpoint, gap: &str);
    fn warn(&mut self, message: &str);
}
