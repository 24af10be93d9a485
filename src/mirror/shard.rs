//! One partition of the checkpoint topic: its fenced producer, and the checkpoints that it holds.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use futures::future::join_all;
use rdkafka::Offset;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::OwnedHeaders;
use rdkafka::producer::{FutureRecord, Producer as _};
use tokio::sync::{mpsc, oneshot};

use super::Plan;
use crate::kafka::{self, Partition, Producer, Reader, TIMEOUT, blocking};
use crate::wire::checkpoint::{Checkpoint, HORIZON_KEY, Horizon, VERSION};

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

pub struct Loaded {
    pub checkpoints: Vec<Checkpoint>,
    pub horizon: i64,
    pub writer: Writer,
}

type Request = (Submission, oneshot::Sender<Result<(), WriteError>>);

#[derive(Clone)]
pub struct Writer(mpsc::Sender<Request>);

impl Writer {
    pub async fn commit(&self, submission: Submission) -> Result<(), WriteError> {
        let (done, outcome) = oneshot::channel();
        self.0.send((submission, done)).await.map_err(|_| WriteError::Broken)?;
        outcome.await.unwrap_or(Err(WriteError::Broken))
    }

    pub fn is_broken(&self) -> bool {
        self.0.is_closed()
    }
}

/// Fences the partition's last owner, then reads what it committed.
pub async fn open(plan: Arc<Plan>, index: i32, partitions: usize) -> Result<Loaded> {
    let own = plan.clone();
    let (producer, values) = blocking(move || {
        let producer = kafka::transactional_producer(
            &own.cluster.settings,
            &format!("{}-{index}", own.checkpoint_topic),
        )?;
        producer.init_transactions(TIMEOUT).context("cannot begin transactions")?;
        let (partition, mut values) =
            (Partition { topic: own.checkpoint_topic.clone(), index }, HashMap::new());
        Reader::new(&own.cluster.settings, &own.group())?.read(
            &[(partition, Offset::Beginning)],
            |record| {
                let key = record.key.unwrap_or_default().to_vec();
                match record.value {
                    Some(value) => values.insert(key, value.to_vec()),
                    None => values.remove(&key),
                };
                ControlFlow::Continue(())
            },
        )?;
        Ok((producer, values))
    })
    .await?;
    let (mut checkpoints, mut horizon) = (Vec::new(), 0);
    // To guess past a checkpoint that cannot be read would copy its events again.
    let unreadable =
        || format!("{}[{index}] has a record that this weir did not write", plan.checkpoint_topic);
    for (key, value) in values {
        if key == HORIZON_KEY.as_bytes() {
            let stored = serde_json::from_slice::<Horizon>(&value)
                .ok()
                .filter(|stored| stored.version <= VERSION)
                .with_context(unreadable)?;
            ensure!(
                stored.partitions == partitions,
                "{} had {} partitions and now has {partitions}: its checkpoints are in the wrong places",
                plan.checkpoint_topic,
                stored.partitions
            );
            horizon = stored.closed_before;
        } else {
            checkpoints.push(
                serde_json::from_slice::<Checkpoint>(&value)
                    .ok()
                    .filter(|stored| stored.version <= VERSION)
                    .with_context(unreadable)?,
            );
        }
    }
    let (sender, requests) = mpsc::channel(MAX_SUBMISSIONS);
    tokio::spawn(async move {
        if let Err(error) = write(&plan, index, &producer, requests).await {
            plan.component.report(
                "checkpoints",
                error.context(format!(
                    "a transaction of {}[{index}] failed; starting again from its checkpoints",
                    plan.checkpoint_topic
                )),
            );
        }
        // Dropping a producer waits for its thread.
        tokio::task::spawn_blocking(move || drop(producer));
    });
    Ok(Loaded { checkpoints, horizon, writer: Writer(sender) })
}

async fn write(
    plan: &Plan,
    index: i32,
    producer: &Producer,
    mut requests: mpsc::Receiver<Request>,
) -> Result<()> {
    let mut waiting = Vec::new();
    while !waiting.is_empty() || requests.recv_many(&mut waiting, MAX_SUBMISSIONS).await > 0 {
        producer.begin_transaction()?;
        let results =
            join_all(waiting.iter().map(|(submission, _)| send(plan, index, producer, submission))).await;
        let own = producer.clone();
        if results.iter().all(|errors| errors.is_empty()) {
            blocking(move || Ok(own.commit_transaction(TIMEOUT)?)).await?;
            waiting.drain(..).for_each(|(_, done)| drop(done.send(Ok(()))));
            continue;
        }
        let refusals: Vec<_> =
            results.iter().map(|errors| errors.iter().find(|error| is_refusal(error))).collect();
        if refusals.iter().all(Option::is_none) {
            return Err(results.into_iter().flatten().next().map_or(anyhow!("a write failed"), Into::into));
        }
        // One workflow's event must not hold up the others, which go again without it.
        blocking(move || Ok(own.abort_transaction(TIMEOUT)?)).await?;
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

async fn send(plan: &Plan, index: i32, producer: &Producer, submission: &Submission) -> Vec<KafkaError> {
    let events = submission.events.iter().map(|event| {
        FutureRecord::to(&event.topic).key(&event.key).payload(&event.value).headers(event.headers.clone())
    });
    let checkpoints = submission.checkpoints.iter().map(|(key, value)| FutureRecord {
        payload: value.as_ref(),
        ..FutureRecord::to(&plan.checkpoint_topic).partition(index).key(key)
    });
    let (mut deliveries, mut errors) = (Vec::new(), Vec::new());
    // Records are queued one by one, so that a full queue cannot change their order.
    for mut record in events.chain(checkpoints) {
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
