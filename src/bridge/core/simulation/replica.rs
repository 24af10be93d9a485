//! A core, and what the driver does around it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::partition::ModelPartition;
use super::rules::{Book, ControlTopic};
use super::workflow::{RecordId, Sent};
use super::world::ModelEvent;
use crate::bridge::core::{
    Arrival, Call, ChunkKind, Commit, Core, DueCall, Io, LaneId, LogFinding, Outgoing, Part, PartitionId,
    Room, WatchOrder,
};
use crate::now::Now;

pub enum ModelRequest {
    Signal(Sent),
    Reply { record: RecordId, partition: PartitionId },
    Measure,
    Keys { partitions: Vec<PartitionId>, since: i64 },
    Lookup { epochs: Vec<(PartitionId, Arc<str>)>, since: i64 },
    DeadLetter(RecordId),
    GiveUp(Vec<RecordId>),
}

pub struct Begun {
    pub lane: LaneId,
    pub group: usize,
    pub request: ModelRequest,
    pub deadline: Instant,
}

pub struct Replica {
    /// Tells its events from those of the one that crashed in its place.
    pub life: u32,
    pub core: Core,
    book: Book,
    /// Each with its partition's number.
    pub partition_ids: BTreeMap<PartitionId, usize>,
    /// What has reached it since its last turn.
    pub inbox: Vec<ModelEvent>,
    /// Its next turn hands a partition over.
    pub must_leave: bool,
    leaving: Option<PartitionId>,
}

impl Replica {
    pub fn new(life: u32, core: Core, book: Book) -> Self {
        Self {
            life,
            core,
            book,
            partition_ids: BTreeMap::new(),
            inbox: Vec::new(),
            must_leave: false,
            leaving: None,
        }
    }

    pub fn adopt(
        &mut self,
        id: PartitionId,
        number: usize,
        partitions: &mut [ModelPartition],
        control: &ControlTopic,
        now: Instant,
    ) {
        partitions[number].has_owner = true;
        partitions[number]
            .committed
            .iter()
            .for_each(|metadata| self.book.learn_from(metadata, control, &mut self.core));
        self.partition_ids.insert(id, number);
        self.share_rate(partitions);
        self.core.adopt(id, false);
        let finding = self.core.handle_offsets(id, partitions[number].offsets(None, number, id, now), now);
        assert!(matches!(finding, LogFinding::Positioned(_)));
    }

    /// Lets the partition that it has handed over go to another.
    pub fn release(&mut self, partitions: &mut [ModelPartition]) {
        if let Some(id) = self.leaving.take_if(|_| !self.core.is_handing_over()) {
            partitions[self.partition_ids.remove(&id).unwrap()].has_owner = false;
            self.share_rate(partitions);
        }
    }

    fn share_rate(&mut self, partitions: &[ModelPartition]) {
        self.core.set_share(self.partition_ids.len().max(1) as f64 / partitions.len() as f64);
    }

    fn poll_call(&mut self, now: Now) -> Option<Begun> {
        let DueCall { lane, destination, case, call } = self.core.poll_call(now, || Ok(()))?;
        let mut deadline = now.instant + Duration::from_secs(10);
        let request = match call {
            Call::Deliver(signal) => {
                deadline = signal.deadline;
                ModelRequest::Signal(Sent { case: self.book.own_case(case), ..sent(signal) })
            }
            Call::Reply(update) => {
                let Part { partition, first, .. } = update.chunk.parts[0];
                ModelRequest::Reply { record: (self.partition_ids[&partition], first), partition }
            }
            Call::Keys { partitions, since, .. } => ModelRequest::Keys { partitions, since },
            Call::Measure => ModelRequest::Measure,
            Call::Lookup { epochs, since, .. } => ModelRequest::Lookup { epochs, since },
            Call::DeadLetter { chunk, .. } => {
                let mut records = chunk.offsets().map(|(id, offset)| (self.partition_ids[&id], offset));
                if chunk.refusal.is_some() {
                    ModelRequest::DeadLetter(records.next().unwrap())
                } else {
                    ModelRequest::GiveUp(records.collect())
                }
            }
        };
        Some(Begun { lane, group: destination.group.parse().unwrap(), request, deadline })
    }
}

/// A replica for one turn, with the servers around it.
pub struct Surrounded<'a> {
    pub replica: &'a mut Replica,
    pub partitions: &'a mut [ModelPartition],
    pub random: &'a mut fastrand::Rng,
    pub now: Now,
    pub records_read: &'a mut usize,
    /// What it has sent.
    pub events: Vec<ModelEvent>,
}

