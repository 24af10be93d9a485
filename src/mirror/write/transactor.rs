//! Fills and ends a shard's transactions. Kafka answers a commit or an abort first, and writes its end markers afterwards.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rdkafka::Offset;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{FutureRecord, Producer as _};

use crate::kafka::{Isolation, Partition, Producer, Reader, TIMEOUT};
use crate::mirror::context::MirrorContext;

const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

pub type ShardRecord<'a> = FutureRecord<'a, [u8], [u8]>;

pub fn record_in<'a>(partition: &'a Partition, key: &'a [u8], value: Option<&'a [u8]>) -> ShardRecord<'a> {
    FutureRecord { payload: value, ..FutureRecord::to(&partition.topic).partition(partition.index).key(key) }
}

/// A shard's producer. All its calls but `send` block.
#[derive(Clone)]
pub struct Transactor {
    pub context: Arc<MirrorContext>,
    pub producer: Producer,
    /// It is in each of the shard's submissions, and no other producer writes to it.
    pub checkpoints: Partition,
}

impl Transactor {
    /// Waits for each record's outcome, and returns the failures.
    pub async fn send(&self, records: Vec<ShardRecord<'_>>) -> Vec<KafkaError> {
        let (mut deliveries, mut errors) = (Vec::new(), Vec::new());
        // Records are queued one by one, so that a full queue cannot change their order.
        for mut record in records {
            loop {
                match self.producer.send_result(record) {
                    Ok(delivery) => break deliveries.push(delivery),
                    Err((KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull), again)) => {
                        record = again
                    }
                    Err((error, _)) => break errors.push(error),
                }
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        }
        for delivery in deliveries {
            errors.extend(
                delivery
                    .await
                    .map_or(Some(KafkaError::Canceled), |report| report.err().map(|(error, _)| error)),
            );
        }
        errors
    }

    pub fn reader(&self, isolation: Isolation) -> Result<Reader> {
        Reader::isolated(&self.context.cluster.settings, &self.context.group(), isolation)
    }

    pub fn commit(&self) -> Result<()> {
        self.producer.commit_transaction(TIMEOUT)?;
        self.wait_for_markers(&self.checkpoints)
    }

    pub fn abort(&self) -> Result<()> {
        self.producer.abort_transaction(TIMEOUT)?;
        self.wait_for_markers(&self.checkpoints)
    }

    pub fn offset(&self, partition: &Partition, wanted: Offset, isolation: Isolation) -> Result<i64> {
        Ok(self.context.cluster.offsets(std::slice::from_ref(partition), wanted, isolation)?[0])
    }

    pub fn log_end(&self, partition: &Partition) -> Result<i64> {
        self.offset(partition, Offset::End, Isolation::Uncommitted)
    }

    /// Where the partition's first open transaction begins, if it has one.
    pub fn open_from(&self, partition: &Partition) -> Result<Option<i64>> {
        let end = self.log_end(partition)?;
        Ok(Some(self.stable_end(partition)?).filter(|stable_end| *stable_end < end))
    }

    pub fn stable_end(&self, partition: &Partition) -> Result<i64> {
        self.offset(partition, Offset::End, Isolation::Committed)
    }

    /// Waits until each transaction that is in the partition now has ended.
    pub fn wait_for_markers(&self, partition: &Partition) -> Result<()> {
        let (started, mut pause, mut end) = (Instant::now(), FIRST_PAUSE, None);
        let mut have_ended = || -> Result<bool> {
            let end = *end.insert(end.map_or_else(|| self.log_end(partition), Ok)?);
            Ok(self.stable_end(partition)? >= end)
        };
        loop {
            std::thread::sleep(pause);
            let answer = have_ended();
            if matches!(answer, Ok(true)) || started.elapsed() > TIMEOUT {
                ensure!(answer?, "Kafka has not ended a transaction in {partition}");
                return Ok(());
            }
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }
}
