//! The mirror's loop: opens the shards that this replica owns, scans for runs, and starts visits as they fall due.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::task::JoinSet;

use super::Plan;
use super::discovery::{self, Listed, Span};
use super::membership::partition_of;
use super::roster::{Followed, Pace, Roster, Stuck};
use super::shard;
use super::visit::Visit;
use super::writer::{Submission, Writer};
use crate::telemetry::board::{self, Held, LIST_LENGTH, MirrorView};
use crate::telemetry::metrics::METRICS;
use crate::telemetry::problems::GRACE;
use crate::telemetry::{lock, now_millis};
use crate::wire::checkpoint::{HORIZON_KEY, Horizon, VERSION};
use crate::wire::to_json;

/// Visits at once: to healthy workflows, and to stuck ones. Each may hold a page of 2 MB.
const VISITS: [usize; 2] = [32, 8];
const TICK: Duration = Duration::from_millis(250);
const SCAN_INTERVAL: Duration = Duration::from_millis(500);
const WHOLE_SCAN_INTERVAL: Duration = Duration::from_secs(30);
/// A scan for new runs looks back this far from the newest that it has found, not from the present: the
/// visibility store can lag by any time. The whole scan finds the rest.
const SCAN_OVERLAP_MS: i64 = 5_000;
/// Workflow IDs that one replica keeps track of. More wait in the visibility store.
const MAX_WORKFLOWS: usize = 500_000;
/// One slow query or one failed transaction gives these reasons too.
const PASSING: [&str; 5] = ["unreachable", "overloaded", "busy", "no_worker", "kafka"];

struct Shard {
    /// Tells this opening from an earlier one of the same partition.
    opening: u64,
    writer: Writer,
    roster: Roster,
    /// Whether a whole scan has been made since it was opened.
    scanned: bool,
}

/// Shared with the scan, which drops known runs page by page. No lock is held across an await.
type Shards = Arc<Mutex<HashMap<i32, Shard>>>;

enum Done {
    Opened(i32, Option<shard::Loaded>),
    Visited {
        index: i32,
        opening: u64,
        stuck: bool,
        workflow_id: String,
        followed: Box<Followed>,
        outcome: Result<Pace, Stuck>,
    },
}

struct Scheduler {
    plan: Arc<Plan>,
    partitions: usize,
    shards: Shards,
    tasks: JoinSet<Done>,
    opening: Vec<i32>,
    openings: u64,
    visits: [usize; 2],
    stuck_counts: BTreeMap<&'static str, i64>,
}

/// Runs until it is dropped, or until the group's thread ends.
pub async fn run(plan: Arc<Plan>, partitions: usize, mut owned: watch::Receiver<Vec<i32>>) {
    let mut this = Scheduler {
        plan,
        partitions,
        shards: Shards::default(),
        tasks: JoinSet::new(),
        opening: Vec::new(),
        openings: 0,
        visits: [0; 2],
        stuck_counts: [("no_worker", 0)].into(),
    };
    this.tasks.spawn(scan_for_ever(this.plan.clone(), partitions, this.shards.clone()));
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    for tick in 0u64.. {
        loop {
            let next_due = this.start_visits();
            tokio::select! {
                _ = ticks.tick() => break,
                changed = owned.changed() => if changed.is_err() { return } else { break },
                Some(done) = this.tasks.join_next() => this.finish(done.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))),
                () = tokio::time::sleep_until(next_due.into()) => {}
            }
        }
        this.follow_ownership(&owned.borrow_and_update());
        if tick % 4 == 0 {
            this.plan.failures.end_quiet_ones();
            this.report();
        }
    }
}

impl Scheduler {
    fn follow_ownership(&mut self, owned: &[i32]) {
        let mut shards = lock(&self.shards);
        shards.retain(|index, shard| owned.contains(index) && !shard.writer.is_broken());
        for &index in owned {
            if !shards.contains_key(&index) && !self.opening.contains(&index) {
                self.opening.push(index);
                let (plan, partitions) = (self.plan.clone(), self.partitions);
                self.tasks.spawn(async move {
                    let loaded = shard::open(plan.clone(), index, partitions).await;
                    if let Err(error) = &loaded {
                        plan.failures.add(index, error, false);
                        tokio::time::sleep(Duration::from_secs(1)).await;
                    }
                    Done::Opened(index, loaded.ok())
                });
            }
        }
    }

