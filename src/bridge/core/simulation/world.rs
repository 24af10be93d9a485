//! Replicas, partitions and workflows in virtual time, with a network that delays, drops and repeats.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::orders::ModelOrders;
use super::partition::{Logged, ModelPartition};
use super::replica::{Begun, ModelRequest, Replica, Surrounded};
use super::rules::{Book, ControlTopic, ModelRules};
use super::workflow::{MARK, ModelWorkflow};
use crate::bridge::core::clock::Windows;
use crate::bridge::core::settings::SETTLE;
use crate::bridge::core::{
    Answer, CallPolicy, CaseSettings, Claims, Commit, Core, HistorySize, LaneId, Offsets, PartitionId,
    Settings, Watch, turn,
};
use crate::bridge::deliver::deliverer;
use crate::config::{Config, Delivery, Route, WhenOpen};
use crate::now::Now;
use crate::temporal::Cause;

pub const PARTITIONS: usize = 4;
pub const GROUPS: usize = 6;
pub const REPLICAS: usize = 3;
const SESSION: Duration = Duration::from_secs(3);
/// The model refuses a signal over this size.
pub const PAYLOAD_LIMIT: usize = 150;
/// The wall clock when a schedule begins.
const FIRST_MILLIS: i64 = 1_000_000_000;
/// The buffer is looked at before each record, which may then open a lane, and chunks that are split grow.
const BUFFER_SLACK: usize = 16_000;

pub enum ModelEvent {
    /// With `is_late`, the caller has had an error already and the request lands all the same.
    Land {
        call: Begun,
        is_late: bool,
    },
    Answer(LaneId, Answer),
    Commit(Commit),
    /// With whether the replica hears that it succeeded.
    Committed(Commit, bool, Option<Claims>),
    ReadClaims(Commit),
    /// With its workflow's number.
    Watch(Watch, usize),
    RunEnded(Watch, bool),
    Offsets(PartitionId, Offsets),
}

pub struct World {
    pub random: fastrand::Rng,
    pub settings: Settings,
    /// Of each case, where the schedule has others than signals and plain starts.
    pub deliveries: Vec<(Delivery, WhenOpen)>,
    /// How long the run of one of those starts lasts.
    pub run_millis: Option<Range<u64>>,
    pub most_running: u32,
    /// Those of each replica that starts from now on.
    pub rules: ModelRules,
    control: ControlTopic,
    began: Instant,
    now: Instant,
    /// The chance in a hundred that a call or commit goes wrong. At 0 workers run too.
    pub trouble: u8,
    /// Temporal refuses this group's signals.
    pub stuck_group: Option<usize>,
    pub is_temporal_away: bool,
    pub orders: ModelOrders,
    pub partitions: [ModelPartition; PARTITIONS],
    pub workflows: Vec<ModelWorkflow>,
    replicas: Vec<Replica>,
    /// By time, with the replica's index and life.
    events: BTreeMap<(Instant, u32), (usize, u32, ModelEvent)>,
    numbers: u32,
    /// By the groups' consumers.
    pub records_read: usize,
    pub has_set_aside: bool,
    pub has_parked: bool,
    pub has_had_rounds: bool,
    pub released_windows: u64,
}

/// What that delivery asks of the core, on a route with these changes.
pub fn policy(delivery: Delivery, change: impl FnOnce(&mut Route)) -> CallPolicy {
    let mut route = Config::parse_route("topics: t", false).unwrap();
    change(&mut route);
    deliverer(delivery).policy(&route)
}

impl World {
    pub fn new(seed: u64, buffer_bytes: usize, windows: Option<Windows>) -> Self {
        let policy = policy(Delivery::SignalWithStart, |_| {});
        Self::with_cases(
            seed,
            buffer_bytes,
            vec![CaseSettings { max_bytes: 200, policy, windows, namespace: None }],
        )
    }

