//! Kafka clients, and the calls that rdkafka leaves to its C library.

mod cluster;
mod context;
mod embedded;
mod native;
mod oauth;
mod reader;

use std::time::Duration;

use anyhow::{Result, anyhow};
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::BaseConsumer;
use rdkafka::error::KafkaError;
use rdkafka::producer::FutureProducer;
use rdkafka::{ClientConfig, TopicPartitionList};

pub use cluster::{Bounds, Cluster};
pub use context::{Context, Rebalance};
pub use embedded::EmbeddedBroker;
pub use native::{TopicInfo, Unanswered, commit, list_offset};
pub use reader::{Isolation, OwnedRecord, Reader, with_record};

use crate::config;

pub type Consumer = BaseConsumer<Context>;
pub type Producer = FutureProducer<Context>;

/// The longest that weir waits for one answer from Kafka.
pub const TIMEOUT: Duration = Duration::from_secs(10);
const DEFAULT_SESSION_TIMEOUT_MS: u64 = 15_000;

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Partition {
    pub topic: String,
    pub index: i32,
}

impl std::fmt::Display for Partition {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{}[{}]", self.topic, self.index)
    }
}

pub fn list<'a>(partitions: impl IntoIterator<Item = &'a Partition>) -> TopicPartitionList {
    let mut list = TopicPartitionList::new();
    for partition in partitions {
        list.add_partition(&partition.topic, partition.index);
    }
    list
}

/// Runs a call that blocks, off the async runtime's threads.
pub async fn blocking<T: Send + 'static>(call: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(call).await?
}

/// How long the group keeps a silent member's partitions for it.
pub fn session_timeout(kafka: &config::Kafka) -> Duration {
    let millis = |name| kafka.property(name).and_then(|value| value.parse::<u64>().ok());
    let fitting_default = DEFAULT_SESSION_TIMEOUT_MS.min(millis("max.poll.interval.ms").unwrap_or(u64::MAX));
    Duration::from_millis(millis("session.timeout.ms").unwrap_or(fitting_default))
}

/// Layers the user's properties over `defaults`, and `fixed` over both.
fn settings(kafka: &config::Kafka, defaults: &[(&str, &str)], fixed: &[(&str, &str)]) -> ClientConfig {
    let brokers = kafka.brokers.join(",");
    let common = [
        ("bootstrap.servers", brokers.as_str()),
        ("client.id", "weir"),
        ("reconnect.backoff.max.ms", "2000"),
    ];
    let users = kafka.properties.iter().map(|(name, value)| (name.as_str(), value.expose()));
    let users = users.filter(|(name, _)| !oauth::PROPERTIES.contains(name));
    let mut settings = ClientConfig::new();
    for (name, value) in
        common.into_iter().chain(defaults.iter().copied()).chain(users).chain(fixed.iter().copied())
    {
        settings.set(name, value);
    }
    settings
}

/// rdkafka's own message for a bad property repeats its value, which may be a secret.
fn creation_error(error: KafkaError) -> anyhow::Error {
    match error {
        KafkaError::ClientConfig(_, why, name, value) => {
            let sensitive =
                ["password", "secret", "key", "jaas", "config"].iter().any(|word| name.contains(word));
            anyhow!(
                "kafka.properties.{name}: {}",
                if sensitive && !value.is_empty() { why.replace(&value, "[secret]") } else { why }
            )
        }
        other => anyhow!("kafka.properties: {other}"),
    }
}

/// Checks the properties' names and values without connecting.
pub fn check_properties(kafka: &config::Kafka) -> Result<()> {
    settings(kafka, &[], &[]).create_native_config().map(drop).map_err(creation_error)
}

/// A consumer that commits nothing by itself and never moves its position unasked.
pub fn consumer(kafka: &config::Kafka, group: &str) -> Result<Consumer> {
    consumer_settings(kafka, group).create_with_context(Context::new(kafka)).map_err(creation_error)
}

/// A [`consumer`] whose context knows the IDs of the topics that it fetches.
pub fn route_consumer(kafka: &config::Kafka, group: &str) -> Result<Consumer> {
    let debug = kafka.property("debug").map_or("topic".into(), |users| format!("topic,{users}"));
    consumer_settings(kafka, group)
        .set("debug", debug)
        .set_log_level(RDKafkaLogLevel::Debug)
        .create_with_context(Context::new(kafka))
        .map_err(creation_error)
}

fn consumer_settings(kafka: &config::Kafka, group: &str) -> ClientConfig {
    let session = session_timeout(kafka).as_millis();
    let defaults = [
        ("session.timeout.ms", &*session.to_string()),
        ("heartbeat.interval.ms", &*(session / 3).min(1000).to_string()),
        ("topic.metadata.refresh.interval.ms", "10000"),
        // librdkafka's queue is memory beside `buffer`, so it is short, and refilled without its usual second's pause.
        ("queued.max.messages.kbytes", "8192"),
        ("queued.min.messages", "20000"),
        ("fetch.max.bytes", "4194304"),
        ("fetch.queue.backoff.ms", "10"),
        ("fetch.wait.max.ms", "100"),
    ];
    let fixed = [
        ("group.id", group),
        ("enable.auto.commit", "false"),
        ("enable.auto.offset.store", "false"),
        ("auto.offset.reset", "error"),
        ("isolation.level", "read_committed"),
        ("partition.assignment.strategy", "cooperative-sticky"),
        ("enable.partition.eof", "false"),
    ];
    settings(kafka, &defaults, &fixed)
}

pub fn transactional_producer(kafka: &config::Kafka, id: &str) -> Result<Producer> {
    producer(kafka, Context::new(kafka), &[("transactional.id", id)])
}

fn producer(kafka: &config::Kafka, context: Context, extra: &[(&str, &str)]) -> Result<Producer> {
    // The broker decides what is too large: a dead letter is as large as its record was.
    let is_for_dead_letters = extra.iter().all(|(name, _)| *name != "transactional.id");
    let defaults = [
        // A record may have fitted its own topic only because it was compressed.
        ("compression.type", if is_for_dead_letters { "gzip" } else { "none" }),
        ("message.max.bytes", "100000000"),
        ("message.timeout.ms", "30000"),
        ("transaction.timeout.ms", "30000"),
    ];
    let fixed =
        [&[("enable.idempotence", "true"), ("acks", "all"), ("partitioner", "murmur2_random")], extra]
            .concat();
    settings(kafka, &defaults, &fixed).create_with_context(context).map_err(creation_error)
}
