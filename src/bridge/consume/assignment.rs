//! The partitions that the group has given this replica, and which of them the consumer fetches.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use rdkafka::consumer::Consumer as _;
use rdkafka::error::KafkaResult;
use rdkafka::{Offset, TopicPartitionList};

use crate::bridge::core::Slot;
use crate::bridge::route_context::RouteContext;
use crate::config::Inputs;
use crate::kafka::{self, Consumer, Partition, Rebalance, Vacancies, list};
use crate::record::Record;

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// Its offsets are not known yet.
    Unclaimed,
    Fetched,
    Paused,
}

struct Assigned {
    partition: Partition,
    state: State,
}

pub struct Assignment {
    consumer: Arc<Consumer>,
    topics: Vec<String>,
    assigned: BTreeMap<Slot, Assigned>,
    /// By topic and index.
    slots: HashMap<String, HashMap<i32, Slot>>,
    slots_made: Slot,
    /// Records come in runs from one partition, so the last one's slot is tried first.
    last_slot: Slot,
    vacancies: Vacancies,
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
            slots: HashMap::new(),
            slots_made: 0,
            last_slot: 0,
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
        self.consumer.assignment_lost()
    }

    /// A revocation is answered by [`remove`](Self::remove).
    pub fn next_rebalance(&self) -> KafkaResult<Option<Rebalance>> {
        let rebalance = self.consumer.context().next_rebalance();
        if let Some(Rebalance::Assigned(_)) = rebalance {
            // Fetching starts once the offsets have said where.
            self.consumer.incremental_assign(&TopicPartitionList::new())?;
        }
        Ok(rebalance)
    }

    /// From here on, rebalances are answered at once.
    pub fn begin_leaving(&self) {
        self.consumer.context().begin_closing();
    }

    pub fn iter(&self) -> impl Iterator<Item = (Slot, &Partition)> {
        self.assigned.iter().map(|(slot, assigned)| (*slot, &assigned.partition))
    }

    pub fn len(&self) -> usize {
        self.assigned.len()
    }

    pub fn partition(&self, slot: Slot) -> Option<&Partition> {
        self.assigned.get(&slot).map(|assigned| &assigned.partition)
    }

    pub fn slots_where(&self, is_chosen: impl Fn(&Partition) -> bool) -> Vec<Slot> {
        self.iter().filter(|(_, partition)| is_chosen(partition)).map(|(slot, _)| slot).collect()
    }

    pub fn slot(&self, topic: &str, index: i32) -> Option<Slot> {
        self.slots.get(topic)?.get(&index).copied()
    }

    #[inline]
    pub fn slot_of(&mut self, record: &Record) -> Option<Slot> {
        let is_source =
            |partition: &Partition| partition.index == record.partition && partition.topic == record.topic;
        if !self.partition(self.last_slot).is_some_and(is_source) {
            self.last_slot = self.slot(record.topic, record.partition)?;
        }
        Some(self.last_slot)
    }

    pub fn add(&mut self, partition: Partition) -> Slot {
        self.slots_made += 1;
        self.slots.entry(partition.topic.clone()).or_default().insert(partition.index, self.slots_made);
        self.assigned.insert(self.slots_made, Assigned { partition, state: State::Unclaimed });
        self.slots_made
    }

    /// Stops fetching. During a revocation this also tells the group that it may go on.
    pub fn remove(&mut self, slots: &[Slot]) -> KafkaResult<Vec<Partition>> {
        let gone: Vec<Assigned> = slots.iter().filter_map(|slot| self.assigned.remove(slot)).collect();
        for Assigned { partition, .. } in &gone {
            self.slots.get_mut(&partition.topic).and_then(|slots| slots.remove(&partition.index));
        }
        self.slots.retain(|_, slots| !slots.is_empty());
        let fetched = gone.iter().filter(|assigned| assigned.state != State::Unclaimed);
        self.consumer.incremental_unassign(&list(fetched.map(|assigned| &assigned.partition)))?;
        Ok(gone.into_iter().map(|assigned| assigned.partition).collect())
    }

    /// Starts to fetch each partition at an offset, or moves one that is being fetched there.
    pub fn fetch_from(&mut self, starts: &[(Slot, i64)]) -> KafkaResult<()> {
        let mut offsets = TopicPartitionList::new();
        for (slot, start) in starts {
            let Some(Assigned { partition, state }) = self.assigned.get_mut(slot) else { continue };
            if *state != State::Unclaimed {
                self.consumer.incremental_unassign(&list([&*partition]))?;
            }
            offsets.add_partition_offset(&partition.topic, partition.index, Offset::Offset(*start))?;
            *state = State::Fetched;
        }
        if offsets.count() > 0 {
            // librdkafka remembers a pause from an earlier assignment.
            self.consumer.resume(&offsets)?;
            self.consumer.incremental_assign(&offsets)?;
        }
        Ok(())
    }

    pub fn pause_where(&mut self, is_paused: impl Fn(Slot) -> bool) -> KafkaResult<()> {
        let mut to_pause = Vec::new();
        let mut to_resume = Vec::new();
        for (slot, Assigned { partition, state }) in &mut self.assigned {
            match (*state, is_paused(*slot)) {
                (State::Fetched, true) => {
                    *state = State::Paused;
                    to_pause.push(&*partition);
                }
                (State::Paused, false) => {
                    *state = State::Fetched;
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
