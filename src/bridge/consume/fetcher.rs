//! Polls the group's consumer, and keeps the records that cannot be taken yet.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use rdkafka::consumer::Consumer as _;
use rdkafka::error::{KafkaError, KafkaResult};
use rdkafka::message::BorrowedMessage;
use rdkafka::{Message, Offset};

use super::assignment::Assignment;
use crate::bridge::core::{Core, PartitionId, Room, ids_differ};
use crate::bridge::prepare::{Helper, Job, Sorter, Taken};
use crate::bridge::report::Recurring;
use crate::kafka::{self, Consumer, Failure, LogQueue, OwnedRecord, Partition, with_record};
use crate::now::Now;
use crate::record::Record;
use crate::telemetry::problems::Component;

/// Records read between two looks at the lanes.
const BURST: usize = 512;
/// Costly expressions must not keep the loop from its commits and calls.
const BURST_TIME: Duration = Duration::from_millis(100);

/// A route whose thread has had more to read for this long, and room for it, decodes on other cores too.
const BUSY_AFTER: Duration = Duration::from_millis(500);
/// It does so until the consumer runs dry in a burst as short as this.
const SHORT_BURST: Duration = Duration::from_micros(500);
/// Such a burst is polled before any of it is decoded. It has records for about a quarter of `BURST_TIME`, within these.
const LEAST_SHARED: usize = 8;
const MOST_SHARED: usize = 4096;
const SHARED_BYTES: usize = 1 << 20;
/// Each of them may open a lane.
const RECORD_ROOM: usize = 3000;

/// A turn for each record of a burst that begins now.
pub fn burst(now: Now) -> impl Iterator<Item = usize> {
    (0..BURST).take_while(move |turn| turn % 8 != 7 || now.instant.elapsed() < BURST_TIME)
}
/// librdkafka's time to give the positions grows with the square of the partitions. It gets this share of the loop's.
const POSITIONS_SHARE: u32 = 20;

/// Whether the topic of this name is not the one that was adopted. The next check of the offsets then has the
/// partition adopted afresh.
pub fn fetches_another_topic(
    consumer: &Consumer,
    partition: &Partition,
    id: PartitionId,
    core: &Core,
) -> bool {
    let fetched = consumer.context().fetched_id(&partition.topic).unwrap_or_default();
    core.state_of(id).is_some_and(|state| ids_differ(&fetched, &state.resume.log.topic_id))
}

pub struct Fetcher {
    log: LogQueue,
    consumer: Arc<Consumer>,
    /// Records that wait for a schema or for the dead-letter limit, and any that were read behind them.
    waiting: BTreeMap<PartitionId, VecDeque<OwnedRecord>>,
    /// The consumer fetches another topic of their name. Their records wait until they are adopted afresh.
    replaced: BTreeSet<PartitionId>,
    out_of_range: bool,
    busy_since: Option<Instant>,
    shared_burst: usize,
    pass_gaps_at: Instant,
    problem: Recurring,
}

impl Fetcher {
    pub fn new(consumer: Arc<Consumer>, component: &Component) -> Self {
        Self {
            log: LogQueue::new(consumer.clone()),
            consumer,
            waiting: BTreeMap::new(),
            replaced: BTreeSet::new(),
            out_of_range: false,
            busy_since: None,
            shared_burst: LEAST_SHARED,
            pass_gaps_at: Instant::now(),
            problem: Recurring::new(component, "consumer"),
        }
    }

    /// Returns whether more is probably there to read at once.
    pub fn fetch(
        &mut self,
        assignment: &mut Assignment,
        sorter: &mut Sorter,
        core: &mut Core,
    ) -> Result<bool> {
        let now = Now::read();
        let is_busy = self.busy_since.is_some_and(|since| now.instant - since > BUSY_AFTER);
        let count = self.shared_burst.min(core.free_bytes() / RECORD_ROOM);
        let has_more = match is_busy && count >= LEAST_SHARED && sorter.can_have_helpers() {
            true => self.fetch_with_helpers(count, assignment, sorter, core, now)?,
            false => self.fetch_alone(assignment, sorter, core, now)?,
        };
        let elapsed = now.instant.elapsed();
        if is_busy && has_more {
            let next = if elapsed > BURST_TIME / 4 { self.shared_burst / 2 } else { self.shared_burst * 2 };
            self.shared_burst = next.clamp(LEAST_SHARED, MOST_SHARED);
        }
        self.busy_since =
            self.busy_since.or(Some(now.instant)).filter(|_| has_more || (is_busy && elapsed > SHORT_BURST));
        Ok(has_more)
    }

