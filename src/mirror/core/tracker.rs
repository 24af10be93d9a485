//! What one shard knows of its workflows: which are due, which are done, and what may be forgotten.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::{Duration, Instant};

use super::announced::Announced;
use super::coverage::Doubt;
use super::discovery::Listed;
use super::followed::{Followed, OpenRun, PARKED_PAUSE};
use super::pacing::{Line, News, Pacing, QUIET_PAUSE};
use super::stuck::Stuck;
use super::visit::{HintedProgress, Pace, VisitPlan, Visited};
use crate::config::{Copying, Mirror};
use crate::now::Now;
use crate::wire::checkpoint::Checkpoint;
use crate::wire::hint::RunNews;

#[derive(Clone, Copy, Default, PartialEq)]
enum VisitTurn {
    Due(Line, Instant),
    /// With whether the visit must not trust hints, and the line of news that has come meanwhile.
    Visiting {
        doubts: bool,
        called: Option<Line>,
    },
    #[default]
    Resting,
}

#[derive(Default)]
struct Tracked {
    followed: Followed,
    /// Listed while a visit was out.
    late: Vec<Listed>,
    turn: VisitTurn,
    hinted: Option<HintedProgress>,
    /// It has been read since the last reason to think that it had news untold.
    is_trusted: bool,
    has_long_poll: bool,
    visited_at: Option<Instant>,
    stuck: Option<Stuck>,
    /// For whichever reasons.
    stuck_since: Option<Instant>,
    failures: u32,
}

impl Tracked {
    fn idle_time(&self, now: Now) -> Duration {
        self.followed.current().and_then(|chain| chain.changed_at).map_or(Duration::ZERO, |at| now.since(at))
    }

    fn accumulator_queue(&self) -> Option<&String> {
        self.followed.reading.open_run.as_ref()?.accumulator_queue.as_ref()
    }

    fn news(&self, covered: &HashSet<String>) -> News {
        if self.accumulator_queue().is_some_and(|queue| covered.contains(queue)) {
            News::Hints
        } else if self.has_long_poll {
            News::LongPoll
        } else {
            News::Polling
        }
    }
}

/// A workflow that has something left to copy.
pub struct Unfinished<'a> {
    pub workflow_id: &'a str,
    /// None where its run is not known to be open.
    pub news: Option<News>,
    pub uncopied_events: u64,
    pub stuck: Option<&'a Stuck>,
    pub stuck_since: Option<Instant>,
}

pub struct Tracker {
    /// Runs that closed before this are finished, unless a checkpoint says otherwise.
    horizon: i64,
    copy: Copying,
    pacing: Pacing,
    entries: HashMap<String, Tracked>,
    lines: [BTreeSet<(Instant, String)>; Line::ALL.len()],
    /// The task queues whose hints tell all.
    covered: HashSet<String>,
    announced: Announced,
    awaited_since: Option<i64>,
}

impl Tracker {
    pub fn new(
        settings: &Mirror,
        checkpoints: Vec<Checkpoint>,
        horizon: i64,
        covered: HashSet<String>,
        now: Now,
    ) -> Self {
        let mut tracker = Self {
            horizon,
            copy: settings.copy,
            pacing: Pacing::new(settings, now.wall_millis as u64),
            entries: HashMap::new(),
            lines: Default::default(),
            covered,
            announced: Announced::default(),
            awaited_since: None,
        };
        for checkpoint in checkpoints {
            tracker.entry(&checkpoint.workflow_id).followed.restore(checkpoint);
        }
        tracker.look_again(|_| true, now);
        tracker
    }

    fn entry(&mut self, workflow_id: &str) -> &mut Tracked {
        let new = || Tracked { followed: Followed::new(self.copy), ..Tracked::default() };
        self.entries.entry(workflow_id.into()).or_insert_with(new)
    }

