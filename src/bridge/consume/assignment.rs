//! The partitions that the group has given this replica, and which of them the consumer fetches.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};

use rdkafka::consumer::Consumer as _;
use rdkafka::error::KafkaResult;
use rdkafka::{Offset, TopicPartitionList};

use crate::bridge::core::PartitionId;
use crate::bridge::route_context::RouteContext;
use crate::config::Inputs;
use crate::kafka::{self, Consumer, Partition, Rebalance, Vacancies, list};
use crate::record::Record;

#[derive(Clone, Copy, PartialEq)]
enum FetchState {
    /// Its offsets are not known yet.
    Unpositioned,
    Fetched,
    Paused,
}

struct Assigned {
    partition: Partition,
    state: FetchState,
    tenure: Arc<()>,
}

pub struct Assignment {
    consumer: Arc<Consumer>,
    topics: Vec<String>,
    assigned: BTreeMap<PartitionId, Assigned>,
    /// By topic and index.
    partition_ids: HashMap<String, HashMap<i32, PartitionId>>,
    ids_made: PartitionId,
    /// Records come in runs from one partition, so the last one's partition is tried first.
    last_id: PartitionId,
    vacancies: Vacancies,
    /// librdkafka forgets that at any unassignment, also one that answers no revocation.
    was_lost: bool,
}

impl Assignment {
    pub fn new(consumer: Arc<Consumer>, context: &RouteContext) -> Self {
        let topics = match &context.inputs {
            Inputs::Named(topics) => topics.clone(),
            Inputs::Matching { .. } => Vec::new(),
        };
        Self {
            consumer,
            topics,
            assigned: BTreeMap::new(),
            partition_ids: HashMap::new(),
            ids_made: 0,
            last_id: 0,
            was_lost: false,
            vacancies: Vacancies::new(&context.cluster, &context.group),
        }
    }

    /// Always by name: librdkafka's patterns could not leave out weir's own topics.
    pub fn subscribe(&self) -> KafkaResult<()> {
        if self.topics.is_empty() {
            self.consumer.unsubscribe();
            return Ok(());
        }
        self.consumer.subscribe(&self.topics.iter().map(String::as_str).collect::<Vec<_>>())
    }

    pub fn handle_topics(&mut self, topics: Vec<String>) -> KafkaResult<()> {
        if topics == self.topics {
            return Ok(());
        }
        self.topics = topics;
        self.subscribe()
    }

    pub fn fill_vacancies(&mut self) -> KafkaResult<()> {
        if !self.vacancies.need_a_rebalance(&self.topics, self.assigned.len()) {
            return Ok(());
        }
        self.consumer.unsubscribe();
        self.subscribe()
    }

    pub fn has_joined(&self) -> bool {
        kafka::has_joined(&self.consumer)
    }

    /// Whether the group has dropped this member, so that its partitions may have other owners.
    pub fn is_lost(&self) -> bool {
        self.was_lost || self.consumer.assignment_lost()
    }

    /// A revocation is answered by [`remove`](Self::remove).
    pub fn next_rebalance(&mut self) -> KafkaResult<Option<Rebalance>> {
        let rebalance = self.consumer.context().next_rebalance();
        if let Some(Rebalance::Assigned(_)) = rebalance {
            self.was_lost = false;
            // Fetching starts once the offsets have said where.
            self.consumer.incremental_assign(&TopicPartitionList::new())?;
        }
        Ok(rebalance)
    }

    /// From here on, rebalances are answered at once.
    pub fn begin_leaving(&self) {
        self.consumer.context().begin_closing();
    }

    pub fn iter(&self) -> impl Iterator<Item = (PartitionId, &Partition)> {
        self.assigned.iter().map(|(id, assigned)| (*id, &assigned.partition))
    }

    pub fn len(&self) -> usize {
        self.assigned.len()
    }

    pub fn partition(&self, id: PartitionId) -> Option<&Partition> {
        self.assigned.get(&id).map(|assigned| &assigned.partition)
    }

