//! The settings of each kind of client.

use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use rdkafka::ClientConfig;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::Consumer as _;
use rdkafka::error::KafkaError;
use rdkafka::producer::Producer as _;

use super::{Consumer, Context, Producer, oauth};
use crate::config;

const DEFAULT_SESSION_TIMEOUT_MS: u64 = 15_000;
const DEFAULT_WRITE_TIMEOUT_MS: u64 = 30_000;
/// librdkafka decompresses a whole response at once, outside its queue's limit. A hundredfold of this still fits a pod.
const FETCH_BYTES: usize = 256 << 10;
const LEAST_FETCH_BYTES: usize = 32 << 10;
const QUEUE_BYTES: usize = 8 << 20;
const LEAST_QUEUE_BYTES: usize = 512 << 10;
const NO_GUARANTEES: [(&str, &str); 3] = [
    ("enable.idempotence", "false"),
    ("enable.gapless.guarantee", "false"),
    ("allow.auto.create.topics", "false"),
];

fn number(kafka: &config::Kafka, name: &str) -> Option<u64> {
    kafka.property(name)?.parse().ok()
}

/// How long a classic group keeps a silent member's partitions for it. Under either protocol, the length of a lease.
pub fn session_timeout(kafka: &config::Kafka) -> Duration {
    let millis = |name| number(kafka, name);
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
        ("topic.metadata.refresh.interval.ms", "10000"),
    ];
    let iam = [("security.protocol", "SASL_SSL"), ("sasl.mechanism", "OAUTHBEARER")];
    let common = common.into_iter().chain(iam.into_iter().filter(|_| kafka.aws_msk_iam.is_some()));
    let users = kafka.properties.iter().map(|(name, value)| (name.as_str(), value.expose()));
    let users = users.filter(|(name, _)| !oauth::PROPERTIES.contains(name));
    let mut settings = ClientConfig::new();
    for (name, value) in common.chain(defaults.iter().copied()).chain(users).chain(fixed.iter().copied()) {
        settings.set(name, value);
    }
    // The bundled OpenSSL does not know where this system keeps its authorities.
    let names_authorities = ["ssl.ca.location", "ssl.ca.pem"].iter().any(|name| settings.get(name).is_some())
        || ["SSL_CERT_FILE", "SSL_CERT_DIR"].iter().any(|name| std::env::var_os(name).is_some());
    if cfg!(feature = "bundled") && !names_authorities {
        settings.set("ssl.ca.location", "probe");
    }
    settings
}

/// rdkafka's own message for a bad property repeats its value, which may be a secret.
fn creation_error(error: KafkaError) -> anyhow::Error {
    match error {
        KafkaError::ClientConfig(_, why, name, value) => {
            let sensitive = ["password", "secret", "key", "jaas", "config"].iter().any(|word| name.contains(word))
                // YAML joins a pasted line to the value above it.
                || value.contains(char::is_whitespace);
            let is_hidden = sensitive && !value.is_empty();
            let why = if is_hidden { why.replace(&value, "[secret]") } else { config::masked(&why) };
            anyhow!("kafka.properties.{name}: {why}")
        }
        other => anyhow!("kafka.properties: {other}"),
    }
}

pub(super) fn create_consumer(kafka: &config::Kafka, settings: &ClientConfig) -> Result<Consumer> {
    let consumer: Consumer = settings.create_with_context(Context::new(kafka)).map_err(creation_error)?;
    consumer.context().client.set(consumer.client());
    Ok(consumer)
}

fn create_producer(context: Context, settings: &ClientConfig) -> Result<Producer> {
    let own = context.client.clone();
    let producer: Producer = settings.create_with_context(context).map_err(creation_error)?;
    own.set(producer.client());
    Ok(producer)
}

/// Checks the properties' names and values, and that they fit together in each client. It connects to nothing.
pub fn check_properties(kafka: &config::Kafka, has_mirror: bool) -> Result<()> {
    let all = settings(kafka, &[], &[]);
    let refusal = |name: &String| ClientConfig::new().set(name, all.get(name)?).create_native_config().err();
    let refusals: Vec<_> =
        kafka.properties.keys().filter_map(refusal).map(|it| creation_error(it).to_string()).collect();
    ensure!(refusals.is_empty(), "{}", refusals.join("; "));
    // These would open files and fetch tokens, which may be at hand only where weir is deployed.
    let needs_its_place =
        |name: &str| ["ssl.", "sasl.", "security."].iter().any(|start| name.starts_with(start));
    let mut offline = kafka.clone();
    offline.brokers = Default::default();
    offline.aws_msk_iam = None;
    offline.properties.retain(|name, _| !needs_its_place(name));
    consumer(&offline, "weir-check")?;
    drop(producer(&offline)?);
    if has_mirror {
        drop(transactional_producer(&offline, "weir-check")?);
    }
    Ok(())
}

/// A consumer that commits nothing by itself and never moves its position unasked.
pub fn consumer(kafka: &config::Kafka, group: &str) -> Result<Consumer> {
    create_consumer(kafka, &consumer_settings(kafka, group))
}

/// What a consumer may hold beside `buffer`.
#[derive(Clone, Copy)]
pub struct Prefetch {
    fetch_bytes: usize,
    queue_bytes: usize,
}

impl Prefetch {
    const ALONE: Self = Self { fetch_bytes: FETCH_BYTES, queue_bytes: QUEUE_BYTES };

    /// For a route with that share of the buffer. Each broker may answer a fetch at the same time.
    pub fn new(buffer_bytes: usize, brokers: usize) -> Self {
        let queue_bytes = (buffer_bytes / 8).clamp(LEAST_QUEUE_BYTES, QUEUE_BYTES);
        let fetch_bytes = (queue_bytes / 16 / brokers.max(1)).clamp(LEAST_FETCH_BYTES, FETCH_BYTES);
        Self { fetch_bytes, queue_bytes }
    }
}

