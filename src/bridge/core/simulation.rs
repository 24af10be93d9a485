//! Drives replicas' cores through random arrivals, failures, rebalances and crashes, against a model of Kafka
//! and Temporal that checks promises 1 to 5. `SIMULATION_SEED=n` runs one schedule.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::call::Position;
use super::settings::SETTLE;
use super::*;
use crate::kafka::Bounds;
use crate::record::Target;
use crate::temporal::Cause;
use crate::wire::to_json;

const SCHEDULES: u64 = 2000;
const PARTITIONS: usize = 4;
const REPLICAS: usize = 3;
const GROUPS: usize = 3;
const SESSION: Duration = Duration::from_secs(3);
const MARK: HistorySize = HistorySize { bytes: 1500, events: 100 };
/// The model refuses a signal over this size, and a record can be.
const PAYLOAD_LIMIT: usize = 150;
/// The mark, and what replicas can send past it on credit.
const HISTORY_LIMIT: i64 = 3 * MARK.bytes;

struct Logged {
    group: usize,
    size: usize,
    settled: bool,
}

impl Logged {
    fn decode(&self, partition: usize, slot: Slot, offset: i64, take: impl FnOnce(Arrival)) {
        let item = format!("{:<1$}", format!("{partition} {offset}"), self.size);
        let group = self.group.to_string();
        let target = Target { group: &group, route: "", topic: "", shard: 0, timestamp: 0 };
        take(Arrival { slot, offset, workflow_id: &group, target, item: Some(item.as_bytes()), trace: None });
    }
}

#[derive(Default)]
struct Partition {
    log: BTreeMap<i64, Logged>,
    end: i64,
    committed: Option<(i64, String)>,
    has_owner: bool,
    /// A dead owner keeps its partitions for a session.
    free_at: Option<Instant>,
}

#[derive(Default)]
struct Workflow {
    last_by_epoch: HashMap<Arc<str>, i64>,
    last_by_partition: HashMap<usize, i64>,
    signalled_at: Vec<Instant>,
    size: HistorySize,
}

enum Request {
    Signal { records: Vec<(usize, i64)>, positions: Vec<Position>, bytes: usize },
    Measure,
    Lookup(Vec<(Slot, Arc<str>)>),
    DeadLetter(usize, i64),
}

enum Event {
    /// With no lane, the caller has had an error already and the request lands all the same.
    Land {
        lane: Option<LaneId>,
        group: usize,
        request: Request,
        deadline: Instant,
    },
    Answer(LaneId, Answer),
    Commit(Commit),
}

struct Replica {
    /// Tells its events from those of the one that crashed in its place.
    life: u32,
    core: Core,
    slots: BTreeMap<Slot, usize>,
    leaving: Option<(Slot, Leaving)>,
}

#[derive(Clone, Copy)]
enum Leaving {
    DrainingUntil(Instant),
    Abandoned,
    Committing,
}

struct World {
    random: fastrand::Rng,
    began: Instant,
    now: Instant,
    /// The chance in a hundred that a call or commit goes wrong. At 0 workers run too.
    trouble: u8,
    /// As under the consumer protocol, where a commit does not renew a session.
    drops_members_at_once: bool,
    partitions: [Partition; PARTITIONS],
    workflows: [Workflow; GROUPS],
    replicas: Vec<Replica>,
    events: BTreeMap<(Instant, u32), (usize, u32, Event)>,
    numbers: u32,
}

impl World {
    fn new(seed: u64) -> Self {
        let (mut random, now) = (fastrand::Rng::with_seed(seed), Instant::now());
        let (trouble, partitions, workflows) = (random.u8(1..40), Default::default(), Default::default());
        let mut world = Self {
            random,
            began: now,
            now,
            trouble,
            drops_members_at_once: seed % 2 == 1,
            partitions,
            workflows,
            replicas: Vec::new(),
            events: BTreeMap::new(),
            numbers: 0,
        };
        world.replicas = (0..REPLICAS).map(|_| world.new_replica()).collect();
        world
    }

    fn number(&mut self) -> u32 {
        self.numbers += 1;
        self.numbers
    }

