//! Takes over one partition of the checkpoint topic: fences its last owner, and loads the checkpoints that it holds.

use std::ops::ControlFlow;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rdkafka::Offset;
use rdkafka::producer::Producer as _;

use super::leftover::{self, LatestValues};
use super::shards::partition_of;
use crate::kafka::{self, Isolation, Partition, TIMEOUT, blocking};
use crate::mirror::context::MirrorContext;
use crate::mirror::discover::hint_feed;
use crate::mirror::write::{ShardWriter, Transactor};
use crate::wire::checkpoint::{Checkpoint, HORIZON_KEY, Horizon, VERSION};
use crate::wire::hint::RunNews;

pub struct Loaded {
    pub checkpoints: Vec<Checkpoint>,
    pub horizon: i64,
    /// The chains that recent hints have named.
    pub announced: Vec<RunNews>,
    pub writer: ShardWriter,
}

pub async fn open(context: Arc<MirrorContext>, index: i32, partitions: usize) -> Result<Loaded> {
    let own = context.clone();
    let (shard, values) = blocking(move || take_over(own, index)).await?;
    let (mut checkpoints, mut horizon) = (Vec::new(), 0);
    // To guess past a checkpoint that cannot be read would copy its events again.
    let unreadable =
        || format!("{}[{index}] has a record that this weir did not write", context.checkpoint_topic);
    for (key, value) in values {
        if key == HORIZON_KEY.as_bytes() {
            let stored = serde_json::from_slice::<Horizon>(&value).ok();
            let stored = stored.filter(|stored| stored.version <= VERSION).with_context(unreadable)?;
            ensure!(
                stored.partitions == partitions,
                "{} had {} partitions and now has {partitions}: its checkpoints are in the wrong places",
                context.checkpoint_topic,
                stored.partitions
            );
            horizon = stored.closed_before;
        } else {
            let stored = serde_json::from_slice::<Checkpoint>(&value).ok();
            checkpoints.push(stored.filter(|stored| stored.version <= VERSION).with_context(unreadable)?);
        }
    }
    let is_own = move |run: &RunNews| partition_of(&run.workflow_id, partitions) == index;
    // A mirror works without hints, and their reader says why it cannot have them.
    let announced =
        blocking(move || hint_feed::recent_chains(&context, horizon, is_own)).await.unwrap_or_default();
    Ok(Loaded { checkpoints, horizon, announced, writer: ShardWriter::start(shard) })
}

/// It blocks.
fn take_over(context: Arc<MirrorContext>, index: i32) -> Result<(Transactor, LatestValues)> {
    let checkpoints = Partition { topic: context.checkpoint_topic.clone(), index };
    let id = format!("{}-{index}", checkpoints.topic);
    let producer = kafka::transactional_producer(&context.cluster.settings, &id)?;
    producer.init_transactions(TIMEOUT).context("cannot begin transactions")?;
    let shard = Transactor { context, producer, checkpoints };
    if let Some(open_from) = shard.open_from(&shard.checkpoints)? {
        leftover::end(&shard, open_from, &latest_values(&shard)?)?;
    }
    let values = latest_values(&shard)?;
    Ok((shard, values))
}

fn latest_values(shard: &Transactor) -> Result<LatestValues> {
    let (checkpoints, mut values) = (&shard.checkpoints, LatestValues::new());
    let end = shard.stable_end(checkpoints)?;
    let reader = shard.reader(Isolation::Committed)?;
    reader.read(&[(checkpoints.clone(), Offset::Beginning)], |record| {
        let key = record.key.unwrap_or_default().to_vec();
        match record.value {
            Some(value) => values.insert(key, value.to_vec()),
            None => values.remove(&key),
        };
        ControlFlow::Continue(())
    })?;
    // For a moment, a new leader serves less than the old one had acknowledged.
    let reached = match reader.position(checkpoints)? {
        Some(position) => position,
        None => shard.offset(checkpoints, Offset::Beginning, Isolation::Committed)?,
    };
    ensure!(reached >= end, "Kafka served {checkpoints} up to offset {reached}, short of its end at {end}");
    Ok(values)
}
