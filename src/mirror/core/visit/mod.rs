//! One visit to one workflow: place its new runs, read a page of its stream, and commit that with its checkpoint.
//!
//! Streams are read from the history or by query, which add nothing to it and work on closed runs. Only a host with no
//! poll query is read by update. Each run is read to its end before the next, so what a continue-as-new drops is never missed.

mod fetching;
mod leaving;
mod outcomes;

use std::time::Duration;

use self::fetching::ReadPage;
use super::ack;
use super::announced::{AnnouncedChain, AnnouncedState};
use super::draft::{CopyRules, Draft};
use super::followed::{Followed, OpenRun, Reading};
use super::servers::{ChainWrite, Servers};
use super::stuck::{Stuck, StuckReason, WriteError};
use super::updates::pause_after;
use crate::now::Now;
use crate::temporal::{Cause, Description};
use crate::wire::checkpoint::Checkpoint;
use crate::wire::hint::Progress;
use crate::wire::stream::Page;

/// Runs placed in one visit, so that one workflow's past does not hold a turn for long.
const PLACED_AT_ONCE: usize = 16;

/// A run's progress, as its worker told it.
#[derive(Clone)]
pub struct HintedProgress {
    pub run_id: String,
    pub progress: Progress,
}

/// What a visit starts from.
pub struct VisitPlan {
    pub workflow_id: String,
    pub followed: Followed,
    pub hinted: Option<HintedProgress>,
    /// Whatever came after `hinted` will be told too.
    pub trusts_hints: bool,
    pub announced: Vec<AnnouncedChain>,
}

pub struct Visited {
    pub workflow_id: String,
    pub followed: Followed,
    pub announced: Vec<AnnouncedChain>,
    pub outcome: Result<Pace, Stuck>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Pace {
    MoreReady,
    CaughtUp,
    /// Caught up, but for an acknowledgement that must wait.
    OwesAck,
    /// Its run may have news, and must not be polled by update for this long.
    Rests(Duration),
    /// An earlier chain, which started then, is announced and not listed yet.
    AwaitsChain(i64),
}

pub struct Visit<'a, S> {
    rules: &'a CopyRules,
    servers: S,
    plan: VisitPlan,
    now: Now,
    /// How many poll updates the run has had, with this visit's.
    updates: u32,
}

impl<'a, S: Servers> Visit<'a, S> {
    pub async fn make(rules: &'a CopyRules, servers: S, plan: VisitPlan, now: Now) -> Visited {
        let mut visit = Self { rules, servers, plan, now, updates: 0 };
        let outcome = visit.run().await;
        let VisitPlan { workflow_id, followed, announced, .. } = visit.plan;
        Visited { workflow_id, followed, announced, outcome }
    }

    fn reading(&mut self) -> &mut Reading {
        &mut self.plan.followed.reading
    }

    async fn run(&mut self) -> Result<Pace, Stuck> {
        if !self.rules.settings.copy.has_streams() {
            return self.write_outcomes().await;
        }
        // A chain that its first visit left with no checkpoint would keep the horizon from moving.
        for chain in self.plan.followed.unstored().cloned().collect::<Vec<_>>() {
            self.commit(Draft::new(self.rules, chain)).await?;
        }
        let placed = self.place_runs().await?;
        if self.plan.followed.next_unplaced().is_some() {
            return Ok(Pace::MoreReady);
        }
        self.retry_parked().await;
        let Some(chain) = self.plan.followed.current().cloned() else { return Ok(Pace::CaughtUp) };
        if let Some(started_at) = self.earlier_chain(&chain).await? {
            return Ok(Pace::AwaitsChain(started_at));
        }
        match self.copy(&chain, placed).await {
            Err(stuck) if stuck.reason == StuckReason::VersionDrained => {
                self.plan.followed.park(chain.first_run_id, stuck, self.now.instant);
                Ok(Pace::MoreReady)
            }
            outcome => outcome,
        }
    }

    /// Finds the chain of each newly listed run. Returns the last description, which may save a call.
    async fn place_runs(&mut self) -> Result<Option<Description>, Stuck> {
        let mut last = None;
        for _ in 0..PLACED_AT_ONCE {
            let Some(listed) = self.plan.followed.next_unplaced() else { break };
            last = self.servers.describe(&listed.run_id).await?;
            // A run that is listed but deleted gets a chain too, so that its loss is reported.
            let first_run_id = match &last {
                Some(run) => self.servers.first_run_id(run).await?,
                None => listed.run_id.clone(),
            };
            self.plan.followed.place(first_run_id);
        }
        Ok(last)
    }