    /// Returns when to look again.
    fn start_visits(&mut self) -> Instant {
        let (now, mut shards) = (Instant::now(), lock(&self.shards));
        let mut next_due = now + TICK;
        for stuck in [false, true] {
            while self.visits[usize::from(stuck)] < VISITS[usize::from(stuck)] {
                // A shard's chains are ordered only once all of them have been listed.
                let due = shards
                    .iter_mut()
                    .filter(|(_, shard)| shard.scanned)
                    .filter_map(|(index, shard)| Some((shard.roster.next_due(stuck)?, *index, shard)));
                let Some((at, index, shard)) = due.min_by_key(|(at, ..)| *at) else { break };
                if at > now {
                    next_due = next_due.min(at);
                    break;
                }
                let Some((workflow_id, followed)) = shard.roster.begin_visit(stuck) else { break };
                let (plan, writer, opening, mut followed) =
                    (self.plan.clone(), shard.writer.clone(), shard.opening, Box::new(followed));
                self.visits[usize::from(stuck)] += 1;
                self.tasks.spawn(async move {
                    let outcome = Visit {
                        plan: &plan,
                        writer: &writer,
                        workflow_id: &workflow_id,
                        followed: &mut followed,
                    }
                    .run()
                    .await;
                    Done::Visited { index, opening, stuck, workflow_id, followed, outcome }
                });
            }
        }
        next_due
    }

    fn finish(&mut self, done: Done) {
        let (now, mut shards) = (Instant::now(), lock(&self.shards));
        match done {
            Done::Opened(index, loaded) => {
                self.opening.retain(|opening| *opening != index);
                if let Some(shard::Loaded { checkpoints, horizon, writer }) = loaded {
                    self.openings += 1;
                    let roster = Roster::new(checkpoints, horizon, self.plan.settings.poll_interval.0, now);
                    shards.insert(index, Shard { opening: self.openings, writer, roster, scanned: false });
                }
            }
            Done::Visited { index, opening, stuck, workflow_id, followed, outcome } => {
                self.visits[usize::from(stuck)] -= 1;
                if let Some(shard) = shards.get_mut(&index).filter(|shard| shard.opening == opening) {
                    shard.roster.end_visit(&workflow_id, *followed, outcome, now);
                }
            }
        }
    }

    fn report(&mut self) {
        let (name, shards) = (self.plan.name.as_str(), lock(&self.shards));
        let mut view = MirrorView {
            events: METRICS.mirror_events.with([name]).get(),
            gaps: METRICS.mirror_gaps.with([name]).get(),
            ..MirrorView::default()
        };
        let (mut lag, mut examples) = (0, BTreeMap::new());
        self.stuck_counts.values_mut().for_each(|count| *count = 0);
        for (workflow_id, followed) in shards.values().flat_map(|shard| shard.roster.unfinished()) {
            view.workflows += 1;
            lag += followed
                .current()
                .map_or(0, |index| followed.reading.head.saturating_sub(followed.chains[index].offset));
            let stuck = followed.stuck.as_ref().or(followed.parked.first().map(|parked| &parked.stuck));
            let Some(Stuck { reason, detail }) = stuck else { continue };
            *self.stuck_counts.entry(reason).or_default() += 1;
            if !PASSING.contains(reason) || followed.stuck_since.is_some_and(|since| since.elapsed() >= GRACE)
            {
                examples
                    .entry(*reason)
                    .or_insert_with(|| format!("the workflow {workflow_id} cannot be copied: {detail}"));
            }
            if view.stuck.len() < 5 * LIST_LENGTH {
                view.stuck.push(Held {
                    group: None,
                    workflow_id: workflow_id.clone(),
                    reason,
                    detail: detail.clone(),
                    waiting: 0,
                });
            }
        }
        for (reason, count) in &self.stuck_counts {
            METRICS.mirror_stuck_workflows.with([name, reason]).set(*count);
            self.plan.component.track(reason, examples.get(reason).map_or(Ok(()), Err));
        }
        let overdue = shards
            .values()
            .filter_map(|shard| shard.roster.next_due(false))
            .min()
            .map_or(0, |at| at.elapsed().as_secs());
        METRICS.mirror_lag_seconds.with([name]).set(overdue as i64);
        METRICS.mirror_lag_events.with([name]).set(lag.min(i64::MAX as u64) as i64);
        METRICS.mirror_workflows.with([name]).set(view.workflows as i64);
        board::post_mirror(name, view);
    }
}

