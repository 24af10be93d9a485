//! The mirror's loop: opens the shards that this replica owns, passes news to them, and starts visits as they fall due.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::task::JoinSet;

use super::clients::LiveServers;
use super::context::MirrorContext;
use super::core::{Coverage, Line, Tracker, Visit, Visited};
use super::discover::{LongPolls, Scanner, Word, hint_feed};
use super::ownership::{Shard, Shards, takeover};
use super::report::MirrorReport;
use crate::now::Now;
use crate::temporal::api::enums::v1::TaskQueueType;
use crate::temporal::{CALL_TIMEOUT, millis};
use crate::wire::hint::Hint;

const TICK: Duration = Duration::from_millis(250);
const TICKS_A_SECOND: u64 = 4;
const SWEEP_GAP: Duration = Duration::from_secs(2);
/// A line may make up for this much time in which it started no visit. Timers are coarse.
const CATCH_UP: Duration = Duration::from_millis(20);

/// One line's share of the visits.
struct LineShare {
    /// At once. Each may hold a page of 2 MB.
    most: usize,
    out: usize,
    /// Between two starts.
    gap: Duration,
    free_at: Instant,
}

impl LineShare {
    fn of(line: Line, calls_per_second: u32) -> Self {
        let (most, gap) = match line {
            Line::Prompt => (32, Duration::ZERO),
            // Half of the calls are kept for workflows with news.
            Line::Idle => (8, Duration::from_secs(2) / calls_per_second.max(1)),
            Line::Sweep => (1, SWEEP_GAP),
            Line::Stuck => (8, Duration::ZERO),
        };
        Self { most, out: 0, gap, free_at: Instant::now() }
    }

    fn begin(&mut self, now: Instant) {
        self.out += 1;
        self.free_at = self.free_at.max(now.checked_sub(CATCH_UP).unwrap_or(now)) + self.gap;
    }
}

enum Done {
    Opened(i32, Option<takeover::Loaded>),
    Visited {
        index: i32,
        opening: u64,
        line: Line,
        visited: Box<Visited>,
    },
    /// A task queue, and its pollers with the time of their last polls.
    SawPollers(String, Option<Vec<(String, i64)>>),
}

struct Scheduler {
    context: Arc<MirrorContext>,
    shards: Shards,
    tasks: JoinSet<Done>,
    opening: Vec<i32>,
    openings: u64,
    shares: [LineShare; Line::ALL.len()],
    coverage: Coverage,
    long_polls: LongPolls,
    report: MirrorReport,
}

/// Runs until it is dropped, or until the group's thread ends.
pub async fn run(context: Arc<MirrorContext>, partitions: usize, owned: watch::Receiver<Vec<i32>>) {
    let shards = Shards::new(partitions);
    let mut scanner = JoinSet::new();
    scanner.spawn(Scanner::new(context.clone(), shards.clone()).run());
    let scheduler = Scheduler {
        shards,
        tasks: JoinSet::new(),
        opening: Vec::new(),
        openings: 0,
        shares: Line::ALL.map(|line| LineShare::of(line, context.settings().max_calls_per_second)),
        coverage: Coverage::default(),
        long_polls: LongPolls::new(&context),
        report: MirrorReport::new(context.clone()),
        context,
    };
    tokio::select! {
        () = scheduler.run(owned) => {}
        _ = scanner.join_all() => {}
    }
}

