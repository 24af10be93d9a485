//! One visit to one workflow: read a page of its stream, and commit it with its checkpoint.
//!
//! Streams are read by query, never by update. A query adds nothing to the history, counts toward no limit, and
//! works on closed runs. Each run is read to its end before the next, so what a rollover drops is never missed.

use std::time::Instant;

use rdkafka::message::{Header, OwnedHeaders};

use super::Plan;
use super::chains::fingerprint;
use super::roster::{DRAINED, Followed, Pace, Reading, Stuck};
use super::writer::{Output, Submission, WriteError, Writer};
use crate::telemetry::metrics::METRICS;
use crate::telemetry::printable;
use crate::temporal::{CallError, Cause, Description};
use crate::wire::checkpoint::*;
use crate::wire::stream::{self, Event, Page};
use crate::wire::to_json;

impl From<CallError> for Stuck {
    fn from(error: CallError) -> Self {
        let text = error.message.to_lowercase();
        let reason = match error.cause {
            Cause::Rejected if text.contains("pinned") && text.contains("is drained") => DRAINED,
            Cause::Rejected if text.contains("poller") => "no_worker",
            Cause::Rejected
                if text.contains("__temporal_workflow_stream")
                    && ["not found", "unknown query", "did not register", "no query handler"]
                        .iter()
                        .any(|words| text.contains(words)) =>
            {
                "no_stream"
            }
            cause => cause.label(),
        };
        Self { reason, detail: error.message }
    }
}

impl From<WriteError> for Stuck {
    fn from(error: WriteError) -> Self {
        match error {
            WriteError::Refused { largest_event, why } => Self {
                reason: "too_large",
                detail: format!(
                    "Kafka refuses an event of {largest_event} bytes; raise the topic's max.message.bytes: {why}"
                ),
            },
            WriteError::Broken => Self { reason: "kafka", detail: "a transaction failed".into() },
        }
    }
}

pub struct Visit<'a> {
    pub plan: &'a Plan,
    pub writer: &'a Writer,
    pub workflow_id: &'a str,
    pub followed: &'a mut Followed,
}

