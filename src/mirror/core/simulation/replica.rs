//! One mirror with one shard: what the scheduler and the scanner do, with no I/O.

use std::time::Instant;

use futures::FutureExt;

use super::calls::Calls;
use super::faults::Fault;
use super::world::MirrorWorld;
use crate::mirror::core::stuck::StuckReason;
use crate::mirror::core::{
    CopyRules, Coverage, Discovery, Line, Listed, Needs, OpenRun, Tracker, Visit, Visited,
};

pub struct ModelMirror<'a> {
    rules: &'a CopyRules,
    tracker: Tracker,
    coverage: Coverage,
    discovery: Discovery,
    scan_at: Instant,
    is_scanned: bool,
    is_broken: bool,
    /// Visits whose end the tracker has not heard of. News can come meanwhile.
    out: Vec<Visited>,
    /// There is room for one.
    long_poll: Option<String>,
}

impl<'a> ModelMirror<'a> {
    pub fn start(rules: &'a CopyRules, world: &mut MirrorWorld) -> Self {
        world.hints.clear();
        let (checkpoints, now) = (world.checkpoints.values().cloned().collect(), world.now);
        Self {
            rules,
            tracker: Tracker::new(&rules.settings, checkpoints, world.horizon, Default::default(), now),
            coverage: Coverage::default(),
            discovery: Discovery::new(&rules.settings, now.instant),
            scan_at: now.instant,
            is_scanned: false,
            is_broken: false,
            out: Vec::new(),
            long_poll: None,
        }
    }

    pub fn restart(&mut self, world: &mut MirrorWorld) {
        *self = Self::start(self.rules, world);
    }

    pub fn is_broken(&self) -> bool {
        self.is_broken
    }

    pub fn turn(&mut self, world: &mut MirrorWorld) {
        if !world.has_fault(Fault::LateHints) {
            self.take_news(world);
        }
        if world.now.instant >= self.scan_at {
            self.scan(world);
        }
        for visited in std::mem::take(&mut self.out) {
            if world.random.bool() { self.end_visit(visited, world) } else { self.out.push(visited) }
        }
        for line in [Line::Prompt, Line::Idle, Line::Stuck] {
            while !self.is_broken && self.tracker.next_due(line).is_some_and(|at| at <= world.now.instant) {
                let (plan, now) = (self.tracker.begin_visit(line, world.now).unwrap(), world.now);
                let calls = Calls::new(world, &plan.workflow_id);
                let visited = Visit::make(self.rules, calls, plan, now).now_or_never().unwrap();
                self.is_broken =
                    visited.outcome.as_ref().is_err_and(|stuck| stuck.reason == StuckReason::Kafka);
                self.out.push(visited);
            }
        }
    }

    fn take_news(&mut self, world: &mut MirrorWorld) {
        let now = world.now;
        for hint in world.hints.drain(..).filter(|_| self.rules.settings.copy.has_streams()) {
            self.coverage.hear(&hint, now.instant);
            hint.run.iter().for_each(|run| self.tracker.handle_hint(run, now));
        }
        for task_queue in self.coverage.poll_looks(now.instant) {
            self.coverage.see_pollers(&task_queue, world.pollers.clone().into_iter().collect(), now.instant);
        }
        self.coverage.poll_doubts(now.instant).iter().for_each(|doubt| self.tracker.handle_doubt(doubt, now));
        self.tracker.drop_old_announcements(now.instant);
        // A long poll that begins after a task still reports it, since it reads the history from its start.
        let is_out =
            |workflow_id: &String| self.out.iter().any(|visited| visited.workflow_id == *workflow_id);
        for workflow_id in std::mem::take(&mut world.changes) {
            if self.long_poll.as_ref() == Some(&workflow_id) {
                self.tracker.handle_change(&workflow_id, now);
            } else if is_out(&workflow_id) {
                world.changes.push(workflow_id);
            }
        }
        if let Some(workflow_id) = self.long_poll.take_if(|_| world.has_fault(Fault::FailedLongPoll)) {
            self.tracker.handle_long_poll_end(&workflow_id, now);
        }
    }

    fn scan(&mut self, world: &mut MirrorWorld) {
        let needs = Needs {
            horizon: self.tracker.horizon(),
            has_new_shard: !self.is_scanned,
            open_workflows: self.tracker.waiting(),
            awaited_since: self.tracker.take_awaited_since(),
        };
        let scan = self.discovery.next_scan(&needs, world.now);
        let runs = world.list(&scan.span);
        let newest = runs.iter().map(Listed::changed_at).max().unwrap_or(0);
        if !scan.is_probe() {
            runs.into_iter().for_each(|run| self.tracker.handle_listed(run, world.now));
            self.is_scanned = true;
        }
        if let Some(until) = scan.clears_until {
            world.horizon = self.tracker.safe_horizon(until);
            for key in self.tracker.forget_before(world.horizon) {
                world.checkpoints.remove(&key);
            }
        }
        self.scan_at = world.now.instant + self.discovery.end_scan(&scan, newest, false, world.now.instant);
    }

    fn end_visit(&mut self, visited: Visited, world: &MirrorWorld) {
        let workflow_id = visited.workflow_id.clone();
        let offer = |run: Option<(&OpenRun, _)>| {
            self.long_poll.take_if(|known| *known == workflow_id);
            run.is_some() && *self.long_poll.get_or_insert(workflow_id.clone()) == workflow_id
        };
        self.tracker.end_visit(visited, offer, world.now);
    }
}
