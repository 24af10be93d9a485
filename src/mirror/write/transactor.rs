//! Ends a shard's transactions. Kafka answers a commit or an abort first, and writes its end markers afterwards.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rdkafka::Offset;
use rdkafka::producer::Producer as _;

use crate::kafka::{Isolation, Partition, Producer, Reader, TIMEOUT};
use crate::mirror::context::MirrorContext;

const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// A shard's producer. All its calls block.
#[derive(Clone)]
pub struct Transactor {
    pub context: Arc<MirrorContext>,
    pub producer: Producer,
    /// It is in each of the shard's submissions, and no other producer writes to it.
    pub checkpoints: Partition,
}

impl Transactor {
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
