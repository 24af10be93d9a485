//! Counts a group's undelivered records, with those that are only in Kafka.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::bridge::consume::Assignment;
use crate::bridge::core::{Core, Lane, PartitionId};
use crate::telemetry::board::Undelivered;
use crate::wire::WorkflowHash;

#[derive(Default)]
pub struct InKafka {
    set_aside: HashMap<WorkflowHash, Undelivered>,
    /// The offsets of each partition that is not being read. Any of them may be a group's.
    unread: BTreeMap<PartitionId, usize>,
}

impl InKafka {
    pub fn count(core: &Core, assignment: &Assignment) -> Self {
        let mut counts = Self::default();
        for (id, state) in assignment.iter().filter_map(|(id, _)| Some((id, core.state_of(id)?))) {
            for (workflow, aside) in state.asides().iter() {
                // An earlier owner's commit says where its records begin, and not how many they are.
                let is_inherited = state.resume.behind.iter().any(|behind| behind.0 == workflow);
                let offsets = (aside.last + 1 - aside.from.offset).max(0) as usize;
                let count = counts.set_aside.entry(workflow).or_default();
                count.records += if is_inherited { offsets } else { aside.records };
                count.is_upper_bound |= is_inherited;
            }
            let unread = core.lag_from(id, state.next());
            if core.is_paused(id) && unread > 0 {
                counts.unread.insert(id, unread as usize);
            }
        }
        counts
    }

    pub fn and_in(&self, lane: &Lane) -> Undelivered {
        let mut count = self.set_aside.get(&lane.hash()).copied().unwrap_or_default();
        count.records += lane.queue.items();
        if !self.unread.is_empty() {
            let parts = lane.queue.undelivered().flat_map(|chunk| &chunk.parts);
            let partitions = BTreeSet::from_iter(parts.map(|part| part.partition));
            for unread in partitions.iter().filter_map(|id| self.unread.get(id)) {
                count = Undelivered { records: count.records + unread, is_upper_bound: true };
            }
        }
        count
    }
}