    fn new_replica(&mut self) -> Replica {
        let settings = Settings {
            rate: 4.0,
            linger: Duration::from_millis(100),
            max_bytes: 200,
            max_in_flight: self.random.u32(1..5),
            mark: MARK,
            mapping: String::new(),
            lags_after: Duration::from_millis(500),
            most_behind: self.random.usize(..=GROUPS),
            buffer_bytes: self.random.usize(4000..40_000),
            lease: SESSION,
            announces_lease: self.drops_members_at_once,
        };
        Replica {
            life: self.number(),
            core: Core::new(settings, self.random.fork(), self.now),
            slots: BTreeMap::new(),
            leaving: None,
        }
    }

    fn later(&mut self, most_millis: u64, index: usize, life: u32, event: Event) {
        let key = (self.now + Duration::from_millis(self.random.u64(..most_millis)), self.number());
        self.events.insert(key, (index, life, event));
    }

    fn goes_wrong(&mut self) -> bool {
        self.random.u8(..100) < self.trouble
    }

    fn disturb(&mut self) {
        let (index, partition) =
            (self.random.usize(..REPLICAS), &mut self.partitions[self.random.usize(..PARTITIONS)]);
        match self.random.u8(..100) {
            0..60 => {
                for _ in 0..self.random.u8(1..4) {
                    let size =
                        if self.random.u8(..50) == 0 { PAYLOAD_LIMIT + 1 } else { self.random.usize(8..60) };
                    partition.log.insert(
                        partition.end,
                        Logged { group: self.random.usize(..GROUPS), size, settled: false },
                    );
                    partition.end += self.random.i64(1..3);
                }
            }
            60 => {
                let reborn = self.new_replica();
                let dead = std::mem::replace(&mut self.replicas[index], reborn);
                for partition in dead.slots.into_values() {
                    self.partitions[partition].has_owner = false;
                    self.partitions[partition].free_at =
                        (!self.drops_members_at_once).then_some(self.now + SESSION);
                }
            }
            61..64 => {
                let replica = &mut self.replicas[index];
                if let (None, Some(slot)) =
                    (replica.leaving, self.random.choice(replica.slots.keys().copied()))
                {
                    replica.core.drain(&[slot], self.now);
                    replica.leaving = Some((
                        slot,
                        Leaving::DrainingUntil(self.now + Duration::from_millis(self.random.u64(..600))),
                    ));
                }
            }
            64 => self.workflows[self.random.usize(..GROUPS)].size = HistorySize::default(),
            _ => {}
        }
    }

    fn assign(&mut self) {
        for number in 0..PARTITIONS {
            let (slot, index, partition) =
                (self.number(), self.random.usize(..REPLICAS), &mut self.partitions[number]);
            if !partition.has_owner && partition.free_at.is_none_or(|at| at <= self.now) {
                let offsets = Offsets {
                    log: LogId::default(),
                    bounds: Bounds { low: 0, high: partition.end },
                    next: None,
                    committed: partition.committed.clone(),
                    out_of_range: false,
                    new_epoch: format!("epoch{slot}"),
                };
                let replica = &mut self.replicas[index];
                partition.has_owner = true;
                replica.slots.insert(slot, number);
                replica.core.set_share(replica.slots.len() as f64 / PARTITIONS as f64);
                replica.core.adopt(slot, false);
                assert!(matches!(replica.core.handle_offsets(slot, offsets, self.now), Finding::Claimed(_)));
            }
        }
    }