impl Visit<'_> {
    pub async fn run(&mut self) -> Result<Pace, Stuck> {
        self.store_new_chains().await?;
        let placed = self.place_runs().await?;
        if !self.followed.unplaced.is_empty() {
            return Ok(Pace::AtOnce);
        }
        self.retry_parked().await;
        let Some(index) = self.followed.current() else { return Ok(Pace::Idle) };
        match self.copy(index, placed).await {
            Err(stuck) if stuck.reason == DRAINED => {
                self.followed.park(index, stuck, Instant::now());
                Ok(Pace::AtOnce)
            }
            outcome => outcome,
        }
    }

    /// One whose version has a worker again is the current chain from then on, being the older.
    async fn retry_parked(&mut self) {
        let Some(index) = self.followed.parked_to_retry(Instant::now()) else { return };
        let current = std::mem::take(&mut self.followed.reading);
        match self.copy(index, None).await {
            Err(stuck) if stuck.reason == DRAINED => self.followed.reading = current,
            _ => self.followed.unpark(index),
        }
    }

    /// Copies one page of a chain. `placed` is a fresh description, which may be of its run.
    async fn copy(&mut self, index: usize, placed: Option<Description>) -> Result<Pace, Stuck> {
        let mut next = self.followed.chains[index].clone();
        let run = match placed.filter(|run| run.run_id() == next.run_id) {
            Some(run) => Some(run),
            None => self.plan.temporal().await.describe(self.workflow_id, &next.run_id).await?,
        };
        let mut events = Vec::new();
        let (pace, gap) = match &run {
            Some(run) => self.read(run, &mut next, &mut events).await?,
            None => (Pace::AtOnce, self.skip_deleted_run(&mut next, &mut events).await?),
        };
        let changes_run = next.run_id != self.followed.chains[index].run_id || next.finished_at.is_some();
        let committed =
            if next == self.followed.chains[index] { Ok(()) } else { self.commit(events, &next).await };
        // A transaction that seems to fail may have passed the gap, and no later visit would then see it.
        let may_have_passed = matches!(committed, Ok(()) | Err(WriteError::Broken));
        if let Some(gap) = gap.filter(|_| may_have_passed) {
            METRICS.mirror_gaps.with([&self.plan.name]).inc();
            tracing::error!(
                mirror = self.plan.name,
                workflow_id = printable(self.workflow_id),
                first_run_id = next.first_run_id,
                "GAP: {gap}"
            );
        }
        committed?;
        self.followed.chains[index] = next.clone();
        if changes_run {
            self.followed.reading = Reading::default();
        } else if let Some(run) = run.filter(Description::is_open) {
            self.followed.reading.read_at_length = (pace != Pace::AtOnce).then_some(run.info.history_length);
            return Ok(if self.acknowledge(&run, next.offset, pace).await? { pace } else { Pace::Busy });
        }
        Ok(pace)
    }

    /// Reads one page, and moves `next` past it. Also returns a gap's description.
    async fn read(
        &mut self,
        run: &Description,
        next: &mut Checkpoint,
        events: &mut Vec<Output>,
    ) -> Result<(Pace, Option<String>), Stuck> {
        let page = match self.fetch_page(run, next).await {
            Ok(Some(page)) => page,
            Ok(None) => return Ok((Pace::Idle, None)),
            // A run that has had a signal, and still awaits its start.
            Err(stuck) if stuck.detail.contains("task is not scheduled yet") => {
                return Ok((Pace::Idle, None));
            }
            Err(stuck) if !run.is_open() && self.has_nothing_more(run, next, &stuck).await? => {
                tracing::warn!(
                    mirror = self.plan.name,
                    workflow_id = printable(self.workflow_id),
                    "the closed run has no events to copy: {}",
                    printable(&stuck.detail)
                );
                Page { items: Vec::new(), next_offset: next.offset, more_ready: false }
            }
            Err(stuck) if !run.is_open() && stuck.reason == DRAINED => {
                return Ok((Pace::AtOnce, Some(self.skip_drained_run(run, next, stuck).await?)));
            }
            Err(stuck) => return Err(stuck),
        };
        if page.next_offset < next.offset {
            tracing::warn!(
                mirror = self.plan.name,
                workflow_id = printable(self.workflow_id),
                "the run did not inherit the stream; copying it from offset 0"
            );
            next.offset = 0;
            next.run_offset = Some(0);
            return Ok((Pace::AtOnce, None));
        }
        let first = page.items.first().map_or(page.next_offset, |event| event.offset);
        let gap = (first > next.offset).then(|| {
            format!(
                "stream offsets {} to {} were truncated before they could be copied",
                next.offset,
                first - 1
            )
        });
        let (mut end, mut has_more) = (page.next_offset, page.more_ready);
        let most = if next.offset < self.followed.reading.singly_until { 1 } else { usize::MAX };
        let wanted = &self.plan.settings.stream_topics;
        for event in page.items.iter().filter(|event| wanted.is_empty() || wanted.contains(&event.topic)) {
            match self.output(event, next) {
                Ok(output) if events.len() < most => events.push(output),
                Err(stuck) if events.is_empty() => return Err(stuck),
                _ => {
                    (end, has_more) = (event.offset, true);
                    break;
                }
            }
        }
        if std::mem::replace(&mut next.offset, end) != end {
            next.last_event =
                page.items.iter().find(|event| event.offset.saturating_add(1) == end).map(fingerprint);
        }
        if !has_more && !run.is_open() {
            self.leave_run(run, next, events).await?;
        }
        Ok((if has_more || !run.is_open() { Pace::AtOnce } else { Pace::Busy }, gap))
    }

    /// Whether a closed run whose page could not be fetched is known to have no events left to copy.
    async fn has_nothing_more(
        &self,
        run: &Description,
        chain: &Checkpoint,
        failure: &Stuck,
    ) -> Result<bool, Stuck> {
        if failure.reason != "no_stream" {
            return Ok(failure.detail.contains("before WorkflowTaskStarted"));
        }
        // Some SDKs host a stream, and answer only this query. A later SDK can still replay the run.
        let head = self.plan.temporal().await.query::<u64>(
            self.workflow_id,
            run.run_id(),
            stream::OFFSET,
            Vec::new(),
        );
        match head.await.map_err(Stuck::from) {
            Ok(head) if head == 0 || (head == chain.offset && self.followed.reading.has_stream_of(chain)) => {
                Ok(true)
            }
            Ok(head) => Err(Stuck {
                reason: "no_stream",
                detail: format!(
                    "its stream ends at offset {head}, but its worker's SDK has no poll query; upgrade the SDK"
                ),
            }),
            Err(stuck) if stuck.reason == "no_stream" => Ok(true),
            Err(stuck) => Err(stuck),
        }
    }

    /// None where there is nothing new.
    async fn fetch_page(&mut self, run: &Description, chain: &Checkpoint) -> Result<Option<Page>, Stuck> {
        if run.awaits_its_start() {
            return Ok(None);
        } else if run.lacks_worker() {
            let detail = format!("the task queue {} has no worker, or is far behind", run.info.task_queue);
            return Err(Stuck { reason: "no_worker", detail });
        }
        if !self.inherits_stream(run, chain).await? {
            return Ok(Some(Page { items: Vec::new(), next_offset: 0, more_ready: true }));
        }
        let (plan, reading, from_offset) = (self.plan, &mut self.followed.reading, chain.offset);
        // A run that is known to have had the copied events has no fresh stream: a shorter answer may be stale.
        let had_all =
            chain.last_event.is_some() && (reading.head >= from_offset || reading.has_stream_of(chain));
        if run.is_open() {
            if reading.read_at_length == Some(run.info.history_length) {
                return Ok(None);
            }
            reading.head = plan
                .temporal()
                .await
                .query(self.workflow_id, run.run_id(), stream::OFFSET, Vec::new())
                .await?;
            if reading.head == from_offset {
                return Ok(None);
            }
        }
        let mut page = plan
            .temporal()
            .await
            .stream_page(self.workflow_id, run, from_offset, &mut reading.page_size)
            .await?;
        // A query can see the events of a workflow task that the server then refuses, as it does when a signal
        // races the run's end. Only what two queries in a row have seen is taken from an open run.
        if run.is_open() && page.next_offset > reading.head {
            page.items.retain(|event| event.offset < reading.head);
            (page.next_offset, page.more_ready) = (reading.head, true);
        }
        if had_all && run.is_open() && page.next_offset < from_offset {
            return Err(reading.note_going_back(page.next_offset, from_offset));
        }
        Ok(Some(page))
    }

    fn output(&self, event: &Event, chain: &Checkpoint) -> Result<Output, Stuck> {
        let bad = |why: String| Stuck {
            reason: "bad_event",
            detail: format!("the event at offset {} cannot be written: {why}", event.offset),
        };
        let payload = stream::decode_data(&event.data).map_err(|why| bad(why.into()))?;
        let (encoding, value) = match self.plan.encoders.get(&event.topic) {
            Some(encode) => {
                (&b"binary/avro"[..], encode(&payload.data).map_err(|error| bad(format!("{error:#}")))?)
            }
            None => (payload.metadata.get("encoding").map_or(&[][..], Vec::as_slice), payload.data),
        };
        Ok(self.record(chain, &event.topic, event.offset, encoding, value))
    }

    pub(super) fn record(
        &self,
        chain: &Checkpoint,
        stream_topic: &str,
        offset: u64,
        encoding: &[u8],
        value: Vec<u8>,
    ) -> Output {
        let offset = offset.to_string();
        let headers = [
            (WORKFLOW_ID, self.workflow_id.as_bytes()),
            (FIRST_RUN_ID, chain.first_run_id.as_bytes()),
            (STREAM_TOPIC, stream_topic.as_bytes()),
            (OFFSET, offset.as_bytes()),
            (ENCODING, encoding),
        ];
        let headers = headers.into_iter().fold(OwnedHeaders::new(), |headers, (key, value)| {
            headers.insert(Header { key, value: Some(value) })
        });
        let settings = &self.plan.settings;
        Output {
            topic: settings.topics.get(stream_topic).unwrap_or(&settings.topic).clone(),
            key: self.workflow_id.into(),
            value,
            headers,
        }
    }

    pub(super) async fn commit(&mut self, events: Vec<Output>, next: &Checkpoint) -> Result<(), WriteError> {
        let count = events.len() as u64;
        let checkpoints = vec![(next.first_run_id.clone(), Some(to_json(next)))];
        let outcome = self.writer.commit(Submission { events, checkpoints }).await;
        match outcome {
            Ok(()) => {
                self.followed.unstored.retain(|first_run_id| *first_run_id != next.first_run_id);
                METRICS.mirror_events.with([&self.plan.name]).inc_by(count);
            }
            Err(WriteError::Refused { .. }) => {
                self.followed.reading.singly_until = self.followed.reading.singly_until.max(next.offset);
            }
            Err(WriteError::Broken) => {}
        }
        outcome
    }
}
