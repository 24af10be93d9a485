//! Questions to the cluster as a whole. These calls block.

use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, anyhow, bail};
use rdkafka::producer::Producer as _;
use rdkafka::{Offset, TopicPartitionList};

use super::context::Trouble;
use super::{Context, Partition, Producer, TIMEOUT, TopicInfo, native};
use crate::config;
use crate::telemetry::lock;

/// A partition's first offset, and the one after its last. An open transaction counts: a group may be set past it.
#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    pub low: i64,
    pub high: i64,
}

/// Built on a producer, whose thread serves the client's callbacks. Clones share it.
#[derive(Clone)]
pub struct Cluster {
    pub settings: config::Kafka,
    pub producer: Producer,
    trouble: Trouble,
}

impl Cluster {
    pub fn new(kafka: &config::Kafka) -> Result<Self> {
        let context = Context::new(kafka);
        Ok(Self {
            settings: kafka.clone(),
            trouble: context.trouble.clone(),
            producer: super::producer(kafka, context, &[("isolation.level", "read_uncommitted")])?,
        })
    }

    /// For commands that should fail, not wait, where Kafka is away.
    pub fn connect(kafka: &config::Kafka) -> Result<Self> {
        let cluster = Self::new(kafka)?;
        cluster.ping().map_err(|(_, error)| error)?;
        Ok(cluster)
    }

    /// On failure, a cause for the metric and a message.
    pub fn ping(&self) -> Result<(), (&'static str, anyhow::Error)> {
        // A refused login is known at once, and only a slow cluster needs the whole timeout.
        let is_refused = || lock(&self.trouble).as_ref().is_some_and(|(cause, _)| *cause != "unreachable");
        // Any name does: asking for none would list every topic of the cluster.
        let ask = |timeout| native::describe_topic(self.producer.client(), "__consumer_offsets", timeout);
        let answer = ask(TIMEOUT / 5).or_else(|error| if is_refused() { Err(error) } else { ask(TIMEOUT) });
        let trouble = lock(&self.trouble).take();
        match answer {
            Err(error) if error.is::<native::Unanswered>() => {
                let (cause, reason) = trouble.unwrap_or(("unreachable", error.to_string()));
                Err((cause, anyhow!("cannot use Kafka at {}: {reason}", self.settings.brokers.join(","))))
            }
            _ => Ok(()),
        }
    }

    pub fn describe(&self, topic: &str) -> Result<Option<TopicInfo>> {
        native::describe_topic(self.producer.client(), topic, TIMEOUT)
    }

    pub fn partitions(&self, topic: &str) -> Result<Vec<Partition>> {
        let info = self.describe(topic)?.with_context(|| format!("the topic {topic} does not exist"))?;
        Ok((0..info.partitions as i32).map(|index| Partition { topic: topic.into(), index }).collect())
    }

    /// Creates a topic for records or events where it is missing.
    pub fn ensure_output(&self, topic: &str) -> Result<TopicInfo> {
        // Room for the largest payload that Temporal holds. Some hosted clusters refuse the setting.
        self.ensure(topic, None, &[("max.message.bytes", "8388608")])
            .or_else(|_| self.ensure(topic, None, &[]))
    }

    pub fn ensure(
        &self,
        topic: &str,
        partitions: Option<u16>,
        settings: &[(&str, &str)],
    ) -> Result<TopicInfo> {
        if let Some(info) = self.describe(topic)? {
            return Ok(info);
        }
        native::create_topic(self.producer.client(), topic, partitions, settings)?;
        let started = Instant::now();
        while started.elapsed() < TIMEOUT {
            match self.describe(topic)? {
                Some(info) => return Ok(info),
                None => std::thread::sleep(Duration::from_millis(50)),
            }
        }
        bail!("the topic {topic} was created, but the brokers do not list it yet")
    }

    /// In the order of `partitions`.
    pub fn bounds(&self, partitions: &[Partition]) -> Result<Vec<Bounds>> {
        if partitions.is_empty() {
            return Ok(Vec::new());
        }
        let resolve = |edge| -> Result<Vec<i64>> {
            let mut list = TopicPartitionList::new();
            for partition in partitions {
                list.add_partition_offset(&partition.topic, partition.index, edge)?;
            }
            native::resolve_offsets(self.producer.client(), &mut list)?;
            let offset = |partition: &Partition| match list
                .find_partition(&partition.topic, partition.index)
                .map(|found| found.offset())
            {
                Some(Offset::Offset(offset)) => Ok(offset),
                _ => bail!("Kafka gave no offsets for {partition}"),
            };
            partitions.iter().map(offset).collect()
        };
        Ok(resolve(Offset::Beginning)?
            .into_iter()
            .zip(resolve(Offset::End)?)
            .map(|(low, high)| Bounds { low, high })
            .collect())
    }
}
