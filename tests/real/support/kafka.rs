//! An Apache Kafka broker in KRaft mode, and the tests' own clients.

use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use rdkafka::admin::{
    AdminClient, AdminOptions, AlterConfig, ConfigSource, NewTopic, ResourceSpecifier, TopicReplication,
};
use rdkafka::client::DefaultClientContext;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::message::{Header, Headers, OwnedHeaders};
use rdkafka::producer::{FutureProducer, FutureRecord};
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};

use super::engine::{KAFKA, Place, Server};
use super::{Value, block_on, certificates, free_port, tool, uses_docker, wait_for, wait_until};

const TIMEOUT: Duration = Duration::from_secs(5);

pub struct Kafka {
    pub brokers: String,
    /// SCRAM-SHA-512, PLAIN and OAUTHBEARER over TLS. The user is `weir`, and the password `correct-horse`.
    pub sasl_brokers: String,
    pub mutual_tls_brokers: String,
    pub admin: AdminClient<DefaultClientContext>,
    producer: FutureProducer,
    server: Mutex<Option<Server>>,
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

fn properties(place: &Place, [plain, sasl, tls, controller]: [u16; 4]) -> String {
    let Place { folder, host, .. } = place;
    let login = "org.apache.kafka.common.security";
    format!(
        "process.roles=broker,controller
node.id=1
controller.quorum.voters=1@127.0.0.1:{controller}
controller.listener.names=CONTROLLER
listeners=PLAINTEXT://{host}:{plain},SASL_SSL://{host}:{sasl},SSL://{host}:{tls},CONTROLLER://127.0.0.1:{controller}
advertised.listeners=PLAINTEXT://127.0.0.1:{plain},SASL_SSL://127.0.0.1:{sasl},SSL://127.0.0.1:{tls}
listener.security.protocol.map=PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,SSL:SSL,CONTROLLER:PLAINTEXT
log.dirs={folder}/data
auto.create.topics.enable=false
offsets.topic.replication.factor=1
offsets.topic.num.partitions=1
transaction.state.log.replication.factor=1
transaction.state.log.min.isr=1
transaction.state.log.num.partitions=1
group.initial.rebalance.delay.ms=0
message.max.bytes=8388608
log.cleaner.backoff.ms=500
log.cleaner.dedupe.buffer.size=8388608
ssl.keystore.type=PEM
ssl.keystore.location={folder}/keystore.pem
ssl.truststore.type=PEM
ssl.truststore.location={folder}/ca.pem
listener.name.ssl.ssl.client.auth=required
sasl.enabled.mechanisms=SCRAM-SHA-512,PLAIN,OAUTHBEARER
listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config={login}.scram.ScramLoginModule required;
listener.name.sasl_ssl.plain.sasl.jaas.config={login}.plain.PlainLoginModule required user_weir=\"correct-horse\";
listener.name.sasl_ssl.oauthbearer.sasl.jaas.config={login}.oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub=\"broker\";
"
    )
}

impl Kafka {
    pub fn shared() -> Arc<Self> {
        static SHARED: LazyLock<Arc<Kafka>> = LazyLock::new(|| {
            let kafka = Kafka::own();
            kafka.server.lock().unwrap().take().unwrap().share();
            kafka
        });
        SHARED.clone()
    }

    /// One that a test may kill.
    pub fn own() -> Arc<Self> {
        let (place, ports) = (Place::new(), [(); 4].map(|()| free_port()));
        let read = |name| std::fs::read(certificates(name)).unwrap();
        let files = vec![
            ("server.properties", properties(&place, ports).into()),
            ("keystore.pem", [read("server.key"), read("server.pem")].concat()),
            ("ca.pem", read("ca.pem")),
        ];
        let script = r#"java="java -Xmx1g -XX:TieredStopAtLevel=1 -XX:+UseSerialGC -Dorg.slf4j.simpleLogger.defaultLogLevel=warn"
            $java -cp "$0/*" kafka.tools.StorageTool format --ignore-formatted -t d2Vpci10ZXN0cy1rYWZrYQ -c "$1" \
                --add-scram 'SCRAM-SHA-512=[name=weir,password=correct-horse]' && exec $java -cp "$0/*" kafka.Kafka "$1""#;
        let jars = if uses_docker() { "/opt/kafka/libs".into() } else { tool("kafka").display().to_string() };
        let arguments = ["-c".into(), script.into(), jars, format!("{}/server.properties", place.folder)];
        let server = Server::start(&KAFKA, place, Some("/bin/sh"), &arguments, files, &ports[..3]);
        let [brokers, sasl_brokers, mutual_tls_brokers, _] = ports.map(|port| format!("127.0.0.1:{port}"));
        let admin = client(&brokers, &[]).create().unwrap();
        let producer = client(&brokers, &[("enable.idempotence", "true"), ("message.max.bytes", "8000000")])
            .create()
            .unwrap();
        let kafka =
            Self { brokers, sasl_brokers, mutual_tls_brokers, admin, producer, server: Some(server).into() };
        kafka.wait_until_up();
        kafka.into()
    }

    fn wait_until_up(&self) {
        wait_until("Kafka answers", || self.admin.inner().fetch_metadata(None, TIMEOUT).is_ok());
    }

    pub fn restart(&self) {
        let mut server = self.server.lock().unwrap();
        server.as_mut().unwrap().kill();
        server.as_mut().unwrap().start_again();
        self.wait_until_up();
    }

    /// After a restart, the topic is as KAFKA-20734 leaves it. Each partition must be empty, or end with a marker.
    pub fn cut_last_markers(&self, topic: &str) {
        const MARKER_BYTES: usize = 78;
        self.server.lock().unwrap().as_ref().unwrap().run_script(&format!(
            "for log in data/{topic}-*/*.log; do
                [ ! -s $log ] || truncate -s $(($(wc -c <$log) - {MARKER_BYTES})) $log
            done"
        ));
    }

    pub fn client(&self, properties: &[(&str, &str)]) -> ClientConfig {
        client(&self.brokers, properties)
    }

    pub fn create_topic(&self, topic: &str, partitions: i32, settings: &[(&str, &str)]) {
        let new = settings
            .iter()
            .fold(NewTopic::new(topic, partitions, TopicReplication::Fixed(1)), |new, (key, value)| {
                new.set(key, value)
            });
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

    pub fn committed(&self, group: &str, topic: &str) -> Vec<i64> {
        let consumer: BaseConsumer = self.client(&[("group.id", group)]).create().unwrap();
        let offsets = wait_for("Kafka gives the offsets", || {
            consumer.committed_offsets(self.all(topic, Offset::Invalid), TIMEOUT).ok()
        });
        offsets.elements().iter().map(|element| element.offset().to_raw().unwrap().max(0)).collect()
    }

    /// As `kafka-consumer-groups --reset-offsets` does it.
    pub fn reset_offsets(&self, group: &str, topic: &str, offset: i64) {
        let consumer: BaseConsumer = self.client(&[("group.id", group)]).create().unwrap();
        wait_until("the group is empty", || {
            consumer
                .commit(&self.all(topic, Offset::Offset(offset)), rdkafka::consumer::CommitMode::Sync)
                .is_ok()
        });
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
