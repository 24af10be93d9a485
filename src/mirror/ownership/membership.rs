//! Which partitions of the checkpoint topic this replica owns.

use std::time::{Duration, Instant};

use anyhow::Result;
use rdkafka::TopicPartitionList;
use rdkafka::consumer::Consumer as _;
use rdkafka::error::KafkaError;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::kafka::{self, Rebalance, Vacancies};
use crate::mirror::context::MirrorContext;

/// Longer than a consumer leaves between two refusals.
const QUIET: Duration = Duration::from_secs(30);

/// Stays in the group until `leave`, and publishes what it owns. It fetches nothing, and it blocks.
pub fn follow_group(
    context: &MirrorContext,
    owned: &watch::Sender<Vec<i32>>,
    leave: &CancellationToken,
) -> Result<()> {
    let consumer = kafka::consumer(&context.cluster.settings, &context.group())?;
    let subscribe = || consumer.subscribe(&[&context.checkpoint_topic]);
    subscribe()?;
    let nothing = TopicPartitionList::new();
    let follow = || {
        let (mut denied_at, mut is_member) = (None, false);
        let mut vacancies = Vacancies::new(&context.cluster, &context.group());
        while !leave.is_cancelled() {
            match consumer.poll(Duration::from_millis(100)) {
                Some(Err(error @ KafkaError::MessageConsumptionFatal(_))) => {
                    let error = kafka::fatal_error(consumer.client()).unwrap_or(error.into());
                    let what = format!("the mirror {} cannot stay in its group", context.name);
                    return Err(error.context(what));
                }
                Some(Err(error)) if error.to_string().contains("uthorization") => {
                    context.component.report("group", error);
                    denied_at = Some(Instant::now());
                }
                // A right can come back with no rebalance to say so.
                _ if denied_at.take_if(|at| at.elapsed() > QUIET).is_some() => {
                    context.component.clear("group")
                }
                _ => {}
            }
            if !is_member && kafka::has_joined(&consumer) {
                is_member = true;
                context.component.clear("group");
                context.component.set_ready(true);
            }
            let shards = owned.borrow().len();
            if vacancies.need_a_rebalance(std::slice::from_ref(&context.checkpoint_topic), shards) {
                consumer.unsubscribe();
                subscribe()?;
            }
            match consumer.context().next_rebalance() {
                Some(Rebalance::Assigned(partitions)) => {
                    consumer.incremental_assign(&nothing)?;
                    let assigned = partitions.iter().map(|partition| partition.index);
                    owned.send_modify(|owned| owned.extend(assigned));
                }
                // Nothing need be drained: the next owner's first act is to fence this one's transactions.
                Some(Rebalance::Revoked(partitions)) => {
                    let stays = |index: &i32| partitions.iter().all(|partition| partition.index != *index);
                    owned.send_modify(|owned| owned.retain(stays));
                    consumer.incremental_unassign(&nothing)?;
                }
                None => {}
            }
        }
        Ok(())
    };
    let outcome = follow();
    owned.send_replace(Vec::new());
    context.component.set_ready(false);
    consumer.context().begin_closing();
    outcome
}
