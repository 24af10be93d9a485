//! An Apache Kafka cluster, and the tests' own clients.

use std::cell::RefCell;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use rdkafka::admin::{
    AdminClient, AdminOptions, AlterConfig, ConfigSource, NewTopic, ResourceSpecifier, TopicReplication,
};
use rdkafka::client::DefaultClientContext;
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer};
use rdkafka::message::{Header, Headers, OwnedHeaders};
use rdkafka::producer::{FutureProducer, FutureRecord};
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};

use super::broker::{self, Ports};
use super::engine::Server;
use super::{Value, block_on, wait_for, wait_until};

const TIMEOUT: Duration = Duration::from_secs(5);

pub struct Kafka {
    pub brokers: String,
    /// SCRAM-SHA-512, PLAIN and OAUTHBEARER over TLS. The user is `weir`, and the password `correct-horse`.
    pub sasl_brokers: String,
    pub mutual_tls_brokers: String,
    pub admin: AdminClient<DefaultClientContext>,
    producer: FutureProducer,
    size: usize,
    servers: Mutex<Vec<Server>>,
}

#[derive(Clone, Default)]
pub struct Outgoing {
    pub partition: Option<i32>,
    pub timestamp: Option<i64>,
    pub key: Option<Vec<u8>>,
    pub value: Option<Vec<u8>>,
    pub headers: Vec<(&'static str, Vec<u8>)>,
}

impl Outgoing {
    pub fn of(value: impl Into<Vec<u8>>) -> Self {
        Self { value: Some(value.into()), ..Self::default() }
    }

    pub fn keyed(self, key: impl Into<Vec<u8>>) -> Self {
        Self { key: Some(key.into()), ..self }
    }
}

impl Kafka {
    pub fn shared() -> Arc<Self> {
        static SHARED: LazyLock<Arc<Kafka>> = LazyLock::new(|| Kafka::own().share());
        SHARED.clone()
    }

    /// Keeps its brokers until the tests exit.
    pub fn share(self: Arc<Self>) -> Arc<Self> {
        self.servers.lock().unwrap().drain(..).for_each(Server::share);
        self
    }

    /// One that a test may kill.
    pub fn own() -> Arc<Self> {
        Self::cluster(1, &[])
    }

    /// `settings` are lines for each broker's properties.
    pub fn cluster(size: usize, settings: &[&str]) -> Arc<Self> {
        let cluster: Vec<Ports> = (0..size).map(|_| Ports::free()).collect();
        let servers: Vec<Server> = (0..size).map(|node| broker::start(node, &cluster, settings)).collect();
        let addresses = |port: fn(&Ports) -> u16| {
            cluster
                .iter()
                .map(|ports| format!("{}:{}", super::host(), port(ports)))
                .collect::<Vec<_>>()
                .join(",")
        };
        let brokers = addresses(|ports| ports.plain);
        let producing = [("enable.idempotence", "true"), ("message.max.bytes", "8000000")];
        let kafka = Self {
            admin: client(&brokers, &[]).create().unwrap(),
            producer: client(&brokers, &producing).create().unwrap(),
            brokers,
            sasl_brokers: addresses(|ports| ports.sasl),
            mutual_tls_brokers: addresses(|ports| ports.tls),
            size,
            servers: servers.into(),
        };
        kafka.wait_until_whole();
        kafka.into()
    }

    /// Until every broker is listed, and every replica is in sync.
    pub fn wait_until_whole(&self) {
        wait_until("Kafka is whole", || {
            let Ok(metadata) = self.admin.inner().fetch_metadata(None, TIMEOUT) else { return false };
            let mut partitions = metadata.topics().iter().flat_map(|topic| topic.partitions());
            metadata.brokers().len() == self.size
                && partitions.all(|partition| partition.isr().len() == partition.replicas().len())
        });
    }

    /// Kills every broker, and starts them again.
    pub fn restart(&self) {
        (0..self.size).for_each(|node| self.kill(node));
        (0..self.size).for_each(|node| self.start_again(node));
        self.wait_until_whole();
    }

    pub fn kill(&self, node: usize) {
        self.servers.lock().unwrap()[node].kill();
    }

    /// In good order: the broker first hands on what it leads.
    pub fn stop(&self, node: usize) {
        self.servers.lock().unwrap()[node].stop();
    }

    pub fn start_again(&self, node: usize) {
        self.servers.lock().unwrap()[node].start_again();
    }

    /// The leader of the topic's first partition, and how many replicas that has.
    pub fn leader_and_replicas(&self, topic: &str) -> (usize, usize) {
        wait_for(&format!("{topic} has a leader"), || {
            let metadata = self.admin.inner().fetch_metadata(Some(topic), TIMEOUT).ok()?;
            let first = metadata.topics()[0].partitions().iter().find(|partition| partition.id() == 0)?;
            Some((first.leader().try_into().ok()?, first.replicas().len()))
        })
    }

