//! How many workflows run and how many records wait for them, for the route's report and its commits.

use crate::bridge::core::dispatch::Dispatcher;
use crate::bridge::core::ids::PartitionId;
use crate::wire::QueueCounts;

/// Enters each partition's counts in its state, and returns their sum. `unread` are the records behind long queues.
pub fn count_queues(dispatcher: &mut Dispatcher, unread: Vec<(PartitionId, u64)>) -> QueueCounts {
    let Dispatcher { lanes, partitions, runs, .. } = dispatcher;
    for state in partitions.iter_mut() {
        let asides = state.asides().iter().map(|(_, aside)| aside);
        let queued = asides.filter(|aside| aside.lane.is_some_and(|id| lanes.is_queued(id) || runs.has(id)));
        state.queue = QueueCounts { running: 0, queued: queued.map(|aside| aside.records as u64).sum() };
    }
    for (id, count) in unread {
        partitions[id].queue.queued += count;
    }
    for (id, slot) in runs.iter() {
        let of_next_record = lanes[id].queue.undelivered().next().map(|chunk| chunk.parts[0].partition);
        slot.or(of_next_record).into_iter().for_each(|partition| partitions[partition].queue.running += 1);
    }
    let queued = lanes.iter().filter(|(id, _)| lanes.is_queued(*id));
    for (partition, _) in queued.flat_map(|(_, lane)| lane.queue.queued()).flat_map(|chunk| chunk.offsets()) {
        partitions[partition].queue.queued += 1;
    }
    partitions.iter().map(|(_, state)| state.queue).fold(QueueCounts::default(), QueueCounts::plus)
}
