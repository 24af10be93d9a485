//! The callbacks that librdkafka makes.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use base64::prelude::*;
use rdkafka::client::OAuthToken;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{Consumer as _, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::types::RDKafkaRespErr;
use rdkafka::{ClientContext, TopicPartitionList};

use super::extensions::OwnClient;
use super::{Consumer, Partition, oauth};
use crate::config;
use crate::telemetry::lock;

/// A change of assignment. The group waits until its owner calls `incremental_assign` or
/// `incremental_unassign`, so it can drain first, outside the callback.
pub enum Rebalance {
    Assigned(Vec<Partition>),
    Revoked(Vec<Partition>),
}

/// The latest failure to connect, as a cause and a message.
pub(super) type Trouble = Arc<Mutex<Option<(&'static str, String)>>>;

pub struct Context {
    kafka: config::Kafka,
    rebalances: Mutex<VecDeque<Rebalance>>,
    closing: AtomicBool,
    has_logged: AtomicBool,
    fetched_ids: Mutex<HashMap<String, String>>,
    api_versions: Mutex<BTreeMap<i16, i16>>,
    pub(super) trouble: Trouble,
    pub(super) client: Arc<OwnClient>,
}

impl Context {
    pub(super) fn new(kafka: &config::Kafka) -> Self {
        Self {
            kafka: kafka.clone(),
            rebalances: Mutex::default(),
            closing: AtomicBool::new(false),
            has_logged: AtomicBool::new(false),
            fetched_ids: Mutex::default(),
            api_versions: Mutex::default(),
            trouble: Trouble::default(),
            client: Arc::default(),
        }
    }

    pub fn next_rebalance(&self) -> Option<Rebalance> {
        lock(&self.rebalances).pop_front()
    }

    /// Whether a log line came since this was last asked. A poll that serves one returns nothing, though more may wait.
    pub(super) fn has_logged(&self) -> bool {
        self.has_logged.swap(false, Ordering::Relaxed)
    }

    /// The ID of the topic that a [`route_consumer`](super::route_consumer) now fetches under this name.
    pub fn fetched_id(&self, topic: &str) -> Option<String> {
        lock(&self.fetched_ids).get(topic).cloned()
    }

    /// What brokers have said that they speak, where the client has `debug: feature`.
    pub(super) fn api_versions(&self) -> BTreeMap<i16, i16> {
        lock(&self.api_versions).clone()
    }

    /// Call before dropping a subscribed consumer, which would otherwise wait for an answer for ever.
    pub fn begin_closing(&self) {
        self.closing.store(true, Ordering::Relaxed);
    }
}

/// librdkafka follows a recreated topic at the old one's offset. Only a debug line, logged before the records come, says so.
fn changed_id(message: &str) -> Option<(String, String)> {
    let (before, after) = message.split_once(" changed id from ")?;
    let encoded = after.rsplit(' ').next()?;
    let id = u128::from_be_bytes(BASE64_STANDARD_NO_PAD.decode(encoded).ok()?.try_into().ok()?);
    (id != 0).then_some((before.rsplit(' ').next()?.into(), format!("{id:032x}")))
}

/// The key and the highest version from a line such as `ApiKey Fetch (1) Versions 0..17`.
fn api_version(message: &str) -> Option<(i16, i16)> {
    let (before, range) = message.split_once(") Versions ")?;
    Some((before.rsplit_once('(')?.1.parse().ok()?, range.split_once("..")?.1.parse().ok()?))
}

impl ClientContext for Context {
    const ENABLE_REFRESH_OAUTH_TOKEN: bool = true;

    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        tracing::debug!(facility, "{message}");
        self.has_logged.store(true, Ordering::Relaxed);
        lock(&self.fetched_ids).extend(changed_id(message));
        lock(&self.api_versions).extend(api_version(message));
    }

    fn error(&self, error: KafkaError, reason: &str) {
        tracing::debug!("{error}: {reason}");
        let cause = match error.rdkafka_error_code() {
            Some(RDKafkaErrorCode::Authentication | RDKafkaErrorCode::SaslAuthenticationFailed) => "denied",
            Some(RDKafkaErrorCode::SSL) => "tls",
            Some(RDKafkaErrorCode::BrokerTransportFailure | RDKafkaErrorCode::Resolve) => "unreachable",
            _ => return,
        };
        let mut trouble = lock(&self.trouble);
        // A refused login is followed by a closed connection, which says less.
        if cause != "unreachable" || trouble.as_ref().is_none_or(|(known, _)| *known == cause) {
            *trouble = Some((cause, reason.to_owned()));
        }
    }

    fn generate_oauth_token(&self, _: Option<&str>) -> Result<OAuthToken, Box<dyn std::error::Error>> {
        let token = oauth::token(&self.kafka).map_err(|error| format!("{error:#}"))?;
        let extensions = self.kafka.sasl_extensions().unwrap_or_default();
        if extensions.is_empty() {
            return Ok(token);
        }
        // SAFETY: this is the client's callback.
        unsafe { self.client.set_token(token, &extensions) }?;
        // A token would replace that one. librdkafka ignores a failure with no text.
        Err("".into())
    }
}

impl ConsumerContext for Context {
    fn rebalance(&self, consumer: &Consumer, kind: RDKafkaRespErr, list: &mut TopicPartitionList) {
        let assigned = kind == RDKafkaRespErr::RD_KAFKA_RESP_ERR__ASSIGN_PARTITIONS;
        if self.closing.load(Ordering::Relaxed) {
            let _ = if assigned {
                consumer.incremental_assign(&TopicPartitionList::new())
            } else {
                consumer.incremental_unassign(list)
            };
            return;
        }
        let elements = list.elements();
        let partitions =
            elements.iter().map(|it| Partition { topic: it.topic().into(), index: it.partition() });
        let change = if assigned { Rebalance::Assigned } else { Rebalance::Revoked };
        lock(&self.rebalances).push_back(change(partitions.collect()));
    }
}
