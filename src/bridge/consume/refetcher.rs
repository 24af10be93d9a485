//! The second reader, which fetches partitions again for the groups that are set aside.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use rdkafka::consumer::Consumer as _;
use rdkafka::error::KafkaError;
use rdkafka::{Offset, TopicPartitionList};

use super::assignment::Assignment;
use super::fetcher::{burst, fetches_another_topic};
use crate::bridge::core::{Core, PartitionId};
use crate::bridge::prepare::Sorter;
use crate::bridge::report::Recurring;
use crate::bridge::route_context::RouteContext;
use crate::kafka::{self, Consumer, Failure, LogQueue, OwnedRecord, Partition, in_words, with_record};
use crate::now::Now;
use crate::record::Record;

/// An unused consumer is closed after this, and gives its connections and its queue back.
const IDLE: Duration = Duration::from_secs(30);

struct Connection {
    log: LogQueue,
    consumer: Arc<Consumer>,
    /// Where its next record is from. A pass that starts there takes over what it has prefetched.
    at: Option<(PartitionId, i64)>,
    /// That record, where it waits for a schema or for the dead-letter limit.
    waiting: Option<OwnedRecord>,
    used_at: Instant,
}

enum Refetched {
    Something,
    Nothing,
    /// The pass cannot go on for now.
    Obstacle,
}

pub struct Refetcher {
    context: Arc<RouteContext>,
    connection: Option<Connection>,
    problem: Recurring,
}

impl Refetcher {
    pub fn new(context: Arc<RouteContext>) -> Self {
        Self { problem: Recurring::new(&context.component, "refetch"), context, connection: None }
    }

    /// Returns whether more is probably there to read at once.
    pub fn fetch(&mut self, assignment: &Assignment, sorter: &mut Sorter, core: &mut Core) -> bool {
        let now = Now::read();
        for _ in burst(now) {
            let Some((partition_id, offset)) = core.poll_refetch(now.instant) else { return false };
            let Some(partition) = assignment.partition(partition_id) else { return false };
            match self.poll((partition_id, offset), partition, sorter, core, now) {
                Ok(Refetched::Something) => continue,
                Ok(Refetched::Nothing) => return false,
                Ok(Refetched::Obstacle) => {
                    self.connection.iter_mut().for_each(|connection| connection.at = None)
                }
                Err(error) => {
                    self.problem.report(format_args!("cannot read {partition} again: {}", in_words(&error)));
                    self.close();
                }
            }
            core.interrupt_refetch(now.instant);
            return false;
        }
        true
    }

    fn poll(
        &mut self,
        (id, offset): (PartitionId, i64),
        partition: &Partition,
        sorter: &mut Sorter,
        core: &mut Core,
        now: Now,
    ) -> Result<Refetched> {
        let connection = match &mut self.connection {
            Some(connection) => connection,
            none => none.insert(Connection::open(&self.context)?),
        };
        connection.used_at = now.instant;
        if connection.at != Some((id, offset)) {
            connection.seek(partition, offset)?;
            connection.at = Some((id, offset));
            connection.waiting = None;
        }
        if let Some(waiting) = connection.waiting.take() {
            return Ok(waiting.with_record(|record| connection.offer(id, record, sorter, core, now)));
        }
        let consumer = connection.consumer.clone();
        let polled = consumer.poll(Duration::ZERO);
        connection.log.serve();
        match polled {
            None => Ok(Refetched::Nothing),
            Some(_) if fetches_another_topic(&consumer, partition, id, core) => Ok(Refetched::Obstacle),
            Some(Ok(message)) => {
                Ok(with_record(&message, |record| connection.offer(id, record, sorter, core, now)))
            }
            Some(Err(KafkaError::PartitionEOF(_))) => {
                // Only now is the position surely of this seek. It passes transaction markers.
                if let Some(position) = kafka::position(&connection.consumer, partition)? {
                    core.handle_refetch_gap(position);
                }
                Ok(Refetched::Something)
            }
            Some(Err(error)) => match Failure::of(&error) {
                Failure::Fatal => bail!(error),
                // The next check of the offsets says what was lost.
                Failure::OutOfRange => Ok(Refetched::Obstacle),
                Failure::ReportedElsewhere => Ok(Refetched::Something),
                Failure::Other => {
                    self.problem.report_kafka(&error);
                    Ok(Refetched::Something)
                }
            },
        }
    }

    pub fn tick(&mut self) {
        self.problem.clear_if_quiet();
        let Some(connection) = &self.connection else { return };
        connection.log.serve();
        if connection.used_at.elapsed() > IDLE {
            self.close();
        }
    }

    fn close(&mut self) {
        if let Some(Connection { log, consumer, .. }) = self.connection.take() {
            drop(log);
            // Dropping a consumer waits for its threads.
            tokio::task::spawn_blocking(move || drop(consumer));
        }
    }
}

impl Connection {
    fn offer(
        &mut self,
        partition_id: PartitionId,
        record: &Record,
        sorter: &mut Sorter,
        core: &mut Core,
        now: Now,
    ) -> Refetched {
        if !sorter.take_again(partition_id, record, core, now) {
            self.waiting = Some(OwnedRecord::new(record));
            return Refetched::Nothing;
        }
        self.at = Some((partition_id, record.offset + 1));
        Refetched::Something
    }

    fn open(context: &RouteContext) -> Result<Self> {
        let thread = std::thread::current();
        let mut consumer =
            kafka::second_consumer(&context.cluster.settings, &context.group, context.prefetch(1))?;
        consumer.set_nonempty_callback(move || thread.unpark());
        let consumer = Arc::new(consumer);
        Ok(Self {
            log: LogQueue::new(consumer.clone()),
            consumer,
            at: None,
            waiting: None,
            used_at: Instant::now(),
        })
    }

    fn seek(&self, partition: &Partition, offset: i64) -> Result<()> {
        let mut list = TopicPartitionList::new();
        list.add_partition_offset(&partition.topic, partition.index, Offset::Offset(offset))?;
        Ok(self.consumer.assign(&list)?)
    }
}
