//! Writes a shard's submissions, several to a transaction, until one fails.

use std::time::Duration;

use anyhow::{Result, anyhow};
use futures::future::join_all;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{FutureRecord, Producer as _};
use tokio::sync::{mpsc, oneshot};

use super::transactor::Transactor;
use crate::kafka::{Partition, Producer, blocking, fatal_error, needs_mending};
use crate::mirror::core::{ChainWrite, Copied, WriteError};
use crate::telemetry::now_millis;
use crate::wire::checkpoint::{self, Checkpoint};
use crate::wire::to_json;

/// Submissions that share a transaction.
const MAX_SUBMISSIONS: usize = 64;

pub type ShardRecord<'a> = FutureRecord<'a, [u8], [u8]>;

/// Records that are committed together or not at all.
#[derive(Default)]
struct Submission {
    chains: Vec<ChainWrite>,
    checkpoints: Vec<(String, Option<Vec<u8>>)>,
}

impl Submission {
    fn events(&self) -> impl Iterator<Item = &Copied> {
        self.chains.iter().flat_map(|chain| &chain.events)
    }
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
                let Transactor { context, producer, checkpoints } = &shard;
                let what =
                    format!("a transaction of {checkpoints} failed; starting again from its checkpoints");
                let error = fatal_error(producer.client()).unwrap_or(error).context(what);
                context.failures.add(checkpoints.index, &error, has_events(&waiting));
            }
            // Dropping a producer waits for its thread.
            tokio::task::spawn_blocking(move || drop(shard));
        });
        Self(sender)
    }

    pub async fn commit_chains(&self, chains: Vec<ChainWrite>) -> Result<(), WriteError> {
        let keyed = |it: &ChainWrite| (it.checkpoint.first_run_id.clone(), Some(to_json(&it.checkpoint)));
        self.submit(Submission { checkpoints: chains.iter().map(keyed).collect(), chains }).await
    }

    /// Takes keys and values for the checkpoint topic. No value deletes a key.
    pub async fn commit_keys(&self, checkpoints: Vec<(String, Option<Vec<u8>>)>) -> Result<(), WriteError> {
        self.submit(Submission { checkpoints, ..Submission::default() }).await
    }

    async fn submit(&self, submission: Submission) -> Result<(), WriteError> {
        let (done, outcome) = oneshot::channel();
        self.0.send((submission, done)).await.map_err(|_| WriteError::Broken)?;
        outcome.await.unwrap_or(Err(WriteError::Broken))
    }

    pub fn is_broken(&self) -> bool {
        self.0.is_closed()
    }
}

fn has_events(requests: &[WriteRequest]) -> bool {
    requests.iter().any(|(submission, _)| submission.events().next().is_some())
}

/// On failure, `waiting` has the requests of the transaction that failed.
async fn write(
    shard: &Transactor,
    mut requests: mpsc::Receiver<WriteRequest>,
    waiting: &mut Vec<WriteRequest>,
) -> Result<()> {
    let Transactor { producer, checkpoints, .. } = shard;
    // Kafka refuses a whole batch, so one that was refused beside others is tried alone.
    let mut suspects = Vec::new();
    // A refusal leaves a hole in librdkafka's sequence numbers, which fails the partition's next write. Only the
    // abort after that failure starts them again.
    let mut has_sequence_hole = false;
    loop {
        if waiting.is_empty() {
            waiting.extend(suspects.pop());
        }
        if waiting.is_empty() && requests.recv_many(waiting, MAX_SUBMISSIONS).await == 0 {
            return Ok(());
        }
        producer.begin_transaction()?;
        let results = join_all(waiting.iter().map(|(submission, _)| fill(shard, submission))).await;
        let own = shard.clone();
        if results.iter().all(|errors| errors.is_empty()) {
            blocking(move || own.commit()).await?;
            shard.context.failures.note_commit(checkpoints.index, has_events(waiting));
            waiting.drain(..).for_each(|(_, done)| drop(done.send(Ok(()))));
            continue;
        }
        let refusals: Vec<_> =
            results.iter().map(|errors| errors.iter().find(|error| is_refusal(error))).collect();
        let has_refusal = refusals.iter().any(Option::is_some);
        if !has_refusal && !has_sequence_hole {
            // One refused record fails the others of its transaction, whose errors say less.
            let errors = results.into_iter().flatten().map(anyhow::Error::from);
            return Err(errors.max_by_key(needs_mending).unwrap_or(anyhow!("a write failed")));
        }
        has_sequence_hole = has_refusal;
        // One workflow's event must not hold up the others, which go again without it.
        blocking(move || own.abort()).await?;
        let was_alone = waiting.len() == 1;
        for (request, refusal) in std::mem::take(waiting).into_iter().zip(refusals) {
            let Some(error) = refusal.filter(|_| was_alone) else {
                if refusal.is_some() { &mut suspects } else { &mut *waiting }.push(request);
                continue;
            };
            let (submission, done) = request;
            let largest_event = submission.events().map(|event| event.value.len()).max().unwrap_or(0);
            let _ = done.send(Err(WriteError::Refused { largest_event, why: error.to_string() }));
        }
    }
}

