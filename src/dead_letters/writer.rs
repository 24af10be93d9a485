//! Writes dead letters to their topic, and shows each in the log, the metrics and the page.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{FutureRecord, Producer as _};

use super::originals::restore_originals;
use crate::config::Inputs;
use crate::kafka::{self, Cluster, NewTopic, OwnedRecord, Producer};
use crate::record::{DlqCause, Refusal};
use crate::telemetry::board::{DeadLetterView, LIST_LENGTH};
use crate::telemetry::metrics::METRICS;
use crate::telemetry::{lock, now_millis, printable};

use crate::wire::dead_letter::*;

/// One of each cause in this time tells the story without flooding the log.
const LOG_PAUSE: Duration = Duration::from_secs(1);
const SHOWN_KEY_LENGTH: usize = 200;

#[derive(Clone)]
pub struct Letter {
    pub record: OwnedRecord,
    pub original: Original,
    pub refusal: Refusal,
    /// An epoch and an offset. With them, the partition's next owner skips the record.
    pub position: Option<(Arc<str>, i64)>,
    pub failed_batch: Option<Vec<u8>>,
    /// For a split record, of which only this workflow's events are given up.
    pub workflow_id: Option<String>,
}

/// Lanes and workflows keep only items, so their letters hold stand-ins until the records are fetched again.
#[derive(Clone, Copy, PartialEq)]
pub enum Original {
    InHand,
    AtOffset,
    /// The topic may have been recreated since.
    AtOffsetAndTime,
    /// The offset is that of an earlier dead letter, which is being replayed.
    InDeadLetter,
}

impl Letter {
    pub fn new(record: OwnedRecord, refusal: Refusal, position: Option<(Arc<str>, i64)>) -> Self {
        Self { record, original: Original::InHand, refusal, position, failed_batch: None, workflow_id: None }
    }
}

/// One that is not text has its bytes escaped.
fn shown_key(key: &[u8]) -> String {
    let (text, length) = match std::str::from_utf8(key) {
        Ok(text) => {
            (printable(&String::from_iter(text.chars().take(SHOWN_KEY_LENGTH))), text.chars().count())
        }
        Err(_) => (key[..key.len().min(SHOWN_KEY_LENGTH)].escape_ascii().to_string(), key.len()),
    };
    if length > SHOWN_KEY_LENGTH { text + "…" } else { text }
}

#[derive(Default)]
struct WriteLog {
    count: u64,
    recent: VecDeque<DeadLetterView>,
    logged: Vec<(DlqCause, Instant)>,
}

pub struct Writer {
    cluster: Cluster,
    route: String,
    topic: String,
    /// The route's consumer group and topics, for its records.
    source: (String, Inputs),
    /// Made for the first letter, and again after a failure: one that was ever refused may fail for good.
    producer: Mutex<Option<Producer>>,
    shown: Mutex<WriteLog>,
}

impl Writer {
    pub fn new(cluster: Cluster, route: &str, topic: String, source: (String, Inputs)) -> Self {
        Self {
            cluster,
            route: route.into(),
            topic,
            source,
            producer: Mutex::default(),
            shown: Mutex::default(),
        }
    }

    /// Tries each letter once, and says which of them Kafka has. Either all have stand-ins, or none has.
    pub async fn write(&self, mut letters: Vec<Arc<Letter>>) -> (Vec<bool>, Result<()>) {
        let mut written = vec![false; letters.len()];
        if letters.iter().any(|letter| letter.original != Original::InHand) {
            let (cluster, (group, inputs)) = (self.cluster.clone(), self.source.clone());
            let restore =
                move || restore_originals(&cluster, &group, &inputs, &mut letters).map(|()| letters);
            letters = match kafka::blocking(restore).await {
                Ok(restored) => restored,
                Err(error) => {
                    return (written, Err(error.context("cannot read the records of dead letters again")));
                }
            };
        }
        let outcome = self.try_all(&letters, &mut written).await;
        if outcome.is_err() {
            let failed = lock(&self.producer).take();
            // Dropping a producer waits for its thread.
            tokio::task::spawn_blocking(move || drop(failed));
        }
        (written, outcome.with_context(|| format!("cannot write to {}", self.topic)))
    }

    /// How many it has written, and the newest of them.
    pub fn written(&self) -> (u64, VecDeque<DeadLetterView>) {
        let shown = lock(&self.shown);
        (shown.count, shown.recent.clone())
    }

    fn show(&self, Letter { record, refusal, failed_batch, .. }: &Letter) {
        let (route, cause, mut shown) = (self.route.as_str(), refusal.cause.label(), lock(&self.shown));
        let (key, timestamp) = (record.key.as_deref().map(shown_key), record.timestamp);
        let record = format!("{}@{}", record.partition, record.offset);
        METRICS.dead_letters.with([route, cause]).inc();
        shown.logged.retain(|(_, at)| at.elapsed() < LOG_PAUSE);
        // The worker logs a whole batch.
        if failed_batch.is_none() && shown.logged.iter().all(|(known, _)| *known != refusal.cause) {
            shown.logged.push((refusal.cause, Instant::now()));
            tracing::warn!(route, record, cause, "dead letter: {}", printable(&refusal.message));
        }
        shown.count += 1;
        shown.recent.truncate(LIST_LENGTH - 1);
        shown.recent.push_front(DeadLetterView {
            record,
            key,
            timestamp,
            written_at: now_millis(),
            cause,
            message: refusal.message.clone(),
        });
    }

    async fn try_all(&self, letters: &[Arc<Letter>], written: &mut [bool]) -> Result<()> {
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

    async fn send(&self, producer: &Producer, letter: &Letter) -> Result<()> {
        let Letter { record, refusal, position, failed_batch, .. } = letter;
        let position = position.as_ref().map(|(epoch, offset)| format!("{epoch}:{offset}"));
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
        // It counts as the record's own, so that a replay sees it.
        let own = own.chain(failed_batch.as_deref().map(|batch| (BATCH, Some(batch))));
        let own = own.chain(letter.workflow_id.as_ref().map(|id| (WORKFLOW, Some(id.as_bytes()))));
        let added = added.into_iter().chain(position.as_deref().map(|position| (POSITION, position)));
        let all = own.chain(added.map(|(name, value)| (name, Some(value.as_bytes()))));
        let headers =
            all.fold(OwnedHeaders::new(), |headers, (key, value)| headers.insert(Header { key, value }));
        let message = FutureRecord {
            key: record.key.as_deref(),
            payload: record.value.as_deref(),
            ..FutureRecord::to(&self.topic).headers(headers)
        };
        producer.send(message, kafka::TIMEOUT).await.map_err(|(error, _)| anyhow!(error))?;
        self.show(letter);
        Ok(())
    }
}