/// A [`consumer`] whose context knows the IDs of the topics that it fetches. Give it a [`LogQueue`](super::LogQueue).
pub fn route_consumer(kafka: &config::Kafka, group: &str, prefetch: Prefetch) -> Result<Consumer> {
    create_consumer(kafka, &route_settings(kafka, group, prefetch))
}

/// A [`route_consumer`] that tells the end of a partition. It never joins the group, whose access rules apply.
pub fn second_consumer(kafka: &config::Kafka, group: &str, prefetch: Prefetch) -> Result<Consumer> {
    // All that it has prefetched is thrown away at each seek.
    let mut settings =
        route_settings(kafka, group, Prefetch { queue_bytes: prefetch.queue_bytes / 2, ..prefetch });
    create_consumer(kafka, settings.set("enable.partition.eof", "true"))
}

fn route_settings(kafka: &config::Kafka, group: &str, prefetch: Prefetch) -> ClientConfig {
    // `topic` tells the IDs too, among ten lines for each partition that starts, stops or pauses. librdkafka queues a line
    // in a time that grows with the queue, so thousands of partitions would hold its main thread for minutes.
    let debug = kafka.property("debug").map_or("metadata".into(), |users| format!("metadata,{users}"));
    let mut settings = prefetching_settings(kafka, group, prefetch);
    settings.set("debug", debug).set_log_level(RDKafkaLogLevel::Debug);
    settings
}

pub(super) fn consumer_settings(kafka: &config::Kafka, group: &str) -> ClientConfig {
    prefetching_settings(kafka, group, Prefetch::ALONE)
}

fn prefetching_settings(kafka: &config::Kafka, group: &str, prefetch: Prefetch) -> ClientConfig {
    let session = session_timeout(kafka).as_millis();
    let fetch_bytes = number(kafka, "fetch.max.bytes").unwrap_or(prefetch.fetch_bytes as u64);
    let defaults = [
        ("session.timeout.ms", &*session.to_string()),
        ("heartbeat.interval.ms", &*(session / 3).min(1000).to_string()),
        // librdkafka's queue is memory beside `buffer`, so it is short, and refilled without its usual second's pause.
        ("queued.max.messages.kbytes", &*(prefetch.queue_bytes >> 10).to_string()),
        ("queued.min.messages", "20000"),
        ("fetch.max.bytes", &*fetch_bytes.to_string()),
        ("fetch.queue.backoff.ms", if prefetch.queue_bytes < QUEUE_BYTES { "5" } else { "10" }),
        ("fetch.wait.max.ms", "100"),
    ];
    let fixed = [
        ("group.id", group),
        // librdkafka wants this within a fetch. A broker sends a larger record all the same.
        ("message.max.bytes", &*fetch_bytes.clamp(1000, 1_000_000).to_string()),
        ("enable.auto.commit", "false"),
        ("enable.auto.offset.store", "false"),
        ("auto.offset.reset", "error"),
        ("isolation.level", "read_committed"),
        ("partition.assignment.strategy", "cooperative-sticky"),
        ("enable.partition.eof", "false"),
    ];
    let mut settings = settings(kafka, &defaults, &fixed);
    if kafka.uses_consumer_protocol() {
        for classic_only in ["session.timeout.ms", "heartbeat.interval.ms", "partition.assignment.strategy"] {
            settings.remove(classic_only);
        }
    }
    settings
}

/// A producer that writes nothing. Its thread serves the client's callbacks.
pub(super) fn admin(kafka: &config::Kafka, context: Context) -> Result<Producer> {
    create_producer(context, &settings(kafka, &[], &NO_GUARANTEES))
}

pub fn producer(kafka: &config::Kafka) -> Result<Producer> {
    create_producer(Context::new(kafka), &producer_settings(kafka, None))
}

/// For records that are better lost than late, and that must take little memory while Kafka is away.
pub fn hint_producer(kafka: &config::Kafka) -> Result<Producer> {
    let fixed = [
        ("linger.ms", "5"),
        ("delivery.timeout.ms", "10000"),
        ("message.timeout.ms", "10000"),
        ("queue.buffering.max.kbytes", "8192"),
    ];
    create_producer(Context::new(kafka), &settings(kafka, &[], &[&NO_GUARANTEES[..], &fixed].concat()))
}

pub fn transactional_producer(kafka: &config::Kafka, id: &str) -> Result<Producer> {
    create_producer(Context::new(kafka), &producer_settings(kafka, Some(id)))
}

fn producer_settings(kafka: &config::Kafka, transactional_id: Option<&str>) -> ClientConfig {
    // librdkafka refuses a write that may outlast its transaction.
    let write_millis =
        number(kafka, "transaction.timeout.ms").unwrap_or(u64::MAX).min(DEFAULT_WRITE_TIMEOUT_MS);
    let transaction_millis = number(kafka, "message.timeout.ms").unwrap_or(0).max(DEFAULT_WRITE_TIMEOUT_MS);
    let defaults = [
        // A dead letter's record may have fitted its own topic only because it was compressed.
        ("compression.type", if transactional_id.is_none() { "gzip" } else { "none" }),
        // The broker decides what is too large.
        ("message.max.bytes", "100000000"),
        ("message.timeout.ms", &*write_millis.to_string()),
        ("transaction.timeout.ms", &*transaction_millis.to_string()),
    ];
    let mut fixed = vec![("enable.idempotence", "true"), ("acks", "all"), ("partitioner", "murmur2_random")];
    fixed.extend(transactional_id.map(|id| ("transactional.id", id)));
    settings(kafka, &defaults, &fixed)
}