    fn fetch_alone(
        &mut self,
        assignment: &mut Assignment,
        sorter: &mut Sorter,
        core: &mut Core,
        now: Now,
    ) -> Result<bool> {
        let consumer = self.consumer.clone();
        for _ in burst(now) {
            match core.poll_room(now.instant) {
                Room::Free => {}
                Room::Reviewed => self.apply_pauses(assignment, core),
                Room::Full => return Ok(false),
            }
            if !self.take_polled(consumer.poll(Duration::ZERO), assignment, sorter, core, now)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Returns whether the poll gave anything.
    #[inline]
    fn take_polled(
        &mut self,
        polled: Option<KafkaResult<BorrowedMessage>>,
        assignment: &mut Assignment,
        sorter: &mut Sorter,
        core: &mut Core,
        now: Now,
    ) -> Result<bool> {
        // After the poll, so that a line which came before the record is seen before it.
        if self.log.serve() {
            self.notice_replaced_topics(assignment, core);
        }
        match polled {
            Some(Ok(message)) => with_record(&message, |record| {
                let Some(id) = assignment.id_of(record) else { return };
                self.offer((id, record, None), assignment, sorter, core, now);
            }),
            Some(Err(error)) => self.handle_error(error)?,
            None => return Ok(false),
        }
        Ok(true)
    }

    #[inline]
    fn offer(
        &mut self,
        (id, record, prepared): (PartitionId, &Record, Option<Taken>),
        assignment: &mut Assignment,
        sorter: &mut Sorter,
        core: &mut Core,
        now: Now,
    ) {
        if self.must_wait(id) || !sorter.take(id, record, prepared, core, now) {
            self.keep(id, record);
            self.apply_pauses(assignment, core);
        }
    }

    /// This thread decodes the first part of up to `count` records, and each helper one of the others.
    fn fetch_with_helpers(
        &mut self,
        count: usize,
        assignment: &mut Assignment,
        sorter: &mut Sorter,
        core: &mut Core,
        now: Now,
    ) -> Result<bool> {
        let consumer = self.consumer.clone();
        let (mut jobs, mut bytes) = (Vec::with_capacity(count), 0);
        let last = loop {
            let message = match consumer.poll(Duration::ZERO) {
                Some(Ok(message)) if jobs.len() < count && bytes < SHARED_BYTES && self.log.is_empty() => {
                    message
                }
                last => break last,
            };
            let Some(partition_id) = assignment.partition_id(message.topic(), message.partition()) else {
                continue;
            };
            let resume = core.state_of(partition_id).map(|state| &state.resume);
            let epoch =
                resume.filter(|it| it.earlier.from(message.offset()).is_empty()).map(|it| it.epoch.clone());
            bytes += message.key_len() + message.payload_len();
            jobs.push(Job { message, partition_id, epoch });
        };
        let mut helpers = sorter.lend_helpers()?;
        let mut parts = jobs.chunks(jobs.len().div_ceil(helpers.len() + 1).max(1));
        let own = parts.next().unwrap_or_default();
        let mut offer = |job: &Job, mut helper: Option<(&mut Helper, usize)>| {
            with_record(&job.message, |record| {
                let prepared = helper
                    .as_mut()
                    .and_then(|(helper, index)| helper.taken(*index, job.partition_id, record));
                self.offer((job.partition_id, record, prepared), assignment, sorter, core, now);
            });
        };
        helpers.iter_mut().for_each(Helper::forget);
        std::thread::scope(|scope| {
            for (helper, part) in helpers.iter_mut().zip(parts.clone()) {
                // Where no thread can be had, this one decodes that part too.
                let _ = std::thread::Builder::new()
                    .name("weir-decode".into())
                    .spawn_scoped(scope, || helper.prepare(part));
            }
            own.iter().for_each(|job| offer(job, None));
        });
        for (helper, part) in helpers.iter_mut().zip(parts) {
            part.iter().enumerate().for_each(|(index, job)| offer(job, Some((helper, index))));
        }
        sorter.take_helpers_back(helpers);
        if core.poll_room(now.instant) == Room::Reviewed {
            self.apply_pauses(assignment, core);
        }
        self.take_polled(last, assignment, sorter, core, now)
    }

    fn must_wait(&self, id: PartitionId) -> bool {
        self.waiting.contains_key(&id) || self.replaced.contains(&id)
    }

    fn keep(&mut self, id: PartitionId, record: &Record) {
        self.waiting.entry(id).or_default().push_back(OwnedRecord::new(record));
    }

    fn notice_replaced_topics(&mut self, assignment: &Assignment, core: &Core) {
        self.replaced.clear();
        for (id, partition) in assignment.iter() {
            if fetches_another_topic(&self.consumer, partition, id, core) {
                self.replaced.insert(id);
            }
        }
    }

    fn handle_error(&mut self, error: KafkaError) -> Result<()> {
        match Failure::of(&error) {
            Failure::Fatal => {
                let cause = kafka::fatal_error(self.consumer.client()).unwrap_or(error.into());
                return Err(cause.context("the consumer cannot go on"));
            }
            Failure::OutOfRange => self.out_of_range = true,
            Failure::ReportedElsewhere => {}
            Failure::Other => self.problem.report_kafka(&error),
        }
        Ok(())
    }

    /// Whether the consumer has stopped fetching some partition since this was last asked.
    pub fn take_out_of_range(&mut self) -> bool {
        std::mem::take(&mut self.out_of_range)
    }

    /// For a partition that is given up, or is fetched from another offset.
    pub fn forget(&mut self, id: PartitionId) {
        self.waiting.remove(&id);
    }

    pub fn oldest_waiting_timestamp(&self) -> Option<i64> {
        self.waiting.values().filter_map(|records| Some(records.front()?.timestamp)).min()
    }

    /// Tries waiting records again, passes gaps in the log, and pauses or resumes partitions.
    pub fn tick(&mut self, assignment: &mut Assignment, sorter: &mut Sorter, core: &mut Core) {
        let now = Now::read();
        self.retry_waiting(sorter, core, now);
        let began = Instant::now();
        if began >= self.pass_gaps_at {
            self.pass_gaps(assignment, core);
            self.pass_gaps_at = began + began.elapsed() * POSITIONS_SHARE;
        }
        core.review_buffer(now.instant);
        self.apply_pauses(assignment, core);
        self.problem.clear_if_quiet();
    }

    fn retry_waiting(&mut self, sorter: &mut Sorter, core: &mut Core, now: Now) {
        let mut waiting: Vec<_> =
            self.waiting.iter_mut().filter(|(id, _)| !self.replaced.contains(id)).collect();
        // One schema is fetched at a time, and one that always fails must not be the only one asked for.
        fastrand::shuffle(&mut waiting);
        for (id, records) in waiting {
            while let Some(first) = records.front()
                && first.with_record(|record| sorter.take(*id, record, None, core, now))
            {
                records.pop_front();
            }
        }
        self.waiting.retain(|_, records| !records.is_empty());
    }

    /// Transaction markers and aborted records are never handed over, but the consumer's position passes them.
    fn pass_gaps(&self, assignment: &Assignment, core: &mut Core) {
        let is_behind =
            |core: &Core, id| core.state_of(id).is_some_and(|state| state.next() < core.log_bounds(id).high);
        if !assignment.iter().any(|(id, _)| is_behind(core, id)) {
            return;
        }
        let Ok(positions) = self.consumer.position() else { return };
        for found in positions.elements() {
            if let Some(id) = assignment.partition_id(found.topic(), found.partition())
                && let Offset::Offset(position) = found.offset()
                && position <= core.log_bounds(id).high
                && is_behind(core, id)
                && !self.must_wait(id)
            {
                core.advance(id, position);
            }
        }
    }

    fn apply_pauses(&mut self, assignment: &mut Assignment, core: &Core) {
        if let Err(error) = assignment.pause_where(|id| core.is_paused(id) || self.waiting.contains_key(&id))
        {
            self.problem.report_kafka(&error);
        }
    }
}