impl Io for Surrounded<'_> {
    fn now(&self) -> Now {
        self.now
    }

    fn core(&mut self) -> &mut Core {
        &mut self.replica.core
    }

    fn fetch(&mut self) -> anyhow::Result<bool> {
        let (Replica { core, partition_ids, book, .. }, now) = (&mut *self.replica, self.now);
        for (&partition_id, &number) in partition_ids.iter() {
            let partition = &self.partitions[number];
            for _ in 0..self.random.u8(..20) {
                if core.poll_room(now.instant) == Room::Full || core.is_paused(partition_id) {
                    break;
                }
                let Some((&offset, _)) =
                    partition.log.range(core.state_of(partition_id).unwrap().next()..).next()
                else {
                    core.advance(partition_id, partition.end);
                    break;
                };
                let mapping = book.mapping(core, partition_id, offset);
                partition.decode(number, partition_id, offset, mapping, |arrival| {
                    core.handle_arrival(arrival, now)
                });
                *self.records_read += 1;
            }
        }
        Ok(false)
    }

    fn refetch(&mut self) -> bool {
        let (Replica { core, partition_ids, book, .. }, now) = (&mut *self.replica, self.now);
        for _ in 0..self.random.u8(..20) {
            let Some((partition_id, from)) = core.poll_refetch(now.instant) else { break };
            let partition = &self.partitions[partition_ids[&partition_id]];
            match partition.log.range(from..).next() {
                _ if self.random.u8(..50) == 0 => core.interrupt_refetch(now.instant),
                Some((&offset, record)) => {
                    let mapping = book.mapping(core, partition_id, offset);
                    let take = |it: Arrival| core.handle_refetched(offset, record.timestamp, Some(it), now);
                    partition.decode(partition_ids[&partition_id], partition_id, offset, mapping, take);
                }
                None => core.handle_refetch_gap(partition.end),
            }
        }
        false
    }

    fn follow_partitions(&mut self) -> anyhow::Result<()> {
        let (Replica { core, partition_ids, inbox, must_leave, leaving, .. }, now) =
            (&mut *self.replica, self.now.instant);
        core.review_buffer(now);
        for event in inbox.extract_if(.., |event| matches!(event, ModelEvent::Offsets(..))) {
            if let ModelEvent::Offsets(partition_id, offsets) = event
                && partition_ids.contains_key(&partition_id)
            {
                core.handle_offsets(partition_id, offsets, now);
            }
        }
        if core.wants_offsets(now) || self.random.u8(..20) == 0 {
            for (&partition_id, &number) in partition_ids.iter() {
                let next = core.state_of(partition_id).map(|state| state.next());
                self.events.push(ModelEvent::Offsets(
                    partition_id,
                    self.partitions[number].offsets(next, number, partition_id, now),
                ));
            }
        }
        let chosen = self.random.choice(partition_ids.keys().copied()).filter(|_| std::mem::take(must_leave));
        if let Some(partition_id) = chosen.or(core.finished_rounds().into_iter().min()) {
            core.hand_over(&[partition_id], Some(Duration::from_millis(self.random.u64(..600))), true, now);
            *leaving = Some(partition_id);
        }
        Ok(())
    }

    fn take_answers(&mut self) {
        let (Replica { core, inbox, .. }, now) = (&mut *self.replica, self.now.instant);
        for event in std::mem::take(inbox) {
            match event {
                ModelEvent::Answer(lane, answer) => core.handle_answer(lane, answer, self.now),
                ModelEvent::RunEnded(watch, is_taken) => core.handle_run_ended(watch, is_taken, now),
                ModelEvent::Committed(commit, is_answered, claims) => {
                    if commit.reads_claims {
                        core.handle_claims(claims, now);
                    }
                    core.handle_commit(commit, is_answered, now);
                }
                other => inbox.push(other),
            }
        }
    }

    fn begin_due_calls(&mut self) {
        while let Some(call) = self.replica.poll_call(self.now) {
            self.events.push(ModelEvent::Land { call, is_late: false });
        }
        while let Some(order) = self.replica.core.poll_watch(self.now.instant) {
            if let WatchOrder::Begin { watch, workflow_id, .. } = order {
                self.events.push(ModelEvent::Watch(watch, workflow_id.parse().unwrap()));
            }
        }
    }

    fn begin_commit(&mut self, commit: Commit) {
        self.events.push(ModelEvent::Commit(commit));
    }
}

fn sent(signal: Outgoing) -> Sent {
    let Outgoing { chunk, positions, ending, window, can_gather, sent_since, .. } = signal;
    let (case, kind, body) = (chunk.case, chunk.kind, &chunk.body);
    let record = |item: &str| {
        let (number, offset) = item.trim().split_once(' ').unwrap();
        (number.parse().unwrap(), offset.parse().unwrap())
    };
    let records = match kind {
        ChunkKind::Items => String::from_utf8(body.to_vec()).unwrap().split(',').map(record).collect(),
        ChunkKind::Flush => {
            vec![(positions[0].epoch.rsplit('/').next().unwrap().parse().unwrap(), positions[0].last)]
        }
        ChunkKind::Placeholder | ChunkKind::Orphans | ChunkKind::Abandoned => Vec::new(),
    };
    Sent {
        case,
        records,
        is_flush: kind == ChunkKind::Flush,
        positions,
        ending,
        window,
        clocks: (0..chunk.len()).filter_map(|index| chunk.clock_of(index)).collect(),
        can_gather,
        bytes: body.len(),
        keys: chunk.keys().collect(),
        sent_since,
    }
}