    /// After a restart, the topic is as KAFKA-20734 leaves it. Each partition must be empty, or end with a marker.
    pub fn cut_last_markers(&self, topic: &str) {
        const MARKER_BYTES: usize = 78;
        self.servers.lock().unwrap()[0].run_script(&format!(
            "for log in data/{topic}-*/*.log; do
                [ ! -s $log ] || truncate -s $(($(wc -c <$log) - {MARKER_BYTES})) $log
            done"
        ));
    }

    pub fn client(&self, properties: &[(&str, &str)]) -> ClientConfig {
        client(&self.brokers, properties)
    }

    pub fn create_topic(&self, topic: &str, partitions: i32, settings: &[(&str, &str)]) {
        let new = settings.iter().fold(
            NewTopic::new(topic, partitions, TopicReplication::Fixed(self.size as i32)),
            |new, (key, value)| new.set(key, value),
        );
        wait_until("the topic is created", || {
            block_on(self.admin.create_topics([&new], &AdminOptions::new()))
                .is_ok_and(|results| results[0].is_ok())
        });
        wait_until("the topic is listed", || self.partitions(topic) == partitions);
    }

    /// Keeps the topic's other settings.
    pub fn set_topic(&self, topic: &str, key: &str, value: &str) {
        let (resource, options) = (ResourceSpecifier::Topic(topic), AdminOptions::new());
        let read =
            || block_on(self.admin.describe_configs([&resource], &options)).unwrap().remove(0).unwrap();
        let own: Vec<_> =
            read().entries.into_iter().filter(|entry| entry.source == ConfigSource::DynamicTopic).collect();
        let kept = own.iter().fold(AlterConfig::new(resource), |all, entry| {
            all.set(&entry.name, entry.value.as_ref().unwrap())
        });
        block_on(self.admin.alter_configs([&kept.set(key, value)], &options)).unwrap().remove(0).unwrap();
        wait_until("the setting is in force", || {
            read().get(key).is_some_and(|entry| entry.value.as_deref() == Some(value))
        });
    }

    pub fn partitions(&self, topic: &str) -> i32 {
        self.admin
            .inner()
            .fetch_metadata(Some(topic), TIMEOUT)
            .map_or(0, |metadata| metadata.topics()[0].partitions().len() as i32)
    }

    pub fn is_unknown(&self, topic: &str) -> bool {
        let metadata = self.admin.inner().fetch_metadata(Some(topic), TIMEOUT);
        metadata.is_ok_and(|metadata| metadata.topics()[0].partitions().is_empty())
    }

    pub fn produce(&self, topic: &str, records: impl IntoIterator<Item = Outgoing>) {
        Self::produce_with(&self.producer, topic, records);
    }

    pub fn produce_with(producer: &FutureProducer, topic: &str, records: impl IntoIterator<Item = Outgoing>) {
        let send = |Outgoing { partition, timestamp, key, value, headers }: Outgoing| {
            let headers = headers.iter().fold(OwnedHeaders::new(), |all, (key, value)| {
                all.insert(Header { key, value: Some(value) })
            });
            let record = FutureRecord {
                topic,
                partition,
                timestamp,
                key: key.as_ref(),
                payload: value.as_ref(),
                headers: Some(headers),
            };
            producer.send_result(record).map_err(|(error, _)| error).unwrap()
        };
        let mut records = records.into_iter().peekable();
        while records.peek().is_some() {
            let deliveries: Vec<_> = records.by_ref().take(20_000).map(send).collect();
            for delivery in block_on(futures::future::join_all(deliveries)) {
                delivery.unwrap().map_err(|(error, _)| error).unwrap();
            }
        }
    }

    /// Each partition's end, as a consumer with this isolation level sees it.
    pub fn ends(&self, topic: &str, isolation: &str) -> Vec<i64> {
        wait_for("Kafka gives the ends", || {
            // A consumer that has seen a partition with no leader remembers that, so each try has its own.
            let consumer: BaseConsumer = self.client(&[("isolation.level", isolation)]).create().unwrap();
            let end = |partition| Some(consumer.fetch_watermarks(topic, partition, TIMEOUT).ok()?.1);
            (0..self.partitions(topic)).map(end).collect::<Option<Vec<_>>>().filter(|ends| !ends.is_empty())
        })
    }

    pub fn has_open_transaction(&self, topic: &str) -> bool {
        self.ends(topic, "read_uncommitted") != self.ends(topic, "read_committed")
    }

    fn commits(&self, group: &str, topic: &str) -> TopicPartitionList {
        thread_local! {
         /// A test asks many times a second, and a new client costs the broker more than the question.
         static LAST: RefCell<Option<([String; 2], BaseConsumer)>> = const { RefCell::new(None) };
        }
        let name = [self.brokers.clone(), group.into()];
        wait_for("Kafka gives the offsets", || {
            let last = LAST.take().filter(|(known, _)| *known == name).map(|(_, consumer)| consumer);
            let consumer = last.unwrap_or_else(|| self.client(&[("group.id", group)]).create().unwrap());
            let offsets = consumer.committed_offsets(self.all(topic, Offset::Invalid), TIMEOUT).ok()?;
            LAST.set(Some((name.clone(), consumer)));
            Some(offsets)
        })
    }