    /// It is alive for as long as this replica has the partition.
    pub fn tenure(&self, id: PartitionId) -> Weak<()> {
        self.assigned.get(&id).map_or(Weak::new(), |assigned| Arc::downgrade(&assigned.tenure))
    }

    pub fn ids_where(&self, is_chosen: impl Fn(&Partition) -> bool) -> Vec<PartitionId> {
        self.iter().filter(|(_, partition)| is_chosen(partition)).map(|(id, _)| id).collect()
    }

    pub fn partition_id(&self, topic: &str, index: i32) -> Option<PartitionId> {
        self.partition_ids.get(topic)?.get(&index).copied()
    }

    #[inline]
    pub fn id_of(&mut self, record: &Record) -> Option<PartitionId> {
        let is_source =
            |partition: &Partition| partition.index == record.partition && partition.topic == record.topic;
        if !self.partition(self.last_id).is_some_and(is_source) {
            self.last_id = self.partition_id(record.topic, record.partition)?;
        }
        Some(self.last_id)
    }

    pub fn add(&mut self, partition: Partition) -> PartitionId {
        self.ids_made += 1;
        self.partition_ids.entry(partition.topic.clone()).or_default().insert(partition.index, self.ids_made);
        self.assigned.insert(
            self.ids_made,
            Assigned { partition, state: FetchState::Unpositioned, tenure: Arc::default() },
        );
        self.ids_made
    }

    /// Stops fetching. During a revocation this also tells the group that it may go on.
    pub fn remove(&mut self, ids: &[PartitionId]) -> KafkaResult<Vec<Partition>> {
        self.was_lost = self.is_lost();
        let gone: Vec<Assigned> = ids.iter().filter_map(|id| self.assigned.remove(id)).collect();
        for Assigned { partition, .. } in &gone {
            self.partition_ids.get_mut(&partition.topic).and_then(|ids| ids.remove(&partition.index));
        }
        self.partition_ids.retain(|_, ids| !ids.is_empty());
        let fetched = gone.iter().filter(|assigned| assigned.state != FetchState::Unpositioned);
        self.consumer.incremental_unassign(&list(fetched.map(|assigned| &assigned.partition)))?;
        Ok(gone.into_iter().map(|assigned| assigned.partition).collect())
    }

    /// Starts to fetch each partition at an offset, or moves one that is being fetched there.
    pub fn fetch_from(&mut self, starts: &[(PartitionId, i64)]) -> KafkaResult<()> {
        let mut offsets = TopicPartitionList::new();
        for (id, start) in starts {
            let Some(Assigned { partition, state, .. }) = self.assigned.get_mut(id) else { continue };
            if *state != FetchState::Unpositioned {
                self.consumer.incremental_unassign(&list([&*partition]))?;
            }
            offsets.add_partition_offset(&partition.topic, partition.index, Offset::Offset(*start))?;
            *state = FetchState::Fetched;
        }
        if offsets.count() > 0 {
            // librdkafka remembers a pause from an earlier assignment.
            self.consumer.resume(&offsets)?;
            self.consumer.incremental_assign(&offsets)?;
        }
        Ok(())
    }

    pub fn pause_where(&mut self, is_paused: impl Fn(PartitionId) -> bool) -> KafkaResult<()> {
        let mut to_pause = Vec::new();
        let mut to_resume = Vec::new();
        for (id, Assigned { partition, state, .. }) in &mut self.assigned {
            match (*state, is_paused(*id)) {
                (FetchState::Fetched, true) => {
                    *state = FetchState::Paused;
                    to_pause.push(&*partition);
                }
                (FetchState::Paused, false) => {
                    *state = FetchState::Fetched;
                    to_resume.push(&*partition);
                }
                _ => {}
            }
        }
        let paused = if to_pause.is_empty() { Ok(()) } else { self.consumer.pause(&list(to_pause)) };
        let resumed = if to_resume.is_empty() { Ok(()) } else { self.consumer.resume(&list(to_resume)) };
        paused.and(resumed)
    }
}
