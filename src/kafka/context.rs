//! The callbacks that librdkafka makes.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use rdkafka::client::OAuthToken;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{Consumer as _, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::types::RDKafkaRespErr;
use rdkafka::{ClientContext, TopicPartitionList};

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
    pub(super) trouble: Trouble,
}

impl Context {
    pub(super) fn new(kafka: &config::Kafka) -> Self {
        Self {
            kafka: kafka.clone(),
            rebalances: Mutex::default(),
            closing: AtomicBool::new(false),
            trouble: Trouble::default(),
        }
    }

    pub fn next_rebalance(&self) -> Option<Rebalance> {
        lock(&self.rebalances).pop_front()
    }

    /// Call before dropping a subscribed consumer, which would otherwise wait for an answer for ever.
    pub fn begin_closing(&self) {
        self.closing.store(true, Ordering::Relaxed);
    }
}

impl ClientContext for Context {
    const ENABLE_REFRESH_OAUTH_TOKEN: bool = true;

    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        tracing::debug!(facility, "{message}");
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
        oauth::token(&self.kafka).map_err(|error| format!("{error:#}").into())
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
        let partitions = list
            .elements()
            .iter()
            .map(|element| Partition { topic: element.topic().into(), index: element.partition() })
            .collect();
        lock(&self.rebalances).push_back(if assigned {
            Rebalance::Assigned(partitions)
        } else {
            Rebalance::Revoked(partitions)
        });
    }
}