    /// As the driver does: reads, hands over, and starts calls and commits.
    fn drive(&mut self, index: usize) {
        let (now, wall_millis, replica) =
            (self.now, (self.now - self.began).as_millis() as i64, &mut self.replicas[index]);
        let time = Now { instant: now, wall_millis };
        let Replica { core, slots, leaving, life } = replica;
        core.review_buffer(now);
        'partitions: for (&slot, &number) in slots.iter().filter(|_| leaving.is_none()) {
            let (partition, next) = (&self.partitions[number], core.ledger(slot).unwrap().next());
            for (&offset, record) in partition.log.range(next..) {
                if core.poll_room(now) == Room::Full || core.is_paused(slot) {
                    continue 'partitions;
                }
                record.decode(number, slot, offset, |arrival| core.handle_arrival(arrival, time));
            }
            core.advance(slot, partition.end);
        }
        while let Some((slot, from)) = core.poll_refetch(now) {
            let partition = &self.partitions[slots[&slot]];
            let Some((&offset, record)) = partition.log.range(from..).next() else {
                core.handle_refetch_gap(partition.end);
                continue;
            };
            record.decode(slots[&slot], slot, offset, |arrival| {
                core.handle_refetched(offset, 0, Some(arrival), time)
            });
        }
        let mut commit = None;
        match *leaving {
            Some((slot, Leaving::DrainingUntil(until))) if now >= until || !core.is_draining(&[slot]) => {
                core.abandon(&[slot], now);
                *leaving = Some((slot, Leaving::Abandoned));
            }
            Some((slot, Leaving::Abandoned)) if !core.is_calling(&[slot]) && !core.is_committing() => {
                commit = core.begin_commit(&[slot], time);
                *leaving = Some((slot, Leaving::Committing));
            }
            Some((slot, Leaving::Committing)) if !core.is_committing() => {
                core.release(&[slot]);
                self.partitions[slots.remove(&slot).unwrap()].has_owner = false;
                core.set_share(slots.len().max(1) as f64 / PARTITIONS as f64);
                *leaving = None;
            }
            None | Some((_, Leaving::DrainingUntil(_))) => commit = core.poll_commit(time),
            _ => {}
        }
        let (life, mut events) = (*life, Vec::from_iter(commit.map(Event::Commit)));
        while let Some(Order { lane, destination, call }) = core.poll_order(time) {
            let (request, deadline) = match call {
                Call::Signal(Signal { body, positions, deadline, .. }) => {
                    let record = |item: &str| {
                        item.trim()
                            .split_once(' ')
                            .map(|(number, offset)| (number.parse().unwrap(), offset.parse().unwrap()))
                    };
                    let body = String::from_utf8(body.unwrap().to_vec()).unwrap();
                    (
                        Request::Signal {
                            records: body.split(',').filter_map(record).collect(),
                            positions,
                            bytes: body.len(),
                        },
                        deadline,
                    )
                }
                Call::Measure => (Request::Measure, now + SESSION),
                Call::Lookup { epochs, .. } => (Request::Lookup(epochs), now + SESSION),
                Call::DeadLetter { slot, offset, .. } => {
                    (Request::DeadLetter(slots[&slot], offset), now + SESSION)
                }
            };
            events.push(Event::Land {
                lane: Some(lane),
                group: destination.group.parse().unwrap(),
                request,
                deadline,
            });
        }
        events.into_iter().for_each(|event| self.later(200, index, life, event));
    }

    fn happen(&mut self, index: usize, life: u32, event: Event) {
        let is_alive = self.replicas[index].life == life;
        match event {
            Event::Land { lane: Some(lane), group, request, deadline } if self.goes_wrong() => {
                let cause = [
                    Cause::Unreachable,
                    Cause::Unreachable,
                    Cause::Overloaded,
                    Cause::Busy,
                    Cause::Denied,
                    Cause::RunFull,
                ][self.random.usize(..6)];
                if cause == Cause::Unreachable && self.random.bool() {
                    self.later(
                        SETTLE.as_millis() as u64 - 100,
                        index,
                        life,
                        Event::Land { lane: None, group, request, deadline },
                    );
                }
                self.later(200, index, life, Event::Answer(lane, Answer::Failed(cause.because("simulated"))));
            }
            Event::Land { lane, group, request, deadline } => {
                let answer = if self.now > deadline {
                    Answer::Failed(Cause::Unreachable.because("late"))
                } else {
                    self.serve(group, request)
                };
                lane.into_iter()
                    .zip([answer])
                    .for_each(|(lane, answer)| self.later(200, index, life, Event::Answer(lane, answer)));
            }
            Event::Answer(lane, answer) if is_alive => {
                self.replicas[index].core.handle_answer(lane, answer, self.now)
            }
            Event::Commit(commit) if is_alive => {
                let (is_stored, is_answered) = (!self.goes_wrong(), !self.goes_wrong());
                for (slot, note) in commit.notes.iter().filter(|_| is_stored) {
                    let partition = &mut self.partitions[self.replicas[index].slots[slot]];
                    assert!(
                        partition.log.range(..note.offset).all(|(_, record)| record.settled),
                        "promise 1: a commit passed an undelivered record"
                    );
                    partition.committed = Some((note.offset, String::from_utf8(to_json(note)).unwrap()));
                }
                self.replicas[index].core.handle_commit(commit, is_stored && is_answered, self.now);
            }
            Event::Answer(..) | Event::Commit(_) => {}
        }
    }

    fn serve(&mut self, group: usize, request: Request) -> Answer {
        let workflow = &mut self.workflows[group];
        match request {
            Request::Measure => Answer::Measured(workflow.size),
            Request::Lookup(epochs) => Answer::Found(
                epochs
                    .iter()
                    .map(|(slot, epoch)| (*slot, workflow.last_by_epoch.get(epoch).copied().unwrap_or(-1)))
                    .collect(),
            ),
            Request::DeadLetter(partition, offset) => {
                let record = self.partitions[partition].log.get_mut(&offset).unwrap();
                assert!(record.size > PAYLOAD_LIMIT, "a deliverable record became a dead letter");
                record.settled = true;
                Answer::DeadLettered
            }
            Request::Signal { bytes, .. } if bytes > PAYLOAD_LIMIT => {
                Answer::Failed(Cause::TooLarge.because("simulated"))
            }
            Request::Signal { records, positions, bytes } => {
                for (partition, offset) in records {
                    let record = self.partitions[partition].log.get_mut(&offset).unwrap();
                    assert!(
                        !std::mem::replace(&mut record.settled, true),
                        "promise 5: {partition}@{offset} came twice"
                    );
                    assert!(
                        workflow.last_by_partition.insert(partition, offset) < Some(offset),
                        "promise 2: {partition}@{offset} came late"
                    );
                }
                workflow
                    .last_by_epoch
                    .extend(positions.into_iter().map(|position| (position.epoch, position.last)));
                workflow.signalled_at.push(self.now);
                let in_last_second = workflow
                    .signalled_at
                    .iter()
                    .rev()
                    .take_while(|at| self.now - **at < Duration::from_secs(1))
                    .count();
                assert!(in_last_second <= 5, "promise 3: {in_last_second} signals in a second");
                let started = workflow.size.events == 0;
                workflow.size = HistorySize {
                    bytes: workflow.size.bytes + bytes as i64,
                    events: workflow.size.events + 1,
                };
                assert!(
                    workflow.size.bytes < HISTORY_LIMIT,
                    "promise 4: the history has {} bytes",
                    workflow.size.bytes
                );
                Answer::Accepted { started }
            }
        }
    }

    fn tick(&mut self) {
        let until = self.now + Duration::from_millis(self.random.u64(1..120));
        while let Some(entry) = self.events.first_entry().filter(|entry| entry.key().0 <= until) {
            let ((at, _), (index, life, event)) = entry.remove_entry();
            self.now = at;
            self.happen(index, life, event);
        }
        self.now = until;
        self.assign();
        (0..REPLICAS).for_each(|index| self.drive(index));
    }

    fn is_at_rest(&self) -> bool {
        let is_committed = |partition: &Partition| {
            partition.committed.as_ref().map_or(0, |(offset, _)| *offset) == partition.end
        };
        self.partitions.iter().all(is_committed)
            && self.replicas.iter().all(|replica| replica.core.used_bytes() == 0)
    }
}

fn run_schedule(seed: u64) {
    let mut world = World::new(seed);
    for _ in 0..120 {
        world.disturb();
        world.tick();
    }
    world.trouble = 0;
    let deadline = world.now + Duration::from_secs(300);
    while !world.is_at_rest() {
        assert!(world.now < deadline, "the bridge did not finish, or did not give its memory back");
        world.workflows.iter_mut().for_each(|workflow| workflow.size = HistorySize::default());
        world.tick();
    }
}

#[test]
fn random_schedules_break_no_promise() {
    let chosen = std::env::var("SIMULATION_SEED").ok().map(|seed| seed.parse().unwrap());
    for seed in chosen.map_or(0..SCHEDULES, |seed| seed..seed + 1) {
        assert!(std::panic::catch_unwind(|| run_schedule(seed)).is_ok(), "SIMULATION_SEED={seed}");
    }
}