    pub fn horizon(&self) -> i64 {
        self.horizon
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// How many wait for a visit, as each does until it is finished.
    pub fn waiting(&self) -> usize {
        self.lines.iter().map(BTreeSet::len).sum()
    }

    /// Has a workflow visited by `at`, in this line or a more urgent one. One that is stuck keeps its place.
    fn call(&mut self, workflow_id: &str, line: Line, mut at: Instant) {
        let Some(entry) = self.entries.get_mut(workflow_id) else { return };
        match &mut entry.turn {
            VisitTurn::Visiting { called, .. } => {
                *called = Some(called.filter(|known| *known < line).unwrap_or(line));
                return;
            }
            VisitTurn::Resting if !entry.followed.has_work() => return,
            VisitTurn::Resting => {}
            &mut VisitTurn::Due(known_line, known_at) => {
                let keeps_its_place = match known_line {
                    Line::Stuck => line != Line::Stuck || known_at <= at,
                    _ => known_line < line || (known_line == line && known_at <= at),
                };
                if keeps_its_place {
                    return;
                }
                self.lines[known_line as usize].remove(&(known_at, workflow_id.into()));
                if known_line == Line::Idle {
                    at = at.min(known_at);
                }
            }
        }
        entry.turn = VisitTurn::Due(line, at);
        self.lines[line as usize].insert((at, workflow_id.into()));
    }

    /// For a workflow that is known to have news.
    fn call_promptly(&mut self, workflow_id: &str, now: Now) {
        let Some(entry) = self.entries.get(workflow_id) else { return };
        let stuck = entry.stuck.as_ref().map(|stuck| stuck.reason);
        let stuck = stuck.filter(|_| matches!(entry.turn, VisitTurn::Due(Line::Stuck, _)));
        let (line, pause) = self.pacing.on_news(entry.news(&self.covered), entry.idle_time(now), stuck);
        let at = entry.visited_at.map_or(now.instant, |at| now.instant.max(at + pause));
        self.call(workflow_id, line, at);
    }

    /// Those that changed last go first.
    fn look_again(&mut self, is_chosen: impl Fn(&Tracked) -> bool, now: Now) {
        let mut chosen = Vec::new();
        for (workflow_id, entry) in self.entries.iter_mut().filter(|(_, entry)| is_chosen(entry)) {
            entry.is_trusted = false;
            let rank = Duration::from_micros(entry.idle_time(now).as_secs()).min(Duration::from_secs(1));
            chosen.push((workflow_id.clone(), now.instant + rank));
        }
        for (workflow_id, at) in chosen {
            self.call(&workflow_id, Line::Idle, at);
        }
    }

    pub fn handle_doubt(&mut self, Doubt { task_queue, is_covered }: &Doubt, now: Now) {
        if *is_covered {
            self.covered.insert(task_queue.clone());
        } else {
            self.covered.remove(task_queue);
        }
        // A visit that is out may be about to learn that its run is on that queue.
        let is_out = |entry: &Tracked| matches!(entry.turn, VisitTurn::Visiting { .. });
        self.look_again(|entry| entry.accumulator_queue() == Some(task_queue) || is_out(entry), now);
    }

    /// All that is taken from a hint which was sent before the shard was opened.
    pub fn announce(&mut self, run: &RunNews, now: Now) {
        let known = self.entries.get(&run.workflow_id);
        if !known.is_some_and(|entry| entry.followed.knows_chain(&run.first_run_id)) {
            self.announced.add(run, now.instant);
        }
    }

    pub fn handle_hint(&mut self, run: &RunNews, now: Now) {
        self.announce(run, now);
        let Some(entry) = self.entries.get_mut(&run.workflow_id) else { return };
        let Some(progress) = run.progress else { return self.handle_change(&run.workflow_id, now) };
        match &entry.hinted {
            Some(hinted) if hinted.run_id != run.run_id => entry.is_trusted = false,
            // Two workers' hints have passed each other, or a failover has set the run back.
            Some(hinted) if hinted.progress.history_length > progress.history_length => {
                entry.hinted = None;
                return self.handle_change(&run.workflow_id, now);
            }
            _ => {}
        }
        entry.hinted = Some(HintedProgress { run_id: run.run_id.clone(), progress });
        let is_copied = |chain: &Checkpoint| chain.run_id == run.run_id && chain.offset >= progress.head;
        if progress.is_closed || !entry.followed.current().is_some_and(is_copied) {
            self.call_promptly(&run.workflow_id, now);
        } else if entry.news(&self.covered) == News::Hints {
            self.call(&run.workflow_id, Line::Idle, now.instant + QUIET_PAUSE);
        }
    }

    /// Something has happened to the workflow, and no hint says what.
    pub fn handle_change(&mut self, workflow_id: &str, now: Now) {
        let Some(entry) = self.entries.get_mut(workflow_id) else { return };
        entry.is_trusted = false;
        self.call_promptly(workflow_id, now);
    }

    pub fn handle_long_poll_end(&mut self, workflow_id: &str, now: Now) {
        let Some(entry) = self.entries.get_mut(workflow_id) else { return };
        entry.has_long_poll = false;
        self.call(workflow_id, Line::Idle, now.instant);
    }

    fn is_new(&self, run: &Listed) -> bool {
        let has_streams = self.copy.has_streams();
        let is_same =
            |late: &Listed| late.run_id == run.run_id && (has_streams || late.closed_at == run.closed_at);
        let is_news = |entry: &Tracked| entry.followed.is_news(run) && !entry.late.iter().any(is_same);
        run.closed_at.is_none_or(|at| at >= self.horizon)
            && self.entries.get(&run.workflow_id).map_or(has_streams || !run.has_continued, is_news)
    }

    /// No worker sees a run end that is terminated or times out.
    fn is_end_of_current(&self, run: &Listed) -> bool {
        let is_current = |entry: &Tracked| {
            entry.stuck.is_none() && entry.followed.current().is_none_or(|chain| chain.run_id == run.run_id)
        };
        let has_work = |entry: &&Tracked| entry.turn != VisitTurn::Resting;
        run.closed_at.is_some() && self.entries.get(&run.workflow_id).filter(has_work).is_some_and(is_current)
    }

    pub fn wants(&self, run: &Listed) -> bool {
        self.is_new(run) || (self.copy.has_streams() && self.is_end_of_current(run))
    }

    pub fn handle_listed(&mut self, run: Listed, now: Now) {
        if !self.wants(&run) {
            return;
        }
        let workflow_id = run.workflow_id.clone();
        if self.is_new(&run) {
            let entry = self.entry(&workflow_id);
            match entry.turn {
                VisitTurn::Visiting { .. } => entry.late.push(run),
                _ => entry.followed.add_listed(run),
            }
        }
        self.handle_change(&workflow_id, now);
    }

    /// The start of the earliest chain that a visit has waited for since this was last asked.
    pub fn take_awaited_since(&mut self) -> Option<i64> {
        self.awaited_since.take()
    }

    pub fn drop_old_announcements(&mut self, now: Instant) {
        let is_followed =
            |id: &str| self.entries.get(id).is_some_and(|entry| entry.turn != VisitTurn::Resting);
        self.announced.drop_old(is_followed, now);
    }

    pub fn next_due(&self, line: Line) -> Option<Instant> {
        self.lines[line as usize].first().map(|(at, _)| *at)
    }

    /// Lends out the workflow that is due first. [`Tracker::end_visit`] takes it back.
    pub fn begin_visit(&mut self, line: Line, now: Now) -> Option<VisitPlan> {
        let (_, workflow_id) = self.lines[line as usize].pop_first()?;
        let entry = self.entries.get_mut(&workflow_id)?;
        let doubts = !entry.is_trusted || line == Line::Sweep;
        entry.turn = VisitTurn::Visiting { doubts, called: None };
        entry.is_trusted = true;
        entry.visited_at = Some(now.instant);
        Some(VisitPlan {
            followed: entry.followed.clone(),
            hinted: entry.hinted.clone(),
            trusts_hints: !doubts && entry.news(&self.covered) == News::Hints,
            announced: self.announced.of(&workflow_id),
            workflow_id,
        })
    }

    /// `long_poll` is offered a run that would else be polled, and its idle time. It returns whether the run has one.
    pub fn end_visit(
        &mut self,
        Visited { workflow_id, mut followed, announced, outcome }: Visited,
        long_poll: impl FnOnce(Option<(&OpenRun, Duration)>) -> bool,
        now: Now,
    ) {
        let Some(entry) = self.entries.get_mut(&workflow_id) else { return };
        let VisitTurn::Visiting { doubts, called } = std::mem::take(&mut entry.turn) else { return };
        entry.late.drain(..).for_each(|run| followed.add_listed(run));
        self.announced.update(&workflow_id, announced, |first_run_id| followed.knows_chain(first_run_id));
        entry.followed = followed;
        let pace = outcome.as_ref().ok().copied();
        let is_caught_up = matches!(pace, Some(Pace::CaughtUp | Pace::OwesAck));
        entry.is_trusted &= is_caught_up || (pace.is_some() && !doubts);
        entry.failures = if outcome.is_ok() { 0 } else { entry.failures.saturating_add(1) };
        let stuck_since = entry.stuck_since.unwrap_or(now.instant);
        entry.stuck_since = outcome.is_err().then_some(stuck_since);
        let idle_time = entry.idle_time(now);
        let needs_long_poll = pace.is_some() && entry.news(&self.covered) != News::Hints;
        let open_run = entry.followed.reading.open_run.as_ref().filter(|_| needs_long_poll);
        entry.has_long_poll = long_poll(open_run.map(|run| (run, idle_time)));
        let (line, pause) = match &outcome {
            Err(stuck) => self.pacing.when_stuck(stuck.reason, entry.failures, now.instant - stuck_since),
            Ok(Pace::MoreReady) => (Line::Prompt, Duration::ZERO),
            Ok(Pace::Rests(pause)) => self.pacing.when_resting(*pause),
            Ok(Pace::OwesAck | Pace::AwaitsChain(_)) => self.pacing.soon(),
            Ok(Pace::CaughtUp)
                if entry.followed.current().is_none() && entry.followed.next_unplaced().is_none() =>
            {
                (Line::Idle, PARKED_PAUSE)
            }
            Ok(Pace::CaughtUp) => self.pacing.when_caught_up(entry.news(&self.covered), idle_time),
        };
        if let Some(Pace::AwaitsChain(since)) = pace {
            self.awaited_since = Some(self.awaited_since.map_or(since, |known| known.min(since)));
        }
        entry.stuck = outcome.err();
        let (is_parked, is_trusted) = (entry.followed.why_parked().is_some(), entry.is_trusted);
        self.call(&workflow_id, line, now.instant + pause);
        if is_parked {
            self.call(&workflow_id, Line::Idle, now.instant + PARKED_PAUSE);
        }
        match called {
            Some(Line::Prompt) => self.call_promptly(&workflow_id, now),
            Some(line) if is_trusted => self.call(&workflow_id, line, now.instant + QUIET_PAUSE),
            Some(line) => self.call(&workflow_id, line, now.instant),
            None => {}
        }
    }

    /// The latest horizon, up to `wanted`, that passes no run which a restart would then overlook.
    pub fn safe_horizon(&self, wanted: i64) -> i64 {
        let unstored = self.entries.values().flat_map(|entry| {
            entry.late.iter().map(|run| run.started_at).chain(entry.followed.earliest_unstored())
        });
        unstored.fold(wanted, i64::min).max(self.horizon)
    }

    /// Forgets chains that finished before the horizon, and returns their checkpoints' keys.
    pub fn forget_before(&mut self, horizon: i64) -> Vec<String> {
        self.horizon = horizon;
        let at_home =
            self.entries.values_mut().filter(|entry| !matches!(entry.turn, VisitTurn::Visiting { .. }));
        let keys = at_home.flat_map(|entry| entry.followed.forget_before(horizon)).collect();
        self.entries.retain(|_, entry| entry.turn != VisitTurn::Resting || entry.followed.is_worth_keeping());
        keys
    }

    pub fn unfinished(&self) -> impl Iterator<Item = Unfinished<'_>> {
        self.entries.iter().filter(|(_, entry)| entry.turn != VisitTurn::Resting).map(
            |(workflow_id, entry)| {
                let Tracked { followed, hinted, .. } = entry;
                let uncopied = |chain: &Checkpoint| {
                    let hinted = hinted.as_ref().filter(|hinted| hinted.run_id == chain.run_id);
                    followed
                        .reading
                        .head
                        .max(hinted.map_or(0, |hinted| hinted.progress.head))
                        .saturating_sub(chain.offset)
                };
                Unfinished {
                    workflow_id,
                    news: followed.reading.open_run.as_ref().map(|_| entry.news(&self.covered)),
                    uncopied_events: followed.current().map_or(0, uncopied),
                    stuck: entry.stuck.as_ref().or(followed.why_parked()),
                    stuck_since: entry.stuck_since,
                }
            },
        )
    }
}