    /// The start of the earliest chain that must be copied first, and that no scan has found yet.
    async fn earlier_chain(&mut self, chain: &Checkpoint) -> Result<Option<i64>, Stuck> {
        let (VisitPlan { announced, followed, .. }, now) = (&mut self.plan, self.now.instant);
        let is_awaited = |other: &&mut AnnouncedChain| {
            chain.offset == 0
                && other.started_at < chain.started_at
                && !followed.knows_chain(&other.first_run_id)
        };
        let mut awaited: Vec<_> = announced.iter_mut().filter(is_awaited).collect();
        let Some(earliest) = awaited.iter().map(|other| other.started_at).min() else { return Ok(None) };
        if awaited.iter().all(|other| other.check_at <= now) {
            let listed = self.servers.runs_since(earliest - 1).await?;
            for other in &mut awaited {
                let run_id = &other.run_id;
                let is_listed = listed.contains(run_id) || self.servers.describe(run_id).await?.is_none();
                other.note_check(is_listed, now);
            }
            if awaited.iter().any(|other| other.standing == AnnouncedState::Unlisted) {
                self.servers
                    .warn("its events wait for an earlier run, which the visibility store has yet to list");
            }
        }
        Ok(Some(earliest))
    }

    /// One whose version has a worker again is the current chain from then on, being the older.
    async fn retry_parked(&mut self) {
        let Some(chain) = self.plan.followed.parked_to_retry(self.now.instant) else { return };
        let current = std::mem::take(self.reading());
        match self.copy(&chain, None).await {
            Err(stuck) if stuck.reason == StuckReason::VersionDrained => *self.reading() = current,
            _ => self.plan.followed.unpark(&chain.first_run_id),
        }
    }

    fn hinted_of(&self, chain: &Checkpoint) -> Option<Progress> {
        self.plan.hinted.as_ref().filter(|hinted| hinted.run_id == chain.run_id).map(|hinted| hinted.progress)
    }

    fn owes_ack(&self, chain: &Checkpoint) -> bool {
        self.rules.settings.ack_signal.is_some() && chain.offset > chain.acked
    }

    /// Copies one page of a chain. `placed` is a fresh description, which may be of its run.
    async fn copy(&mut self, chain: &Checkpoint, placed: Option<Description>) -> Result<Pace, Stuck> {
        let mut draft = Draft::new(self.rules, chain.clone());
        let is_quiet = |hinted: &Progress| hinted.head == chain.offset && !hinted.is_closed;
        if let Some(hinted) = self.hinted_of(chain).filter(is_quiet)
            && self.plan.trusts_hints
            && !self.owes_ack(chain)
        {
            // Stored, it spares the next owner a reading.
            draft.next.read_at_length = Some(hinted.history_length.max(chain.read_at_length.unwrap_or(0)));
            self.commit_if_changed(draft, chain).await?;
            return Ok(Pace::CaughtUp);
        }
        let run = match placed.filter(|run| run.run_id() == chain.run_id) {
            Some(run) => Some(run),
            None => self.servers.describe(&chain.run_id).await?,
        };
        self.reading().open_run = run.as_ref().and_then(OpenRun::of);
        let pace = match &run {
            Some(run) => self.read(run, &mut draft).await?,
            None => self.skip_deleted_run(&mut draft).await?,
        };
        let owes_outcome = self.rules.settings.copy.has_outcomes() && draft.next.finished_at.is_some();
        let next = match run.as_ref().filter(|_| owes_outcome) {
            Some(run) => self.finish_with_outcome(run, draft, chain).await?,
            None => self.commit_if_changed(draft, chain).await?,
        };
        if next.run_id != chain.run_id || next.finished_at.is_some() {
            *self.reading() = Reading::default();
        } else if let Some(run) = run.filter(Description::is_open) {
            let is_acknowledged = self.acknowledge(&run, next.offset != chain.offset, next).await;
            if matches!(pace, Pace::CaughtUp | Pace::Rests(_)) && !is_acknowledged? {
                return Ok(Pace::OwesAck);
            }
        }
        Ok(pace)
    }

