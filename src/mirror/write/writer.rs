//! Writes a shard's submissions, several to a transaction, until one fails.

use anyhow::{Result, anyhow};
use futures::future::join_all;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::OwnedHeaders;
use rdkafka::producer::{FutureRecord, Producer as _};
use tokio::sync::{mpsc, oneshot};

use super::transactor::{Transactor, record_in};
use crate::kafka::{blocking, fatal_error, needs_mending};
use crate::mirror::core::WriteError;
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

type WriteRequest = (Submission, oneshot::Sender<Result<(), WriteError>>);

#[derive(Clone)]
pub struct ShardWriter(mpsc::Sender<WriteRequest>);

impl ShardWriter {
    pub fn start(shard: Transactor) -> Self {
        let (sender, requests) = mpsc::channel(MAX_SUBMISSIONS);
        tokio::spawn(async move {
            let mut waiting = Vec::new();
            if let Err(error) = write(&shard, requests, &mut waiting).await {
                let what = format!(
                    "a transaction of {} failed; starting again from its checkpoints",
                    shard.checkpoints
                );
                let error = fatal_error(shard.producer.client()).unwrap_or(error);
                shard.context.failures.add(
                    shard.checkpoints.index,
                    &error.context(what),
                    has_events(&waiting),
                );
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

fn has_events(requests: &[WriteRequest]) -> bool {
    requests.iter().any(|(submission, _)| !submission.events.is_empty())
}

/// On failure, `waiting` has the requests of the transaction that failed.
async fn write(
    shard: &Transactor,
    mut requests: mpsc::Receiver<WriteRequest>,
    waiting: &mut Vec<WriteRequest>,
) -> Result<()> {
    let Transactor { producer, checkpoints, .. } = shard;
    while !waiting.is_empty() || requests.recv_many(waiting, MAX_SUBMISSIONS).await > 0 {
        producer.begin_transaction()?;
        let results = join_all(waiting.iter().map(|(submission, _)| send(shard, submission))).await;
        let own = shard.clone();
        if results.iter().all(|errors| errors.is_empty()) {
            blocking(move || own.commit()).await?;
            shard.context.failures.note_commit(checkpoints.index, has_events(waiting));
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
        for (request, refusal) in std::mem::take(waiting).into_iter().zip(refusals) {
            let Some(error) = refusal else {
                waiting.push(request);
                continue;
            };
            let (submission, done) = request;
            let largest_event = submission.events.iter().map(|event| event.value.len()).max().unwrap_or(0);
            let _ = done.send(Err(WriteError::Refused { largest_event, why: error.to_string() }));
        }
    }
    Ok(())
}

fn is_refusal(error: &KafkaError) -> bool {
    use RDKafkaErrorCode::{InvalidRecord, MessageBatchTooLarge, MessageSizeTooLarge};
    matches!(error.rdkafka_error_code(), Some(MessageSizeTooLarge | MessageBatchTooLarge | InvalidRecord))
}

async fn send(shard: &Transactor, submission: &Submission) -> Vec<KafkaError> {
    let events = submission.events.iter().map(|event| {
        let record = FutureRecord::to(&event.topic).key(event.key.as_bytes()).payload(event.value.as_slice());
        record.headers(event.headers.clone())
    });
    let checkpoints = submission
        .checkpoints
        .iter()
        .map(|(key, value)| record_in(&shard.checkpoints, key.as_bytes(), value.as_deref()));
    // Their one timestamp is how `leftover` tells which events go with a checkpoint.
    let timestamp = now_millis();
    shard.send(events.chain(checkpoints).map(|record| record.timestamp(timestamp)).collect()).await
}
