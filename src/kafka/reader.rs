//! Reads ranges of records outside any group, and shows a message as a [`Record`].

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, bail};
use rdkafka::consumer::Consumer as _;
use rdkafka::error::KafkaError;
use rdkafka::message::BorrowedMessage;
use rdkafka::{Message, Offset, TopicPartitionList};

use super::{Consumer, Partition, TIMEOUT, clients};
use crate::config;
use crate::wire::{Header, Record};

#[inline]
pub fn with_record<T>(message: &BorrowedMessage, use_record: impl FnOnce(&Record) -> T) -> T {
    let names_and_values = super::native::headers(message);
    let headers: Vec<Header> = names_and_values.iter().map(|(name, value)| (name.as_ref(), *value)).collect();
    use_record(&Record {
        topic: message.topic(),
        partition: message.partition(),
        offset: message.offset(),
        timestamp: message.timestamp().to_millis().unwrap_or(0),
        key: message.key(),
        value: message.payload(),
        headers: &headers,
    })
}

/// The offset after all that was read of the partition, markers included. None where there was nothing.
pub fn position(consumer: &Consumer, partition: &Partition) -> Result<Option<i64>> {
    let positions = consumer.position()?;
    let found = positions.find_partition(&partition.topic, partition.index);
    Ok(found.and_then(|found| found.offset().to_raw()).filter(|offset| *offset >= 0))
}

/// The offset and metadata of each partition that has any, among those that a group's coordinator gave.
pub fn commits_in(list: &TopicPartitionList) -> Result<HashMap<Partition, (i64, String)>> {
    let mut commits = HashMap::new();
    for commit in list.elements() {
        let partition = Partition { topic: commit.topic().into(), index: commit.partition() };
        commit.error().with_context(|| format!("cannot fetch the group's offset of {partition}"))?;
        if let Some(offset) = commit.offset().to_raw().filter(|offset| *offset >= 0) {
            commits.insert(partition, (offset, commit.metadata().to_owned()));
        }
    }
    Ok(commits)
}

/// A record that outlives its message.
#[derive(Clone, Debug)]
pub struct OwnedRecord {
    pub partition: Partition,
    pub offset: i64,
    pub timestamp: i64,
    pub key: Option<Vec<u8>>,
    pub value: Option<Vec<u8>>,
    pub headers: Vec<(String, Option<Vec<u8>>)>,
}

impl OwnedRecord {
    pub fn new(record: &Record) -> Self {
        let headers = record.headers.iter().map(|(name, value)| (name.to_string(), value.map(Vec::from)));
        Self {
            partition: Partition { topic: record.topic.into(), index: record.partition },
            offset: record.offset,
            timestamp: record.timestamp,
            key: record.key.map(Vec::from),
            value: record.value.map(Vec::from),
            headers: headers.collect(),
        }
    }

    /// For a dead letter whose record is fetched again. It stays where Kafka no longer has that.
    pub fn stand_in(partition: Partition, offset: i64, value: Vec<u8>) -> Self {
        let value = Some(value).filter(|value| !value.is_empty());
        Self { partition, offset, timestamp: 0, key: None, value, headers: Vec::new() }
    }

    pub fn with_record<T>(&self, use_record: impl FnOnce(&Record) -> T) -> T {
        let headers: Vec<Header> =
            self.headers.iter().map(|(name, value)| (name.as_str(), value.as_deref())).collect();
        use_record(&Record {
            topic: &self.partition.topic,
            partition: self.partition.index,
            offset: self.offset,
            timestamp: self.timestamp,
            key: self.key.as_deref(),
            value: self.value.as_deref(),
            headers: &headers,
        })
    }

    pub fn size(&self) -> usize {
        let length = |bytes: &Option<Vec<u8>>| bytes.as_ref().map_or(0, Vec::len);
        let headers: usize = self.headers.iter().map(|(name, value)| name.len() + length(value)).sum();
        length(&self.key) + length(&self.value) + headers
    }
}

/// Whether the records of open and aborted transactions are left out.
#[derive(Clone, Copy)]
pub enum Isolation {
    Committed,
    Uncommitted,
}

pub struct Reader(Consumer);

impl Reader {
    /// The group is never joined. It is named so that the caller's access rules apply.
    pub fn new(kafka: &config::Kafka, group: &str) -> Result<Self> {
        Self::isolated(kafka, group, Isolation::Committed)
    }

    pub fn isolated(kafka: &config::Kafka, group: &str, isolation: Isolation) -> Result<Self> {
        let mut settings = clients::consumer_settings(kafka, group);
        settings.set("enable.partition.eof", "true");
        if let Isolation::Uncommitted = isolation {
            settings.set("isolation.level", "read_uncommitted");
        }
        clients::create_consumer(kafka, &settings).map(Self)
    }

    /// The group's offsets, in the order of `partitions`. It blocks.
    pub fn committed(&self, partitions: &[Partition]) -> Result<Vec<Option<i64>>> {
        Ok(self.commits(partitions)?.into_iter().map(|commit| commit.map(|(offset, _)| offset)).collect())
    }

    /// The same, each with its metadata.
    pub fn commits(&self, partitions: &[Partition]) -> Result<Vec<Option<(i64, String)>>> {
        if partitions.is_empty() {
            return Ok(Vec::new());
        }
        let mut commits = commits_in(&self.0.committed_offsets(super::list(partitions), TIMEOUT)?)?;
        Ok(partitions.iter().map(|partition| commits.remove(partition)).collect())
    }

    pub fn position(&self, partition: &Partition) -> Result<Option<i64>> {
        position(&self.0, partition)
    }

    /// Visits one topic's records from the given offsets until each partition's end. It blocks.
    pub fn read(
        &self,
        starts: &[(Partition, Offset)],
        mut visit: impl FnMut(&Record) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut list = TopicPartitionList::new();
        for (partition, offset) in starts {
            list.add_partition_offset(&partition.topic, partition.index, *offset)?;
        }
        self.0.assign(&list)?;
        let mut unfinished: HashMap<i32, &Partition> =
            starts.iter().map(|(partition, _)| (partition.index, partition)).collect();
        let (mut progress_at, mut trouble) = (Instant::now(), String::new());
        while let Some(waiting) = unfinished.values().next() {
            match self.0.poll(Duration::from_millis(100)) {
                Some(Ok(message)) if with_record(&message, &mut visit).is_break() => break,
                Some(Ok(_)) => progress_at = Instant::now(),
                Some(Err(KafkaError::PartitionEOF(index))) => drop(unfinished.remove(&index)),
                _ if progress_at.elapsed() > TIMEOUT => {
                    bail!("cannot read {waiting}: Kafka sent nothing for {TIMEOUT:?}{trouble}")
                }
                Some(Err(error)) => trouble = format!(" ({error})"),
                None => {}
            }
        }
        Ok(())
    }
}