impl Scheduler {
    async fn run(mut self, mut owned: watch::Receiver<Vec<i32>>) {
        let mut hints = hint_feed::start(&self.context);
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut tick = 0;
        loop {
            let next_due = self.start_visits();
            tokio::select! {
                _ = ticks.tick() => {
                    self.follow_ownership(&owned.borrow_and_update());
                    self.handle_tick(tick);
                    tick += 1;
                }
                changed = owned.changed() => match changed {
                    Ok(()) => self.follow_ownership(&owned.borrow_and_update()),
                    Err(_) => return,
                },
                Some(done) = self.tasks.join_next() => {
                    self.handle_done(done.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic())));
                }
                Some(hint) = hints.recv() => self.handle_hint(&hint),
                Some(word) = self.long_polls.next_word() => self.handle_word(word),
                () = tokio::time::sleep_until(next_due.into()) => {}
            }
        }
    }

    fn follow_ownership(&mut self, owned: &[i32]) {
        let mut shards = self.shards.lock();
        let before = shards.len();
        shards.retain(|index, shard| owned.contains(index) && !shard.writer.is_broken());
        if shards.len() < before {
            self.long_polls.retain(|workflow_id| shards.contains_key(&self.shards.index_of(workflow_id)));
        }
        for &index in owned {
            if !shards.contains_key(&index) && !self.opening.contains(&index) {
                self.opening.push(index);
                let (context, partitions) = (self.context.clone(), self.shards.partitions());
                self.tasks.spawn(async move {
                    let loaded = takeover::open(context.clone(), index, partitions).await;
                    if let Err(error) = &loaded {
                        context.failures.add(index, error, false);
                        tokio::time::sleep(Duration::from_secs(1)).await;
                    }
                    Done::Opened(index, loaded.ok())
                });
            }
        }
    }

    fn handle_tick(&mut self, tick: u64) {
        let now = Now::read();
        for doubt in self.coverage.poll_doubts(now.instant) {
            self.shards.lock().values_mut().for_each(|shard| shard.tracker.handle_doubt(&doubt, now));
        }
        for task_queue in self.coverage.poll_looks(now.instant) {
            self.look_at_pollers(task_queue);
        }
        if tick.is_multiple_of(TICKS_A_SECOND) {
            for shard in self.shards.lock().values_mut() {
                shard.tracker.drop_old_announcements(now.instant);
            }
            self.context.failures.end_quiet_ones();
            self.report.post(&self.shards);
        }
    }

    fn look_at_pollers(&mut self, task_queue: String) {
        let temporal = self.context.temporal.clone();
        self.tasks.spawn(async move {
            let look = temporal.pollers(&task_queue, TaskQueueType::Workflow);
            let pollers = tokio::time::timeout(CALL_TIMEOUT, look).await.ok().and_then(Result::ok);
            let last_polls = pollers.map(|pollers| {
                pollers.into_iter().map(|poller| (poller.identity, millis(poller.last_access_time))).collect()
            });
            Done::SawPollers(task_queue, last_polls)
        });
    }

    fn handle_hint(&mut self, hint: &Hint) {
        let now = Now::read();
        self.coverage.hear(hint, now.instant);
        if let Some(run) = &hint.run {
            self.shards.with_shard_of(&run.workflow_id, |shard| shard.tracker.handle_hint(run, now));
        }
    }

    fn handle_word(&mut self, word: Word) {
        let (Word::Changed(workflow_id) | Word::Ended(workflow_id)) = &word;
        self.shards.with_shard_of(workflow_id, |shard| match word {
            Word::Changed(_) => shard.tracker.handle_change(workflow_id, Now::read()),
            Word::Ended(_) => shard.tracker.handle_long_poll_end(workflow_id, Now::read()),
        });
    }

    /// Returns when to look again.
    fn start_visits(&mut self) -> Instant {
        let (now, mut shards) = (Now::read(), self.shards.lock());
        let mut next_due = now.instant + TICK;
        for (line, share) in Line::ALL.into_iter().zip(&mut self.shares) {
            while share.out < share.most {
                let due = shards
                    .iter_mut()
                    .filter(|(_, shard)| shard.is_scanned)
                    .filter_map(|(index, shard)| Some((shard.tracker.next_due(line)?, *index, shard)));
                let Some((at, index, shard)) = due.min_by_key(|(at, ..)| *at) else { break };
                if at.max(share.free_at) > now.instant {
                    next_due = next_due.min(at.max(share.free_at));
                    break;
                }
                let Some(plan) = shard.tracker.begin_visit(line, now) else { break };
                share.begin(now.instant);
                let (context, opening) = (self.context.clone(), shard.opening);
                let clients =
                    LiveServers::new(context.clone(), shard.writer.clone(), plan.workflow_id.clone());
                self.tasks.spawn(async move {
                    let visited = Visit::make(&context.rules, clients, plan, now).await.into();
                    Done::Visited { index, opening, line, visited }
                });
            }
        }
        next_due
    }

    fn handle_done(&mut self, done: Done) {
        let (now, mut shards) = (Now::read(), self.shards.lock());
        match done {
            Done::Opened(index, loaded) => {
                self.opening.retain(|opening| *opening != index);
                let Some(takeover::Loaded { checkpoints, horizon, announced, writer }) = loaded else {
                    return;
                };
                let covered = self.coverage.covered().cloned().collect();
                let mut tracker = Tracker::new(self.context.settings(), checkpoints, horizon, covered, now);
                announced.iter().for_each(|run| tracker.announce(run, now));
                self.openings += 1;
                shards.insert(index, Shard { opening: self.openings, writer, tracker, is_scanned: false });
            }
            Done::Visited { index, opening, line, visited } => {
                self.shares[line as usize].out -= 1;
                if let Some(shard) = shards.get_mut(&index).filter(|shard| shard.opening == opening) {
                    let workflow_id = visited.workflow_id.clone();
                    shard.tracker.end_visit(*visited, |run| self.long_polls.offer(&workflow_id, run), now);
                }
            }
            Done::SawPollers(task_queue, Some(pollers)) => {
                self.coverage.see_pollers(&task_queue, pollers, now.instant);
            }
            Done::SawPollers(_, None) => {}
        }
    }
}