    /// Reads one page into the draft, and moves on from a closed run that has no more.
    async fn read(&mut self, run: &Description, draft: &mut Draft<'a>) -> Result<Pace, Stuck> {
        if let Some(pause) = self.pause_before_update(run, &draft.next) {
            return Ok(Pace::Rests(pause));
        }
        let offset = draft.next.offset;
        self.updates = draft.next.updates;
        let nothing = ReadPage { page: Page::empty(offset), history_length: run.info.history_length };
        let ReadPage { page, history_length } = match self.fetch(run, &draft.next).await {
            Ok(fetched) => fetched.unwrap_or(nothing),
            Err(stuck) if run.is_open() && stuck.reason == StuckReason::AwaitsItsStart => nothing,
            Err(stuck) if run.is_open() => return Err(stuck),
            Err(stuck) if stuck.reason == StuckReason::VersionDrained => {
                return self.skip_drained_run(run, draft, stuck).await;
            }
            Err(stuck) if stuck.reason == StuckReason::ClosedUnread => {
                return self.leave_unread_run(run, draft).await;
            }
            Err(stuck) if matches!(stuck.reason, StuckReason::NoStream | StuckReason::NeverRan) => {
                self.servers.warn(&format!("the closed run has no events to copy: {}", stuck.detail));
                nothing
            }
            Err(stuck) => return Err(stuck),
        };
        if page.next_offset != offset {
            draft.next.updates = self.updates;
        }
        if page.next_offset < offset {
            self.servers.warn("the run did not inherit the stream; copying it from offset 0");
            draft.start_again();
            return Ok(Pace::MoreReady);
        }
        let most = if offset < self.reading().singly_until { 1 } else { usize::MAX };
        if draft.take_page(&page, most, &mut self.servers).await? {
            Ok(Pace::MoreReady)
        } else if run.is_open() {
            draft.next.read_at_length = Some(history_length);
            Ok(Pace::CaughtUp)
        } else {
            self.leave_run(run, draft).await?;
            Ok(Pace::MoreReady)
        }
    }

    fn pause_before_update(&mut self, run: &Description, chain: &Checkpoint) -> Option<Duration> {
        let may_have_news = run.is_open() && chain.read_at_length != Some(run.info.history_length);
        let left = pause_after(chain.updates).saturating_sub(self.now.since(chain.changed_at?));
        // The next visit comes no sooner than `poll_interval` anyway.
        let is_due = left < self.rules.settings.poll_interval.0;
        (self.reading().lacks_poll_query && may_have_news && !is_due).then_some(left)
    }

    /// Returns false where one is owed and must wait.
    async fn acknowledge(
        &mut self,
        run: &Description,
        has_grown: bool,
        mut chain: Checkpoint,
    ) -> Result<bool, Stuck> {
        let (true, Some(signal)) = (self.owes_ack(&chain), &self.rules.settings.ack_signal) else {
            return Ok(true);
        };
        if !ack::may_go(run, has_grown, self.reading().acked_at, self.now.instant)? {
            return Ok(false);
        }
        match self.servers.acknowledge(run, signal, chain.offset).await {
            Ok(()) => self.reading().acked_at = Some(self.servers.now()),
            Err(error) if matches!(error.cause, Cause::NotFound | Cause::Busy) => return Ok(false),
            Err(error) => return Err(error.into()),
        }
        chain.acked = chain.offset;
        self.commit(Draft::new(self.rules, chain)).await?;
        Ok(true)
    }

    async fn commit_if_changed(
        &mut self,
        mut draft: Draft<'a>,
        before: &Checkpoint,
    ) -> Result<Checkpoint, WriteError> {
        let next = &draft.next;
        if next.offset != before.offset || next.run_id != before.run_id || next.changed_at.is_none() {
            draft.next.changed_at = Some(self.now.wall_millis);
        }
        if draft.next == *before { Ok(before.clone()) } else { self.commit(draft).await }
    }

    async fn commit(&mut self, draft: Draft<'a>) -> Result<Checkpoint, WriteError> {
        let next = draft.next.clone();
        let outcome = self.commit_all(vec![draft]).await;
        if let Err(WriteError::Refused { .. }) = outcome {
            let reading = self.reading();
            reading.singly_until = reading.singly_until.max(next.offset);
        }
        outcome.map(|()| next)
    }

    async fn commit_all(&mut self, drafts: Vec<Draft<'a>>) -> Result<(), WriteError> {
        let split =
            |Draft { next, events, gap, .. }| (ChainWrite { checkpoint: next.clone(), events }, (next, gap));
        let (writes, chains): (_, Vec<_>) = drafts.into_iter().map(split).unzip();
        let outcome = self.servers.commit(writes).await;
        // A transaction that seems to fail may have passed the gap, and no later visit would then see it.
        if !matches!(outcome, Err(WriteError::Refused { .. })) {
            for (next, gap) in &chains {
                gap.iter().for_each(|gap| self.servers.report_gap(next, gap));
            }
        }
        outcome?;
        for (next, _) in &chains {
            self.plan.followed.note_stored(next);
        }
        Ok(())
    }
}
