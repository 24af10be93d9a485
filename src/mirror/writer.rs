//! Writes a shard's submissions, several to a transaction, until one fails.

use anyhow::{Result, anyhow};
use futures::future::join_all;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::OwnedHeaders;
use rdkafka::producer::{FutureRecord, Producer as _};
use tokio::sync::{mpsc, oneshot};

use super::transactor::Transactor;
use crate::kafka::{Partition, Producer, blocking, fatal_error, needs_mending};
use crate::telemetry::now_millis;

/// Submissions that share a transaction.
const MAX_SUBMISSIONS: usize = 64;

pub struct Output {
    pub topic: String,
    pub key: String,
    pub value: Vec<u8>,
    pub headers: OwnedHeaders,
}

/// Records that are committed together or not at all.
#[derive(Default)]
pub struct Submission {
    pub events: Vec<Output>,
    /// Keys and values for the checkpoint topic. No value deletes a key.
    pub checkpoints: Vec<(String, Option<Vec<u8>>)>,
}

pub enum WriteError {
    /// Kafka refused one of this submission's records. Nothing of it was written.
    Refused(String),
    /// The shard's state is unknown. It must be opened again.
    Broken,
}

type Request = (Submission, oneshot::Sender<Result<(), WriteError>>);

#[derive(Clone)]
pub struct Writer(mpsc::Sender<Request>);

impl Writer {
    pub fn start(shard: Transactor) -> Self {
        let (sender, requests) = mpsc::channel(MAX_SUBMISSIONS);
        tokio::spawn(async move {
            if let Err(error) = write(&shard, requests).await {
                let what = format!(
                    "a transaction of {} failed; starting again from its checkpoints",
                    shard.checkpoints
                );
                let error = fatal_error(shard.producer.client()).unwrap_or(error);
                shard.plan.failures.add(shard.checkpoints.index, &error.context(what));
            }
            // Dropping a producer waits for its thread.
            tokio::task::spawn_blocking(move || drop(shard));
        });
        Self(sender)
    }

    pub async fn commit(&self, submission: Submission) -> Result<(), WriteError> {
        let (done, outcome) = oneshot::channel();
        self.0.send((submission, done)).await.map_err(|_| WriteError::Broken)?;
        outcome.await.unwrap_or(Err(WriteError::Broken))
    }

    pub fn is_broken(&self) -> bool {
        self.0.is_closed()
    }
}

async fn write(shard: &Transactor, mut requests: mpsc::Receiver<Request>) -> Result<()> {
    let Transactor { producer, checkpoints, .. } = shard;
    let mut waiting = Vec::new();
    while !waiting.is_empty() || requests.recv_many(&mut waiting, MAX_SUBMISSIONS).await > 0 {
        producer.begin_transaction()?;
        let results =
            join_all(waiting.iter().map(|(submission, _)| send(producer, checkpoints, submission))).await;
        let own = shard.clone();
        if results.iter().all(|errors| errors.is_empty()) {
            blocking(move || own.commit()).await?;
            if waiting.iter().any(|(submission, _)| !submission.events.is_empty()) {
                shard.plan.failures.end(checkpoints.index);
            }
            waiting.drain(..).for_each(|(_, done)| drop(done.send(Ok(()))));
            continue;
        }
        let refusals: Vec<_> =
            results.iter().map(|errors| errors.iter().find(|error| is_refusal(error))).collect();
        if refusals.iter().all(Option::is_none) {
            // One refused record fails the others of its transaction, whose errors say less.
            let errors = results.into_iter().flatten().map(anyhow::Error::from);
            return Err(errors.max_by_key(needs_mending).unwrap_or(anyhow!("a write failed")));
        }
        // One workflow's event must not hold up the others, which go again without it.
        blocking(move || own.abort()).await?;
        for (request, refusal) in std::mem::take(&mut waiting).into_iter().zip(refusals) {
            match refusal {
                Some(error) => drop(request.1.send(Err(WriteError::Refused(error.to_string())))),
                None => waiting.push(request),
            }
        }
    }
    Ok(())
}

fn is_refusal(error: &KafkaError) -> bool {
    use RDKafkaErrorCode::{InvalidRecord, MessageBatchTooLarge, MessageSizeTooLarge};
    matches!(error.rdkafka_error_code(), Some(MessageSizeTooLarge | MessageBatchTooLarge | InvalidRecord))
}

async fn send(producer: &Producer, partition: &Partition, submission: &Submission) -> Vec<KafkaError> {
    let events = submission.events.iter().map(|event| {
        FutureRecord::to(&event.topic).key(&event.key).payload(&event.value).headers(event.headers.clone())
    });
    let checkpoints = submission.checkpoints.iter().map(|(key, value)| FutureRecord {
        payload: value.as_ref(),
        ..FutureRecord::to(&partition.topic).partition(partition.index).key(key)
    });
    let (mut deliveries, mut errors) = (Vec::new(), Vec::new());
    // Their one timestamp is how `leftover` tells which events go with a checkpoint.
    let timestamp = now_millis();
    // Records are queued one by one, so that a full queue cannot change their order.
    for mut record in events.chain(checkpoints).map(|record| record.timestamp(timestamp)) {
        loop {
            match producer.send_result(record) {
                Ok(delivery) => break deliveries.push(delivery),
                Err((KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull), again)) => record = again,
                Err((error, _)) => break errors.push(error),
            }
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
    }
    for delivery in deliveries {
        errors.extend(
            delivery.await.map_or(Some(KafkaError::Canceled), |report| report.err().map(|(error, _)| error)),
        );
    }
    errors
}
