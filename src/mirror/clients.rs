//! A visit's way to the real Temporal and Kafka.

use std::sync::Arc;
use std::time::Instant;

use tokio::sync::OwnedSemaphorePermit;

use super::context::{MirrorContext, REPLAY_BYTES};
use super::core::{ChainWrite, Servers, WriteError};
use super::write::ShardWriter;
use crate::kafka::blocking;
use crate::telemetry::metrics::METRICS;
use crate::telemetry::{losses, printable};
use crate::temporal::api::common::v1::Payload;
use crate::temporal::api::history::v1::history_event::Attributes;
use crate::temporal::{
    CallError, Description, Inheritance, PageSize, Polled, RunEnd, Successor, Temporal, query_time,
};
use crate::wire::checkpoint::{Checkpoint, OUTCOME_TOPIC};
use crate::wire::outcome::Outcome;
use crate::wire::stream::{self, Page};
use crate::wire::to_payload;

pub struct LiveServers {
    context: Arc<MirrorContext>,
    temporal: Temporal,
    writer: ShardWriter,
    workflow_id: String,
    /// For the last replay, whose events stay in memory until the visit ends.
    replay_bytes: Option<OwnedSemaphorePermit>,
    /// A replayed run's ID and its last event, where it is closed.
    close_event: Option<(String, Attributes)>,
}

impl LiveServers {
    pub fn new(context: Arc<MirrorContext>, writer: ShardWriter, workflow_id: String) -> Self {
        Self {
            temporal: context.temporal_for_visit(),
            context,
            writer,
            workflow_id,
            replay_bytes: None,
            close_event: None,
        }
    }
}

impl Servers for LiveServers {
    fn now(&self) -> Instant {
        Instant::now()
    }

    async fn describe(&mut self, run_id: &str) -> Result<Option<Description>, CallError> {
        self.temporal.describe(&self.workflow_id, run_id).await
    }

    async fn first_run_id(&mut self, run: &Description) -> Result<String, CallError> {
        self.temporal.first_run_id(&self.workflow_id, run).await
    }

    async fn runs_since(&mut self, millis: i64) -> Result<Vec<String>, CallError> {
        self.temporal.runs_of(&self.workflow_id, &format!("StartTime >= {}", query_time(millis))).await
    }

    async fn successor(&mut self, closed: &Description) -> Result<Option<Successor>, CallError> {
        let temporal = &self.temporal;
        match self.close_event.take().filter(|(run_id, _)| run_id == closed.run_id()) {
            Some((_, event)) => temporal.successor_by(&self.workflow_id, closed, event).await,
            None => temporal.successor(&self.workflow_id, closed).await,
        }
    }

    async fn inheritance(&mut self, run_id: &str) -> Result<Inheritance, CallError> {
        self.temporal.inheritance(&self.workflow_id, run_id).await
    }

    async fn may_carry_stream(&mut self, run_id: &str) -> Result<bool, CallError> {
        self.temporal.may_carry_stream(&self.workflow_id, run_id).await
    }

    async fn have_same_input(&mut self, run_ids: [&str; 2]) -> Result<bool, CallError> {
        self.temporal.have_same_input(&self.workflow_id, run_ids).await
    }

    async fn run_end(&mut self, run_id: &str, is_short: bool) -> Result<Option<RunEnd>, CallError> {
        self.temporal.run_end(&self.workflow_id, run_id, is_short).await
    }

    async fn source_header(&mut self, end: &RunEnd) -> Result<Option<Payload>, CallError> {
        self.temporal.source_of(&self.workflow_id, end).await
    }

    async fn outcome(&mut self, end: RunEnd) -> Result<Outcome, CallError> {
        self.temporal.outcome_of_run(&self.workflow_id, end).await
    }

    async fn head(&mut self, run: &Description) -> Result<u64, CallError> {
        self.temporal.query(&self.workflow_id, run.run_id(), stream::OFFSET, Vec::new()).await
    }

    async fn page(
        &mut self,
        run: &Description,
        from_offset: u64,
        size: &mut PageSize,
    ) -> Result<Page, CallError> {
        self.temporal.stream_page(&self.workflow_id, run, from_offset, size).await
    }

    async fn poll(
        &mut self,
        run: &Description,
        from_offset: u64,
        update_id: String,
    ) -> Result<Polled, CallError> {
        self.temporal.poll_by_update(&self.workflow_id, run, from_offset, update_id).await
    }

    async fn replay(&mut self, run: &Description, from_offset: u64) -> Result<Option<Page>, CallError> {
        let bytes = run.whole_bytes().max(0) as usize;
        if bytes > REPLAY_BYTES {
            return Ok(None);
        }
        // A visit that has these bytes may be waiting for the turn.
        self.temporal = self.context.temporal_for_visit();
        self.replay_bytes = None;
        self.replay_bytes = self.context.replay_bytes.clone().acquire_many_owned(bytes as u32).await.ok();
        let (mut events, mut token) = (Vec::new(), Vec::new());
        loop {
            let (page, next_token) =
                self.temporal.history(&self.workflow_id, run.run_id(), token, false).await?;
            events.extend(page);
            if next_token.is_empty() {
                break;
            }
            token = next_token;
        }
        if !run.is_open() {
            let last = events.last().and_then(|event| event.attributes.clone());
            self.close_event = last.map(|event| (run.run_id().to_owned(), event));
        }
        let (context, workflow_id) = (self.context.clone(), self.workflow_id.clone());
        let page =
            blocking(move || (context.replay)(&context.temporal, &workflow_id, events, from_offset)).await;
        if let Err(error) = &page {
            self.warn(&format!("the run cannot be replayed here, so it is queried: {error:#}"));
        }
        Ok(page.ok())
    }

    async fn stored(&mut self, reference: Payload) -> Result<Payload, CallError> {
        self.temporal.event_payload(reference).await
    }

    async fn acknowledge(&mut self, run: &Description, signal: &str, offset: u64) -> Result<(), CallError> {
        self.temporal.signal(&self.workflow_id, run.run_id(), signal, vec![to_payload(&offset)]).await
    }

    async fn commit(&mut self, chains: Vec<ChainWrite>) -> Result<(), WriteError> {
        let records = chains.iter().flat_map(|chain| &chain.events);
        let outcomes = records.clone().filter(|record| record.stream_topic == OUTCOME_TOPIC).count() as u64;
        let events = records.count() as u64 - outcomes;
        self.writer.commit_chains(chains).await?;
        METRICS.mirror_events.with([&self.context.name]).inc_by(events);
        METRICS.mirror_outcomes.with([&self.context.name]).inc_by(outcomes);
        Ok(())
    }

    fn report_gap(&mut self, chain: &Checkpoint, gap: &str) {
        losses::count_gap(&self.context.name);
        tracing::error!(
            mirror = self.context.name,
            workflow_id = printable(&self.workflow_id),
            first_run_id = chain.first_run_id,
            "GAP: {gap}"
        );
    }

    fn warn(&mut self, message: &str) {
        let workflow_id = printable(&self.workflow_id);
        tracing::warn!(mirror = self.context.name, workflow_id, "{}", printable(message));
    }
}