    pub fn committed(&self, group: &str, topic: &str) -> Vec<i64> {
        let offsets = self.commits(group, topic);
        offsets.elements().iter().map(|element| element.offset().to_raw().unwrap().max(0)).collect()
    }

    /// As `kafka-consumer-groups --reset-offsets` does it.
    pub fn reset_offsets(&self, group: &str, topic: &str, offset: i64) {
        self.commit(group, topic, offset, "");
    }

    pub fn commit(&self, group: &str, topic: &str, offset: i64, metadata: &str) {
        let consumer: BaseConsumer = self.client(&[("group.id", group)]).create().unwrap();
        let offsets = self.all(topic, Offset::Offset(offset));
        offsets.elements().iter_mut().for_each(|element| element.set_metadata(metadata));
        wait_until("the group is empty", || consumer.commit(&offsets, CommitMode::Sync).is_ok());
    }

    /// The metadata of the first partition's commit.
    pub fn commit_note(&self, group: &str, topic: &str) -> Value {
        serde_json::from_str(self.commits(group, topic).elements()[0].metadata()).unwrap_or_default()
    }

    pub fn all(&self, topic: &str, offset: Offset) -> TopicPartitionList {
        let mut list = TopicPartitionList::new();
        for partition in 0..wait_for(&format!("{topic} exists"), || {
            Some(self.partitions(topic)).filter(|count| *count > 0)
        }) {
            list.add_partition_offset(topic, partition, offset).unwrap();
        }
        list
    }

    /// Reads a topic from its start, as a `read_committed` consumer.
    pub fn tap(&self, topic: &str) -> Tap {
        let properties = [
            ("group.id", "tap"),
            ("enable.auto.commit", "false"),
            ("enable.partition.eof", "true"),
            ("fetch.wait.max.ms", "50"),
            ("fetch.queue.backoff.ms", "10"),
        ];
        let consumer: BaseConsumer = self.client(&properties).create().unwrap();
        consumer.assign(&self.all(topic, Offset::Beginning)).unwrap();
        Tap { consumer, records: Vec::new(), has_reached_end: false }
    }
}

fn client(brokers: &str, properties: &[(&str, &str)]) -> ClientConfig {
    let common = [("bootstrap.servers", brokers), ("reconnect.backoff.max.ms", "500")];
    common.iter().chain(properties).map(|(name, value)| (name.to_string(), value.to_string())).collect()
}

#[derive(Clone, Debug)]
pub struct Seen {
    pub partition: i32,
    pub offset: i64,
    pub key: Option<Vec<u8>>,
    pub value: Option<Vec<u8>>,
    pub headers: Vec<(String, Vec<u8>)>,
}

impl Seen {
    pub fn header(&self, name: &str) -> &str {
        self.headers
            .iter()
            .rfind(|(known, _)| known == name)
            .map_or("", |(_, value)| std::str::from_utf8(value).unwrap())
    }

    pub fn text(&self) -> &str {
        std::str::from_utf8(self.value.as_ref().unwrap()).unwrap()
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(self.text()).unwrap()
    }
}

pub struct Tap {
    consumer: BaseConsumer,
    pub records: Vec<Seen>,
    has_reached_end: bool,
}

impl Tap {
    /// All that has come so far.
    pub fn read(&mut self) -> &[Seen] {
        while let Some(polled) = self.consumer.poll(Duration::from_millis(20)) {
            self.has_reached_end |= matches!(polled, Err(rdkafka::error::KafkaError::PartitionEOF(_)));
            let Ok(message) = polled else { continue };
            let headers = message
                .headers()
                .iter()
                .flat_map(|all| all.iter())
                .map(|header| (header.key.into(), header.value.unwrap_or_default().into()))
                .collect();
            self.records.push(Seen {
                partition: message.partition(),
                offset: message.offset(),
                key: message.key().map(Vec::from),
                value: message.payload().map(Vec::from),
                headers,
            });
        }
        &self.records
    }

    /// For a topic of one partition.
    pub fn until_end(mut self) -> Vec<Seen> {
        wait_until("the topic's end", || {
            self.read();
            self.has_reached_end
        });
        self.records
    }

    #[track_caller]
    pub fn until(&mut self, what: &str, holds: impl Fn(&[Seen]) -> bool) -> &[Seen] {
        wait_until(what, || holds(self.read()));
        &self.records
    }

    #[track_caller]
    pub fn until_count(&mut self, count: usize) -> &[Seen] {
        self.until(&format!("the topic has {count} records"), |records| records.len() >= count)
    }
}
