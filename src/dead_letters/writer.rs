//! Writes dead letters to their topic.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{FutureRecord, Producer as _};

use crate::kafka::{self, Cluster, NewTopic, OwnedRecord, Producer};
use crate::record::Refusal;
use crate::telemetry::lock;
use crate::telemetry::problems::Component;
use crate::wire::dead_letter::*;

const RETRY_PAUSE: Duration = Duration::from_secs(1);

pub struct Letter {
    pub record: OwnedRecord,
    pub refusal: Refusal,
    /// Headers beside those that every dead letter has.
    pub more_headers: Vec<(&'static str, String)>,
}

impl Letter {
    /// With an epoch, the partition's next owner skips the record.
    pub fn new(record: OwnedRecord, refusal: Refusal, (epoch, offset): (Option<Arc<str>>, i64)) -> Self {
        let position = epoch.map(|epoch| (POSITION, format!("{epoch}:{offset}")));
        Self { record, refusal, more_headers: Vec::from_iter(position) }
    }
}

pub struct Writer {
    cluster: Cluster,
    route: String,
    topic: String,
    component: Component,
    /// Made for the first letter, and again after a failure: one that was ever refused may fail for good.
    producer: Mutex<Option<Producer>>,
}

impl Writer {
    pub fn new(cluster: Cluster, route: &str, topic: String, component: Component) -> Self {
        Self { cluster, route: route.into(), topic, component, producer: Mutex::default() }
    }

    /// Tries each letter once, and says which of them Kafka has. A failure is reported, and followed by a pause.
    pub async fn write(&self, letters: Vec<&Letter>) -> Vec<bool> {
        let (written, outcome) = self.try_each(&letters).await;
        let outcome =
            outcome.with_context(|| format!("cannot write to {}, so the partition waits", self.topic));
        if kafka::track(&self.component, "dead_letter_write", outcome).is_none() {
            tokio::time::sleep(RETRY_PAUSE.mul_f64(0.5 + fastrand::f64())).await;
        }
        written
    }

    /// The same, but the failure is the caller's to report.
    pub async fn try_each(&self, letters: &[&Letter]) -> (Vec<bool>, Result<()>) {
        let mut written = vec![false; letters.len()];
        let outcome = self.try_all(letters, &mut written).await;
        if outcome.is_err() {
            let failed = lock(&self.producer).take();
            // Dropping a producer waits for its thread.
            tokio::task::spawn_blocking(move || drop(failed));
        }
        (written, outcome)
    }

    async fn try_all(&self, letters: &[&Letter], written: &mut [bool]) -> Result<()> {
        // A broker that creates topics on first use would give this one too small a size limit.
        let (cluster, topic) = (self.cluster.clone(), self.topic.clone());
        let ensured = kafka::blocking(move || cluster.ensure(NewTopic::output(&topic))).await;
        let producer = match &mut *lock(&self.producer) {
            Some(producer) => producer.clone(),
            none => none.insert(kafka::producer(&self.cluster.settings)?).clone(),
        };
        let results =
            futures::future::join_all(letters.iter().map(|letter| self.send(&producer, letter))).await;
        written.iter_mut().zip(&results).for_each(|(is_written, result)| *is_written = result.is_ok());
        let outcome = results.into_iter().collect::<Result<()>>();
        outcome.map_err(|error| ensured.err().or(kafka::fatal_error(producer.client())).unwrap_or(error))
    }

    async fn send(
        &self,
        producer: &Producer,
        Letter { record, refusal, more_headers }: &Letter,
    ) -> Result<()> {
        let added = [
            (VERSION, "1"),
            (CAUSE, refusal.cause.label()),
            (TIMESTAMP, &record.timestamp.to_string()),
            (TOPIC, &record.partition.topic),
            (PARTITION, &record.partition.index.to_string()),
            (OFFSET, &record.offset.to_string()),
            (ROUTE, &self.route),
            (STAGE, refusal.cause.stage()),
            (MESSAGE, &refusal.message),
        ];
        let own = record.headers.iter().map(|(name, value)| (name.as_str(), value.as_deref()));
        let added = added.into_iter().chain(more_headers.iter().map(|(name, value)| (*name, value.as_str())));
        let all = own.chain(added.map(|(name, value)| (name, Some(value.as_bytes()))));
        let headers =
            all.fold(OwnedHeaders::new(), |headers, (key, value)| headers.insert(Header { key, value }));
        let message = FutureRecord {
            key: record.key.as_deref(),
            payload: record.value.as_deref(),
            ..FutureRecord::to(&self.topic).headers(headers)
        };
        producer.send(message, kafka::TIMEOUT).await.map(drop).map_err(|(error, _)| anyhow!(error))
    }
}
