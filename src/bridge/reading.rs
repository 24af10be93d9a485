//! Polls the consumer, and pauses partitions when the buffer is full or a record must wait.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use rdkafka::Offset;
use rdkafka::consumer::Consumer as _;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};

use super::core::{LogEnd, Slot, ids_differ};
use super::dead_letters::{Letter, original};
use super::driver::{Driver, Event, Posted};
use super::{Origin, Source, Taken};
use crate::kafka::{OwnedRecord, Partition, fatal_error, list, with_record};
use crate::record::{Record, Schema, SchemaId, Undecoded};
use crate::wire::dead_letter::ROUTE;

/// Records read between two looks at the lanes.
const BURST: usize = 512;
/// Pausing throws librdkafka's prefetched records away, so a full buffer is first given this long to make room.
const PAUSE_AFTER: Duration = Duration::from_millis(500);
const REGISTRY_PAUSE: Duration = Duration::from_secs(1);

/// A partition that the group has given this replica.
pub struct Owned {
    pub partition: Partition,
    /// None until its offsets are known and it is being fetched.
    pub epoch: Option<Arc<str>>,
    pub end: LogEnd,
    /// Records that wait for a schema or for the dead-letter limit, and any that were read behind them.
    pub waiting: VecDeque<OwnedRecord>,
    pub paused: bool,
    /// Its log was recreated or cut short, so what histories say of its offsets is void.
    pub reuses_offsets: bool,
    /// The consumer fetches another topic of this name. Its records wait until a survey starts it afresh.
    is_replaced: bool,
}

impl Owned {
    pub fn new(partition: Partition, reuses_offsets: bool) -> Self {
        Self {
            partition,
            epoch: None,
            end: LogEnd::default(),
            waiting: VecDeque::new(),
            paused: false,
            reuses_offsets,
            is_replaced: false,
        }
    }

    fn must_wait(&self) -> bool {
        self.is_replaced || !self.waiting.is_empty()
    }
}

#[derive(Default)]
pub struct Reading {
    /// Records come in runs from one partition, so the last one's slot is tried first.
    last_slot: Slot,
    full_since: Option<Instant>,
    all_paused: bool,
    /// The partition that is paused for holding most of the buffer.
    crowding: Option<Slot>,
    fetching_schema: bool,
}

impl Driver {
    fn is_full(&self) -> bool {
        self.core.used_bytes() >= self.plan.buffer_bytes
    }

    /// Returns whether more is probably there to read at once.
    pub fn read(&mut self) -> Result<bool> {
        let (consumer, now) = (self.consumer.clone(), Instant::now());
        let mut has_looked_for_crowding = self.reading.crowding.is_some();
        for _ in 0..BURST {
            // One burst of large records could fill the rest of the buffer before the next tick.
            if !has_looked_for_crowding && self.core.used_bytes() > self.plan.buffer_bytes / 8 * 7 {
                has_looked_for_crowding = true;
                self.choose_crowding();
                self.apply_pauses();
            }
            // With every partition paused, polling goes on: it keeps this member in the group.
            if self.is_full() && !self.reading.all_paused {
                self.reading.full_since.get_or_insert(now);
                return Ok(false);
            }
            let polled = consumer.poll(Duration::ZERO);
            // After the poll, so that a line which came before the record is seen before it.
            if self.log.serve() {
                self.notice_replaced_topics();
            }
            match polled {
                Some(Ok(message)) => with_record(&message, |record| self.receive(record, now)),
                Some(Err(error)) => self.handle_consumer_error(error)?,
                None => return Ok(false),
            }
            self.reading.full_since = None;
        }
        Ok(true)
    }

    fn notice_replaced_topics(&mut self) {
        for (slot, owned) in &mut self.owned {
            let claimed = self.core.ledger(*slot).map_or("", |ledger| &ledger.claim.log.topic_id);
            let fetched = self.consumer.context().fetched_id(&owned.partition.topic);
            owned.is_replaced = fetched.is_some_and(|id| ids_differ(&id, claimed));
        }
    }

    fn handle_consumer_error(&mut self, error: KafkaError) -> Result<()> {
        use RDKafkaErrorCode::*;
        match (error.rdkafka_error_code(), &error) {
            (_, KafkaError::MessageConsumptionFatal(_)) => {
                return Err(fatal_error(self.consumer.client())
                    .unwrap_or(error.into())
                    .context("the consumer cannot go on"));
            }
            (Some(AutoOffsetReset | OffsetOutOfRange | LogTruncation), _) => self.surveys.note_out_of_range(),
            // The survey and the connection's monitor report these, with more to say.
            (
                Some(
                    AllBrokersDown
                    | BrokerTransportFailure
                    | Resolve
                    | Authentication
                    | SSL
                    | UnknownTopicOrPartition
                    | UnknownPartition
                    | UnknownTopic
                    | UnknownTopicId,
                ),
                _,
            ) => {}
            _ => self.report.consumer_error(&self.plan.component, &error),
        }
        Ok(())
    }

