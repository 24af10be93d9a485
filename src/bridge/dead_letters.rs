//! Writing dead letters, reading them back, and the limit on their share.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use rdkafka::Offset;
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{FutureRecord, Producer as _};

use crate::config::DeadLetterLimit;
use crate::kafka::{self, Cluster, NewTopic, OwnedRecord, Partition, Producer, Reader};
use crate::record::{Record, Refusal};
use crate::telemetry::lock;
use crate::telemetry::problems::Component;
use crate::wire::dead_letter::*;

const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// The record that a dead letter was made of. None where weir did not write it.
pub fn original<'a>(letter: &Record<'a>) -> Option<Record<'a>> {
    // weir's headers follow the record's own, and the version is the first of them.
    let own_headers = letter.headers.iter().rposition(|(name, _)| *name == VERSION)?;
    Some(Record {
        topic: letter.header_text(TOPIC)?,
        partition: letter.header_text(PARTITION)?.parse().ok()?,
        offset: letter.header_text(OFFSET)?.parse().ok()?,
        timestamp: letter.header_text(TIMESTAMP)?.parse().ok()?,
        headers: &letter.headers[..own_headers],
        ..*letter
    })
}

pub struct Letter {
    pub record: OwnedRecord,
    pub refusal: Refusal,
}

pub struct Writer {
    cluster: Cluster,
    route: String,
    pub topic: String,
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
        let mut written = vec![false; letters.len()];
        let outcome = self.try_all(&letters, &mut written).await;
        let outcome =
            outcome.with_context(|| format!("cannot write to {}, so the partition waits", self.topic));
        if kafka::track(&self.component, "dead_letter_write", outcome).is_none() {
            let failed = lock(&self.producer).take();
            // Dropping a producer waits for its thread.
            tokio::task::spawn_blocking(move || drop(failed));
            tokio::time::sleep(RETRY_PAUSE.mul_f64(0.5 + fastrand::f64())).await;
        }
        written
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

    async fn send(&self, producer: &Producer, Letter { record, refusal }: &Letter) -> Result<()> {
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

/// Reads one record again, since lanes keep only its item. None where the log has lost it. It blocks.
pub fn fetch(
    cluster: &Cluster,
    group: &str,
    partition: Partition,
    offset: i64,
) -> Result<Option<OwnedRecord>> {
    if cluster.bounds(std::slice::from_ref(&partition))?.iter().any(|bounds| offset < bounds.low) {
        return Ok(None);
    }
    let mut fetched = None;
    Reader::new(&cluster.settings, group)?.read(&[(partition, Offset::Offset(offset))], |record| {
        fetched = (record.offset == offset).then(|| OwnedRecord::new(record));
        ControlFlow::Break(())
    })?;
    Ok(fetched)
}

/// Counts the dead letters among the latest records. The window's size, not the records seen, is the
/// divisor, so a few bad records on a quiet topic never reach the limit.
pub struct Limit {
    window: u64,
    allowed: usize,
    seen: u64,
    /// The numbers, among all records seen, of the dead letters in the window.
    recent: VecDeque<u64>,
}

impl Limit {
    pub fn new(limit: &DeadLetterLimit) -> Self {
        Self {
            window: limit.window.into(),
            allowed: (limit.share * f64::from(limit.window)).ceil() as usize,
            seen: 0,
            recent: VecDeque::new(),
        }
    }

    #[inline]
    pub fn count_good(&mut self) {
        self.seen += 1;
    }

    /// Counts one more dead letter, if the limit has room for it.
    pub fn admit(&mut self) -> bool {
        while self.recent.front().is_some_and(|number| number + self.window <= self.seen) {
            self.recent.pop_front();
        }
        let has_room = self.recent.len() < self.allowed;
        if has_room {
            self.recent.push_back(self.seen);
            self.seen += 1;
        }
        has_room
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_stops_a_flood_and_lifts_as_good_records_pass() {
        let mut limit = Limit::new(&DeadLetterLimit { share: 0.5, window: 10 });
        assert_eq!((0..20).filter(|_| limit.admit()).count(), 5);
        (0..5).for_each(|_| limit.count_good());
        assert!(limit.admit());
    }

    #[test]
    fn a_share_of_one_is_no_limit() {
        let mut limit = Limit::new(&DeadLetterLimit { share: 1.0, window: 10 });
        assert!((0..100).all(|_| limit.admit()));
    }
}
