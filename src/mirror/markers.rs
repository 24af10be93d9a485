//! Makes sure that a shard's transaction has really ended, and aborts one that Kafka has left open.
//!
//! Kafka 4.3.0 and 4.4.0 can call a transaction complete without writing its end markers, where its partitions
//! have no leader for a moment (KAFKA-20734). Its records then stay hidden, and share the fate of the producer's
//! next transaction in each partition. A mirror that went on would copy them again, and commit both copies.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use rdkafka::producer::{FutureRecord, Producer as _};

use super::Plan;
use crate::kafka::{self, Partition, Producer, TIMEOUT, blocking};

/// The key of a record that has no value and is always aborted. A partition joins a transaction only by a record.
const ABORT_KEY: &str = "weir.abort";
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// Watches a shard's checkpoint partition. It is in each of the shard's transactions, and in no other.
#[derive(Clone)]
pub struct Markers {
    pub plan: Arc<Plan>,
    pub producer: Producer,
    pub checkpoints: Partition,
}

impl Markers {
    async fn are_written(&self) -> Result<bool> {
        let this = self.clone();
        blocking(move || {
            let end = kafka::end_offset(&this.plan.cluster.producer, &this.checkpoints)?;
            Ok(kafka::end_offset(&this.producer, &this.checkpoints)? >= end)
        })
        .await
    }

    /// Kafka answers a commit or an abort first, and writes its markers afterwards.
    pub async fn wait_until_written(&self) -> Result<()> {
        let (started, mut pause) = (Instant::now(), FIRST_PAUSE);
        loop {
            tokio::time::sleep(pause).await;
            let written = self.are_written().await;
            if matches!(written, Ok(true)) || started.elapsed() > TIMEOUT {
                ensure!(written?, "Kafka has not ended a transaction in {}", self.checkpoints);
                return Ok(());
            }
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    /// For a producer that has just fenced the others. Events and checkpoint are aborted together, and copied afresh.
    pub async fn abort_leftover(&self) -> Result<()> {
        if self.are_written().await? {
            return Ok(());
        }
        tracing::warn!(
            mirror = self.plan.name,
            "Kafka has left a transaction open in {}; aborting it",
            self.checkpoints
        );
        let plan = self.plan.clone();
        let outputs: Vec<Vec<Partition>> = blocking(move || {
            plan.settings.output_topics().map(|topic| plan.cluster.partitions(topic)).collect()
        })
        .await?;
        self.producer.begin_transaction()?;
        // The checkpoints go last, so that a crash before then leaves the next owner the same sign.
        try_join_all(outputs.iter().flatten().map(|partition| self.enlist(partition))).await?;
        self.enlist(&self.checkpoints).await?;
        let producer = self.producer.clone();
        blocking(move || Ok(producer.abort_transaction(TIMEOUT)?)).await?;
        self.wait_until_written().await
    }

    async fn enlist(&self, partition: &Partition) -> Result<()> {
        let record = FutureRecord::<_, ()>::to(&partition.topic).partition(partition.index).key(ABORT_KEY);
        let delivery = self.producer.send(record, TIMEOUT).await.map_err(|(error, _)| error);
        delivery.map(drop).with_context(|| format!("cannot abort the open transaction in {partition}"))
    }
}