    #[inline]
    fn receive(&mut self, record: &Record, now: Instant) {
        let is_source = |owned: &Owned| {
            owned.partition.index == record.partition && owned.partition.topic == record.topic
        };
        if !self.owned.get(&self.reading.last_slot).is_some_and(is_source) {
            let Some((slot, _)) = self.owned.iter().find(|(_, owned)| is_source(owned)) else { return };
            self.reading.last_slot = *slot;
        }
        let slot = self.reading.last_slot;
        let is_blocked = self.owned.get(&slot).is_some_and(Owned::must_wait);
        if is_blocked || !self.take(slot, record, now) {
            self.owned.entry(slot).and_modify(|owned| owned.waiting.push_back(OwnedRecord::new(record)));
            self.apply_pauses();
        }
    }

    /// Returns false where the record must wait.
    #[inline]
    fn take(&mut self, slot: Slot, read: &Record, now: Instant) -> bool {
        let (Some(epoch), Some(ledger)) =
            (self.owned.get(&slot).and_then(|owned| owned.epoch.as_deref()), self.core.ledger(slot))
        else {
            return true;
        };
        // Only a recreated or truncated log goes backwards, and the survey starts that partition afresh.
        if read.offset < ledger.next {
            return true;
        }
        let replayed_epoch;
        let (record, epoch) = match &self.plan.source {
            Source::Topics => (Some(*read), epoch),
            Source::DeadLetters(ends) if ends.get(&read.partition).is_none_or(|end| read.offset >= *end) => {
                self.core.advance(slot, read.offset);
                return false;
            }
            Source::DeadLetters(_) => {
                let record = original(read).filter(|_| read.header_text(ROUTE) == Some(&self.plan.name));
                // A crash can write one record's dead letter twice. Both get one item key.
                replayed_epoch = record.map_or(String::new(), |record| {
                    format!("{}-{}-{}", record.topic, record.partition, record.timestamp)
                });
                (record, replayed_epoch.as_str())
            }
        };
        let origin = Origin { slot, offset: read.offset, epoch };
        match record
            .map_or(Ok(Taken::Filtered), |record| self.intake.take(&record, origin, &mut self.core, now))
        {
            Ok(taken) => {
                if !matches!(taken, Taken::Queued) {
                    self.core.advance(slot, read.offset + 1);
                }
                self.limit.count_good();
                self.report.record(Some(taken));
            }
            Err(Undecoded::NeedsSchema(id)) => {
                self.fetch_schema(id);
                return false;
            }
            Err(Undecoded::Refused(refusal)) if !self.limit.admit() => {
                self.report.dead_letter_limit(&self.plan.component, &refusal);
                return false;
            }
            Err(Undecoded::Refused(refusal)) => {
                let posted = Posted {
                    slot,
                    offset: read.offset,
                    letter: Letter { record: OwnedRecord::new(&record.unwrap_or(*read)), refusal },
                };
                self.core.begin_dead_letter(slot, read.offset, posted.footprint(), now);
                self.outbox.push(posted);
                self.report.record(None);
            }
        }
        true
    }

    fn fetch_schema(&mut self, id: SchemaId) {
        let Some(registry) = self.plan.registry.clone().filter(|_| !self.reading.fetching_schema) else {
            return;
        };
        self.reading.fetching_schema = true;
        let mailbox = self.mailbox.clone();
        tokio::spawn(async move {
            let fetched = registry.fetch(id).await;
            if fetched.is_err() {
                tokio::time::sleep(REGISTRY_PAUSE.mul_f64(0.5 + fastrand::f64())).await;
            }
            mailbox.send(Event::Schema(id, fetched));
        });
    }

    pub fn handle_schema(&mut self, id: SchemaId, fetched: Result<Option<Schema>>) {
        self.reading.fetching_schema = false;
        let fetched =
            fetched.map_err(|error| error.context(format!("cannot fetch {id}, so its partition waits")));
        if let Some(schema) = self.plan.component.track("registry", fetched) {
            self.intake.decoder.provide(id, schema);
        }
    }