    pub fn with_cases(seed: u64, buffer_bytes: usize, cases: Vec<CaseSettings>) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let settings = Settings {
            rate: 4.0,
            linger: Duration::from_millis(100),
            cases,
            max_in_flight: random.u32(1..5),
            max_running: None,
            resends: Default::default(),
            mark: MARK,
            buffer_bytes,
            buffer_bytes_a_parked_group: 60,
            versions: Default::default(),
            lags_after: Duration::from_millis(random.u64(..2000)),
            most_behind: random.usize(1..4),
            lease: SESSION,
            // As under the consumer protocol, where a commit does not renew a session.
            announces_lease: random.bool(),
        };
        let now = Instant::now();
        let mut world = Self {
            trouble: random.u8(1..40),
            random,
            rules: ModelRules { shift: 0, cases: settings.cases.clone() },
            control: ControlTopic::new(),
            settings,
            deliveries: Vec::new(),
            run_millis: None,
            most_running: 0,
            began: now,
            now,
            stuck_group: None,
            is_temporal_away: false,
            orders: ModelOrders::default(),
            partitions: Default::default(),
            workflows: (0..GROUPS).map(|_| ModelWorkflow::default()).collect(),
            replicas: Vec::new(),
            events: BTreeMap::new(),
            numbers: 0,
            records_read: 0,
            has_set_aside: false,
            has_parked: false,
            has_had_rounds: false,
            released_windows: 0,
        };
        world.replicas = (0..REPLICAS).map(|_| world.new_replica()).collect();
        world
    }

    pub fn now(&self) -> Now {
        Now { instant: self.now, wall_millis: FIRST_MILLIS + (self.now - self.began).as_millis() as i64 }
    }

    fn number(&mut self) -> u32 {
        self.numbers += 1;
        self.numbers
    }

    fn new_replica(&mut self) -> Replica {
        let mut settings = Settings { cases: self.rules.cases.clone(), ..self.settings.clone() };
        settings.versions.current = self.rules.version();
        settings.versions.mapping = self.rules.version();
        self.control.insert(self.rules.version(), self.rules.clone());
        Replica::new(
            self.number(),
            Core::new(settings, self.random.fork(), self.now),
            Book::new(self.rules.clone()),
        )
    }

    /// Call before the first tick.
    pub fn cap(&mut self, max_running: Option<u32>) {
        self.settings.max_running = max_running;
        self.crash_all();
    }

    fn later(&mut self, most_millis: u64, index: usize, life: u32, event: ModelEvent) {
        let key = (self.now + Duration::from_millis(self.random.u64(..most_millis)), self.number());
        self.events.insert(key, (index, life, event));
    }

    pub fn goes_wrong(&mut self) -> bool {
        self.random.u8(..100) < self.trouble
    }

    /// On the log's clock a flush may travel in its window's last signal.
    fn is_told_by_batches(&self, size: Option<usize>) -> bool {
        size.is_none() && self.settings.windows().is_some()
    }

    pub fn produce(&mut self, partition: usize, group: usize, size: Option<usize>, timestamp: i64) {
        let gap = self.random.i64(0..2);
        let is_settled = self.is_told_by_batches(size);
        self.partitions[partition]
            .append(Logged { group, size, timestamp, is_settled, ..Logged::default() }, gap);
    }

    /// Now and then a crash, a handover, the end of a workflow's run or of a long activity, or a reset.
    pub fn disturb(&mut self) {
        let index = self.random.usize(..REPLICAS);
        let (workflow, now) = (self.random.usize(..self.workflows.len()), self.now().wall_millis);
        match self.random.u8(..100) {
            0 => self.crash(index),
            1..4 => self.replicas[index].must_leave = true,
            4..8 => self.workflows[workflow].size = HistorySize::default(),
            8..40 => self.workflows[workflow].histories.end_long_activity(now),
            40..44 => self.workflows[workflow].histories.reset(&mut self.random),
            _ => {}
        }
    }

    pub fn crash_all(&mut self) {
        (0..REPLICAS).for_each(|index| self.crash(index));
    }

    pub fn crash(&mut self, index: usize) {
        let reborn = self.new_replica();
        let dead = std::mem::replace(&mut self.replicas[index], reborn);
        for number in dead.partition_ids.into_values() {
            self.partitions[number].has_owner = false;
            self.partitions[number].free_at = (!self.settings.announces_lease).then_some(self.now + SESSION);
        }
    }

    pub fn tick(&mut self) {
        let until = self.now + Duration::from_millis(self.random.u64(1..120));
        while let Some(entry) = self.events.first_entry().filter(|entry| entry.key().0 <= until) {
            let ((at, _), (index, life, event)) = entry.remove_entry();
            self.now = at;
            self.happen(index, life, event);
        }
        self.now = until;
        self.workflows
            .iter_mut()
            .filter(|it| it.closes_at.is_some_and(|at| at <= until))
            .for_each(ModelWorkflow::close);
        if self.trouble == 0 {
            self.workflows.iter_mut().for_each(|workflow| workflow.size = HistorySize::default());
        }
        self.assign();
        (0..REPLICAS).for_each(|index| self.drive(index));
    }

    #[track_caller]
    pub fn run_until(&mut self, what: &str, holds: impl Fn(&Self) -> bool) {
        let deadline = self.now + Duration::from_secs(600);
        while !holds(self) {
            assert!(self.now < deadline, "gave up waiting until {what}");
            self.tick();
        }
    }

    pub fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        self.run_until("time has passed", |world| world.now >= end);
    }

    /// With no more trouble, until all is committed and all memory is given back.
    pub fn run_to_rest(&mut self) {
        self.trouble = 0;
        self.stuck_group = None;
        self.run_until("the bridge is at rest", |world| {
            world.partitions.iter().all(ModelPartition::is_committed)
                && world.replicas.iter().all(|replica| replica.core.used_bytes() == 0)
        });
    }

    fn assign(&mut self) {
        for number in 0..PARTITIONS {
            let partition = &self.partitions[number];
            if !partition.has_owner && partition.free_at.is_none_or(|at| at <= self.now) {
                let id = self.number();
                let index = self.random.usize(..REPLICAS);
                self.replicas[index].adopt(id, number, &mut self.partitions, &self.control, self.now);
                self.orders.tell(&mut self.replicas[index], self.now);
            }
        }
    }

    fn drive(&mut self, index: usize) {
        let now = self.now();
        if self.orders.count > 0 && self.random.u8(..10) == 0 {
            self.orders.tell(&mut self.replicas[index], self.now);
        }
        let Self { replicas, partitions, random, records_read, .. } = self;
        let replica = &mut replicas[index];
        let mut io = Surrounded { replica, partitions, random, now, records_read, events: Vec::new() };
        turn(&mut io).unwrap();
        let events = io.events;
        replica.release(partitions);
        let used = replica.core.used_bytes();
        assert!(used <= self.settings.buffer_bytes + BUFFER_SLACK, "the buffer holds {used} bytes");
        self.released_windows += replica.core.take_released_windows();
        self.has_set_aside |=
            replica.partition_ids.keys().any(|id| !replica.core.state_of(*id).unwrap().asides().is_empty());
        self.has_parked |= replica.core.parked().0 > 0;
        let is_in_rounds =
            |id: &PartitionId| replica.core.state_of(*id).unwrap().watermark.next_round().is_some();
        self.has_had_rounds |= replica.partition_ids.keys().any(is_in_rounds);
        let life = replica.life;
        events.into_iter().for_each(|event| self.later(200, index, life, event));
    }

    fn happen(&mut self, index: usize, life: u32, event: ModelEvent) {
        let is_alive = self.replicas[index].life == life;
        if let ModelEvent::Land { call, is_late: false } = &event
            && matches!(call.request, ModelRequest::Lookup { .. })
            && is_alive
            && call.group.is_multiple_of(2)
        {
            self.replicas[index].core.handle_long_wait(call.lane);
        }
        match event {
            ModelEvent::Land { call, is_late: false } if self.goes_wrong() => self.fail(index, life, call),
            ModelEvent::Land { call, is_late } => {
                let answer = if self.now > call.deadline || self.is_temporal_away {
                    Answer::Failed(Cause::Unreachable.because("late"))
                } else {
                    self.serve(call.group, call.request)
                };
                if !is_late {
                    self.later(200, index, life, ModelEvent::Answer(call.lane, answer));
                }
            }
            _ if !is_alive => {}
            ModelEvent::Commit(commit) => {
                let is_stored = !self.goes_wrong();
                let is_answered = !self.goes_wrong();
                let replica = &mut self.replicas[index];
                for (id, metadata) in commit.metadata.iter().filter(|_| is_stored) {
                    self.partitions[replica.partition_ids[id]].commit(metadata);
                }
                if commit.reads_claims && is_stored && is_answered {
                    self.later(100, index, life, ModelEvent::ReadClaims(commit));
                } else {
                    replica.inbox.push(ModelEvent::Committed(commit, is_stored && is_answered, None));
                }
            }
            ModelEvent::ReadClaims(commit) => {
                let commits = self.partitions.iter().filter_map(|partition| partition.committed.as_ref());
                let claims = commits.filter_map(|it| Some((it.epoch.clone(), it.slots?))).collect();
                let claims = Some(claims).filter(|_| !self.goes_wrong());
                self.later(100, index, life, ModelEvent::Committed(commit, true, claims));
            }
            ModelEvent::Watch(_, group) if self.workflows[group].is_open => {
                self.later(200, index, life, event)
            }
            ModelEvent::Watch(watch, group) => {
                self.later(200, index, life, ModelEvent::RunEnded(watch, self.workflows[group].runs > 0))
            }
            answer => self.replicas[index].inbox.push(answer),
        }
    }

    fn fail(&mut self, index: usize, life: u32, call: Begun) {
        use Cause::{Busy, Denied, Overloaded, Panic, RunFull, Unreachable};
        let cause =
            self.random.choice([Unreachable, Unreachable, Overloaded, Busy, Denied, RunFull, Panic]).unwrap();
        self.later(
            200,
            index,
            life,
            ModelEvent::Answer(call.lane, Answer::Failed(cause.because("simulated"))),
        );
        if matches!(cause, Unreachable | Panic) && self.random.bool() {
            self.later(
                SETTLE.as_millis() as u64 - 100,
                index,
                life,
                ModelEvent::Land { call, is_late: true },
            );
        }
    }
}