async fn scan_for_ever(plan: Arc<Plan>, partitions: usize, shards: Shards) -> Done {
    let ttl = plan.settings.checkpoint_ttl;
    let (mut whole_due_at, mut newest) = (Instant::now(), 0);
    loop {
        let began = now_millis();
        let (openings, horizon, known, has_new_shard) = {
            let shards = lock(&shards);
            let openings: Vec<u64> = shards.values().map(|shard| shard.opening).collect();
            let known: usize = shards.values().map(|shard| shard.roster.len()).sum();
            (
                openings,
                shards.values().map(|shard| shard.roster.horizon).min(),
                known,
                shards.values().any(|shard| !shard.scanned),
            )
        };
        if let Some(horizon) = horizon {
            let is_whole = has_new_shard || Instant::now() >= whole_due_at;
            let span = if is_whole {
                Span::OpenSince(horizon)
            } else {
                Span::StartedSince(newest.max(horizon) - SCAN_OVERLAP_MS)
            };
            let is_new = |run: &Listed| {
                let shards = lock(&shards);
                shards
                    .get(&partition_of(&run.workflow_id, partitions))
                    .is_some_and(|shard| openings.contains(&shard.opening) && shard.roster.is_new(run))
            };
            let scan = discovery::scan(&plan, span, MAX_WORKFLOWS.saturating_sub(known).max(1), is_new).await;
            if let Some((runs, are_all)) = plan
                .component
                .track("discovery", scan.map_err(|error| format!("cannot list workflows: {error}")))
            {
                // Runs that were left out started after these, and the horizon must not pass them.
                let listed_until = runs.last().filter(|_| !are_all).map_or(i64::MAX, |run| run.started_at);
                newest = runs.last().map_or(newest, |run| newest.max(run.started_at));
                enrol(&shards, partitions, runs, &openings, is_whole);
                if is_whole {
                    whole_due_at = Instant::now() + WHOLE_SCAN_INTERVAL.min(ttl.0);
                    clean_up(
                        &shards,
                        partitions,
                        &openings,
                        listed_until.min(began - ttl.as_millis() as i64),
                    )
                    .await;
                }
            }
        }
        tokio::time::sleep(if horizon.is_some() { SCAN_INTERVAL } else { TICK / 5 }).await;
    }
}

fn enrol(shards: &Shards, partitions: usize, runs: Vec<Listed>, openings: &[u64], is_whole: bool) {
    let (mut shards, now) = (lock(shards), Instant::now());
    for run in runs {
        if let Some(shard) = shards.get_mut(&partition_of(&run.workflow_id, partitions)) {
            shard.roster.add(run, now);
        }
    }
    for shard in shards.values_mut() {
        shard.scanned |= is_whole && openings.contains(&shard.opening);
    }
}

/// Moves each scanned shard's horizon toward `wanted`, and deletes the checkpoints that it passes.
async fn clean_up(shards: &Shards, partitions: usize, openings: &[u64], wanted: i64) {
    let mut writes = Vec::new();
    for shard in lock(shards).values_mut().filter(|shard| openings.contains(&shard.opening)) {
        let closed_before = shard.roster.safe_horizon(wanted);
        let deletions = shard.roster.forget_before(closed_before).into_iter().map(|key| (key, None));
        let horizon =
            (HORIZON_KEY.to_owned(), Some(to_json(&Horizon { version: VERSION, closed_before, partitions })));
        writes.push((
            shard.writer.clone(),
            Submission { events: Vec::new(), checkpoints: deletions.chain([horizon]).collect() },
        ));
    }
    // A failure breaks the shard, which is then read again from Kafka.
    futures::future::join_all(
        writes.into_iter().map(|(writer, submission)| async move { writer.commit(submission).await.is_ok() }),
    )
    .await;
}