    /// Tries waiting records again, passes gaps in the log, and pauses or resumes partitions.
    pub fn tend_partitions(&mut self) {
        let now = Instant::now();
        let mut blocked: Vec<Slot> = self
            .owned
            .iter()
            .filter(|(_, owned)| !owned.waiting.is_empty() && !owned.is_replaced)
            .map(|(slot, _)| *slot)
            .collect();
        // One schema is fetched at a time, and one that always fails must not be the only one asked for.
        fastrand::shuffle(&mut blocked);
        for slot in blocked {
            while let Some(record) = self.owned.get_mut(&slot).and_then(|owned| owned.waiting.pop_front()) {
                if !record.lend(|record| self.take(slot, record, now)) {
                    self.owned.entry(slot).and_modify(|owned| owned.waiting.push_front(record));
                    break;
                }
            }
        }
        self.pass_gaps();
        self.choose_pauses(now);
        self.apply_pauses();
    }

    /// Transaction markers and aborted records are never handed over, but the consumer's position passes them.
    fn pass_gaps(&mut self) {
        let behind = |(slot, owned): &(&Slot, &Owned)| {
            !owned.must_wait()
                && self.core.ledger(**slot).is_some_and(|ledger| ledger.next < owned.end.latest)
        };
        let behind: Vec<_> = self.owned.iter().filter(behind).collect();
        let Some(positions) = (!behind.is_empty()).then(|| self.consumer.position().ok()).flatten() else {
            return;
        };
        for (slot, owned) in behind {
            if let Some(Offset::Offset(position)) = positions
                .find_partition(&owned.partition.topic, owned.partition.index)
                .map(|found| found.offset())
                && position <= owned.end.latest
            {
                self.core.advance(*slot, position);
            }
        }
    }

    fn choose_pauses(&mut self, now: Instant) {
        let (used, buffer) = (self.core.used_bytes(), self.plan.buffer_bytes);
        let stuck_full = self.reading.full_since.is_some_and(|since| now - since >= PAUSE_AFTER);
        self.reading.all_paused = used >= buffer || (self.reading.all_paused && used >= buffer / 16 * 15);
        self.reading.all_paused &=
            stuck_full || self.owned.values().all(|owned| owned.paused || owned.epoch.is_none());
        self.choose_crowding();
    }

    /// A hot or held group would fill the buffer from its partition. Pausing that one keeps room for the others.
    fn choose_crowding(&mut self) {
        let (used, buffer) = (self.core.used_bytes(), self.plan.buffer_bytes);
        let bytes = |slot: &Slot| self.core.ledger(*slot).map_or(0, |ledger| ledger.bytes);
        // Where Temporal is the bottleneck every partition waits, and one with a mere majority is not to blame.
        let most =
            self.owned.keys().map(bytes).sum::<usize>() / 10 * if self.core.is_saturated() { 9 } else { 6 };
        let crowds = |slot: &Slot| bytes(slot) > most;
        self.reading.crowding = match self.reading.crowding {
            Some(slot) if crowds(&slot) && used > buffer / 4 * 3 => Some(slot),
            _ if used > buffer / 8 * 7 && self.owned.len() > 1 => self.owned.keys().copied().find(crowds),
            _ => None,
        };
    }

    fn apply_pauses(&mut self) {
        let (mut pause, mut resume) = (Vec::new(), Vec::new());
        for (slot, owned) in self.owned.iter_mut().filter(|(_, owned)| owned.epoch.is_some()) {
            let wanted =
                self.reading.all_paused || self.reading.crowding == Some(*slot) || !owned.waiting.is_empty();
            if wanted != std::mem::replace(&mut owned.paused, wanted) {
                if wanted { &mut pause } else { &mut resume }.push(&owned.partition);
            }
        }
        let paused = if pause.is_empty() { Ok(()) } else { self.consumer.pause(&list(pause)) };
        let resumed = if resume.is_empty() { Ok(()) } else { self.consumer.resume(&list(resume)) };
        if let Err(error) = paused.and(resumed) {
            self.report.consumer_error(&self.plan.component, &error);
        }
    }

    /// Whether a replay has committed every dead letter that was there when it began.
    pub fn has_replayed_all(&self) -> bool {
        let Source::DeadLetters(ends) = &self.plan.source else { return false };
        ends.iter().all(|(index, end)| {
            let slot =
                self.owned.iter().find(|(_, owned)| owned.partition.index == *index).map(|(slot, _)| *slot);
            slot.and_then(|slot| self.core.ledger(slot)).is_some_and(|ledger| ledger.watermark() >= *end)
        })
    }
}
