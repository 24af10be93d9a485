//! Which partitions of the checkpoint topic this replica owns.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use rdkafka::TopicPartitionList;
use rdkafka::consumer::Consumer as _;
use rdkafka::error::KafkaError;
use sha2::{Digest, Sha256};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::Plan;
use crate::kafka::{self, NewTopic, Rebalance};

const SETTINGS_INTERVAL: Duration = Duration::from_secs(10);
/// Longer than a consumer leaves between two refusals.
const QUIET: Duration = Duration::from_secs(30);

/// Checkpoints depend on this: it must never change.
pub fn partition_of(workflow_id: &str, partitions: usize) -> i32 {
    let hash = Sha256::digest(workflow_id);
    (u32::from_be_bytes([hash[0], hash[1], hash[2], hash[3]]) as usize % partitions) as i32
}

/// Waits until the mirror's topics exist, and returns the checkpoint topic's partition count.
pub async fn ensure_topics(plan: &Arc<Plan>) -> usize {
    loop {
        let own = plan.clone();
        let ensured = kafka::blocking(move || {
            for topic in own.settings.output_topics() {
                own.cluster.ensure(NewTopic::output(topic))?;
            }
            own.cluster
                .ensure(NewTopic::checkpoints(&own.checkpoint_topic, own.settings.checkpoint_partitions))
        });
        let ensured = ensured.await;
        if ensured.as_ref().is_err_and(anyhow::Error::is::<kafka::Unanswered>) {
            tokio::time::sleep(Duration::from_secs(1)).await;
            continue;
        }
        match kafka::track(&plan.component, "topics", ensured) {
            Some(info) => return info.partitions.max(1),
            None => tokio::time::sleep(Duration::from_secs(1)).await,
        }
    }
}

/// Reports a checkpoint topic that is out of reach or would lose checkpoints, for as long as it is. It never returns.
pub async fn watch_checkpoint_topic(plan: &Arc<Plan>) {
    loop {
        // The group's member is told only once that it has lost the topic.
        let own = plan.clone();
        let described = kafka::blocking(move || own.cluster.partitions(&own.checkpoint_topic)).await;
        if !described.as_ref().is_err_and(anyhow::Error::is::<kafka::Unanswered>) {
            kafka::track(&plan.component, "topics", described);
        }
        let own = plan.clone();
        // To read the settings is a right that weir can do without.
        if let Ok(settings) = kafka::blocking(move || own.cluster.topic_settings(&own.checkpoint_topic)).await
        {
            let loss = format!(
                "{} deletes old records, so idle workflows will lose their checkpoints and be copied again; set its cleanup.policy to compact",
                plan.checkpoint_topic
            );
            plan.component.track("compaction", if settings.expires_records() { Err(loss) } else { Ok(()) });
        }
        tokio::time::sleep(SETTINGS_INTERVAL).await;
    }
}

/// Stays in the group until `leave`, and publishes what it owns. It fetches nothing, and it blocks.
pub fn follow_group(plan: &Plan, owned: &watch::Sender<Vec<i32>>, leave: &CancellationToken) -> Result<()> {
    let consumer = kafka::consumer(&plan.cluster.settings, &plan.group())?;
    consumer.subscribe(&[&plan.checkpoint_topic])?;
    let nothing = TopicPartitionList::new();
    let follow = || {
        let (mut denied_at, mut is_member) = (None, false);
        while !leave.is_cancelled() {
            match consumer.poll(Duration::from_millis(100)) {
                Some(Err(error @ KafkaError::MessageConsumptionFatal(_))) => {
                    let error = kafka::fatal_error(consumer.client()).unwrap_or(error.into());
                    return Err(error.context(format!("the mirror {} cannot stay in its group", plan.name)));
                }
                Some(Err(error)) if error.to_string().contains("uthorization") => {
                    plan.component.report("group", error);
                    denied_at = Some(Instant::now());
                }
                // A right can come back with no rebalance to say so.
                _ if denied_at.take_if(|at| at.elapsed() > QUIET).is_some() => plan.component.clear("group"),
                _ => {}
            }
            if !is_member && kafka::has_joined(&consumer) {
                is_member = true;
                plan.component.clear("group");
                plan.component.set_ready(true);
            }
            match consumer.context().next_rebalance() {
                Some(Rebalance::Assigned(partitions)) => {
                    consumer.incremental_assign(&nothing)?;
                    owned.send_modify(|owned| {
                        owned.extend(partitions.iter().map(|partition| partition.index))
                    });
                }
                // Nothing need be drained: the next owner's first act is to fence this one's transactions.
                Some(Rebalance::Revoked(partitions)) => {
                    owned.send_modify(|owned| {
                        owned.retain(|index| partitions.iter().all(|partition| partition.index != *index))
                    });
                    consumer.incremental_unassign(&nothing)?;
                }
                None => {}
            }
        }
        Ok(())
    };
    let outcome = follow();
    owned.send_replace(Vec::new());
    plan.component.set_ready(false);
    consumer.context().begin_closing();
    outcome
}
