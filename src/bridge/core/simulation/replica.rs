//! A core, and what the driver does around it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::partition::Partition;
use super::rules::{Book, ControlTopic};
use super::workflow::{RecordId, Sent};
use crate::bridge::core::{Call, Commit, Core, DueCall, Finding, Kind, LaneId, Now, Outgoing, Room, Slot};

pub enum Request {
    Signal(Sent),
    Measure,
    Lookup { epochs: Vec<(Slot, Arc<str>)>, since: i64 },
    DeadLetter(RecordId),
    GiveUp(Vec<RecordId>),
}

pub struct Begun {
    pub lane: LaneId,
    pub group: usize,
    pub request: Request,
    pub deadline: Instant,
}

#[derive(Clone, Copy)]
enum Leaving {
    DrainingUntil(Instant),
    Abandoned,
    Committing,
}

pub struct Replica {
    /// Tells its events from those of the one that crashed in its place.
    pub life: u32,
    pub core: Core,
    book: Book,
    /// Each with its partition's number.
    pub slots: BTreeMap<Slot, usize>,
    leaving: Option<(Slot, Leaving)>,
}

impl Replica {
    pub fn new(life: u32, core: Core, book: Book) -> Self {
        Self { life, core, book, slots: BTreeMap::new(), leaving: None }
    }

    pub fn adopt(
        &mut self,
        slot: Slot,
        number: usize,
        partitions: &mut [Partition],
        control: &ControlTopic,
        now: Instant,
    ) {
        partitions[number].has_owner = true;
        partitions[number]
            .committed
            .iter()
            .for_each(|note| self.book.learn_from(note, control, &mut self.core));
        self.slots.insert(slot, number);
        self.share_rate(partitions);
        self.core.adopt(slot, false);
        let finding =
            self.core.handle_offsets(slot, partitions[number].offsets(None, number, slot, now), now);
        assert!(matches!(finding, Finding::Claimed(_)));
    }

    fn share_rate(&mut self, partitions: &[Partition]) {
        self.core.set_share(self.slots.len().max(1) as f64 / partitions.len() as f64);
    }

    pub fn begin_leaving(&mut self, random: &mut fastrand::Rng, now: Instant) {
        if let (None, Some(slot)) = (self.leaving, random.choice(self.slots.keys().copied())) {
            self.core.drain(&[slot], now);
            self.leaving =
                Some((slot, Leaving::DrainingUntil(now + Duration::from_millis(random.u64(..600)))));
        }
    }

    /// Both readers take a few records. Returns how many the group's consumer took.
    pub fn read(&mut self, partitions: &[Partition], random: &mut fastrand::Rng, now: Now) -> usize {
        if self.leaving.is_some() {
            return 0;
        }
        let Self { core, slots, book, .. } = self;
        let mut count = 0;
        core.review_buffer(now.instant);
        for (&slot, &number) in slots.iter() {
            let partition = &partitions[number];
            for _ in 0..random.u8(..20) {
                if core.poll_room(now.instant) == Room::Full || core.is_paused(slot) {
                    break;
                }
                let Some((&offset, _)) = partition.log.range(core.ledger(slot).unwrap().next()..).next()
                else {
                    core.advance(slot, partition.end);
                    break;
                };
                partition.decode(number, slot, offset, book.mapping(core, slot, offset), |arrival| {
                    core.handle_arrival(arrival, now)
                });
                count += 1;
            }
        }
        for _ in 0..random.u8(..20) {
            let Some((slot, from)) = core.poll_refetch(now.instant) else { break };
            let partition = &partitions[slots[&slot]];
            match partition.log.range(from..).next() {
                _ if random.u8(..50) == 0 => core.interrupt_refetch(now.instant),
                Some((&offset, record)) => partition.decode(
                    slots[&slot],
                    slot,
                    offset,
                    book.mapping(core, slot, offset),
                    |arrival| {
                        core.handle_refetched(offset, record.timestamp, Some(arrival), now);
                    },
                ),
                None => core.handle_refetch_gap(partition.end),
            }
        }
        count
    }

    /// Moves a handover on, and gives the commit that is due.
    pub fn poll_commit(&mut self, partitions: &mut [Partition], now: Now) -> Option<Commit> {
        let core = &mut self.core;
        match self.leaving {
            Some((slot, Leaving::DrainingUntil(until)))
                if now.instant >= until || !core.is_draining(&[slot]) =>
            {
                core.abandon(&[slot], now.instant);
                self.leaving = Some((slot, Leaving::Abandoned));
                None
            }
            Some((slot, Leaving::Abandoned)) if !core.is_calling(&[slot]) && !core.is_committing() => {
                self.leaving = Some((slot, Leaving::Committing));
                core.begin_commit(&[slot], now)
            }
            Some((slot, Leaving::Committing)) if !core.is_committing() => {
                core.release(&[slot]);
                partitions[self.slots.remove(&slot).unwrap()].has_owner = false;
                self.share_rate(partitions);
                self.leaving = None;
                None
            }
            None | Some((_, Leaving::DrainingUntil(_))) => core.poll_commit(now),
            Some(_) => None,
        }
    }

    pub fn poll_call(&mut self, now: Now) -> Option<Begun> {
        let DueCall { lane, destination, call, .. } = self.core.poll_call(now, || Ok(()))?;
        let mut deadline = now.instant + Duration::from_secs(10);
        let request = match call {
            Call::Deliver(signal) => {
                deadline = signal.deadline;
                Request::Signal(Sent { case: self.book.own_case(signal.case), ..sent(signal) })
            }
            Call::Measure => Request::Measure,
            Call::Lookup { epochs, since, .. } => Request::Lookup { epochs, since },
            Call::DeadLetter { slot, offset, .. } => Request::DeadLetter((self.slots[&slot], offset)),
            Call::GiveUp { records, .. } => {
                Request::GiveUp(records.iter().map(|it| (it.partition.index as usize, it.offset)).collect())
            }
        };
        Some(Begun { lane, group: destination.group.parse().unwrap(), request, deadline })
    }
}

fn sent(signal: Outgoing) -> Sent {
    let Outgoing { case, kind, body, positions, ending, .. } = signal;
    let record = |item: &str| {
        let (number, offset) = item.trim().split_once(' ').unwrap();
        (number.parse().unwrap(), offset.parse().unwrap())
    };
    let records = match kind {
        Kind::Items => String::from_utf8(body.to_vec()).unwrap().split(',').map(record).collect(),
        Kind::Flush => {
            vec![(positions[0].epoch.rsplit('/').next().unwrap().parse().unwrap(), positions[0].last)]
        }
        Kind::Placeholder | Kind::Orphans => Vec::new(),
    };
    Sent { case, records, is_flush: kind == Kind::Flush, positions, ending, bytes: body.len() }
}
