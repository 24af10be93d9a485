//! A route's orders, in the core's terms.

use super::assignment::Assignment;
use crate::bridge::core::{Offsets, Orders, PartitionId, ids_differ};
use crate::control::OrderBook;
use crate::wire::control::{OrderKind, TopicEnds};

/// `checked` has the partitions' logs, as Kafka has just given them.
pub fn for_core(
    book: &OrderBook,
    checked: &[(PartitionId, Offsets)],
    assignment: &Assignment,
    before: &Orders,
) -> Orders {
    let by_id = |group: &str, ends: &[TopicEnds]| {
        let end_of = |(id, offsets): &(PartitionId, Offsets)| {
            let partition = assignment.partition(*id)?;
            let topic = ends
                .iter()
                .find(|it| it.topic == partition.topic && !ids_differ(&it.topic_id, &offsets.log.topic_id))?;
            Some((*id, *topic.offsets.get(partition.index as usize)?))
        };
        // A partition with no leader was not checked this time.
        let is_unchecked =
            |id: &PartitionId| assignment.partition(*id).is_some() && checked.iter().all(|(it, _)| it != id);
        let kept = before.abandoned.get(group).into_iter().flatten().filter(|(id, _)| is_unchecked(id));
        kept.map(|(id, end)| (*id, *end)).chain(checked.iter().filter_map(end_of)).collect()
    };
    let abandoned = book.orders.values().filter_map(|order| match &order.kind {
        OrderKind::Abandon { group, ends } => Some((group.clone(), by_id(group, ends))),
        OrderKind::Pause { .. } => None,
    });
    Orders {
        read_to: book.read_to,
        is_route_paused: book.is_route_paused(),
        paused_groups: book.paused_groups().cloned().collect(),
        abandoned: abandoned.collect(),
    }
}