fn is_refusal(error: &KafkaError) -> bool {
    use RDKafkaErrorCode::{InvalidRecord, MessageBatchTooLarge, MessageSizeTooLarge};
    matches!(error.rdkafka_error_code(), Some(MessageSizeTooLarge | MessageBatchTooLarge | InvalidRecord))
}

async fn fill(shard: &Transactor, submission: &Submission) -> Vec<KafkaError> {
    let (settings, mut records) = (shard.context.settings(), Vec::new());
    for ChainWrite { checkpoint: chain, events } in &submission.chains {
        for event in events {
            let topic = settings.topics.get(&event.stream_topic).unwrap_or(&settings.topic);
            let record = FutureRecord::to(topic).key(chain.workflow_id.as_bytes());
            records.push(record.payload(event.value.as_slice()).headers(headers(chain, event)));
        }
    }
    for (key, value) in &submission.checkpoints {
        records.push(record_in(&shard.checkpoints, key.as_bytes(), value.as_deref()));
    }
    // Their one timestamp is how `leftover` tells which events go with a checkpoint.
    let timestamp = now_millis();
    records.iter_mut().for_each(|record| record.timestamp = Some(timestamp));
    send(&shard.producer, records).await
}

fn headers(chain: &Checkpoint, event: &Copied) -> OwnedHeaders {
    let offset = event.offset.to_string();
    let always = [
        (checkpoint::WORKFLOW_ID, chain.workflow_id.as_bytes()),
        (checkpoint::FIRST_RUN_ID, chain.first_run_id.as_bytes()),
        (checkpoint::STREAM_TOPIC, event.stream_topic.as_bytes()),
        (checkpoint::OFFSET, offset.as_bytes()),
        (checkpoint::ENCODING, &event.encoding),
    ];
    let message_type = event.message_type.as_deref().map(|name| (checkpoint::MESSAGE_TYPE, name));
    // They come first, since a reader takes the last header of a name.
    let of_source = event.source_headers.iter().map(|(name, value)| (name.as_str(), value.as_slice()));
    let all =
        of_source.chain(always).chain(message_type).map(|(key, value)| Header { key, value: Some(value) });
    all.fold(OwnedHeaders::new(), OwnedHeaders::insert)
}

pub fn record_in<'a>(partition: &'a Partition, key: &'a [u8], value: Option<&'a [u8]>) -> ShardRecord<'a> {
    FutureRecord { payload: value, ..FutureRecord::to(&partition.topic).partition(partition.index).key(key) }
}

/// Waits for each record's outcome, and returns the failures.
pub async fn send(producer: &Producer, records: Vec<ShardRecord<'_>>) -> Vec<KafkaError> {
    let (mut deliveries, mut errors) = (Vec::new(), Vec::new());
    // Records are queued one by one, so that a full queue cannot change their order.
    for mut record in records {
        loop {
            match producer.send_result(record) {
                Ok(delivery) => break deliveries.push(delivery),
                Err((KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull), again)) => record = again,
                Err((error, _)) => break errors.push(error),
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
    for delivery in deliveries {
        let report = delivery.await;
        errors.extend(report.map_or(Some(KafkaError::Canceled), |it| it.err().map(|(error, _)| error)));
    }
    errors
}
