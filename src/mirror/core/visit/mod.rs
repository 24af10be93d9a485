//! One visit to one workflow: place its new runs, read a page of its stream, and commit that with its checkpoint.
//!
//! Streams are read from the history or by query, which add nothing to it and work on closed runs. Only a host with no
//! poll query is read by update. Each run is read to its end before the next, so what a continue-as-new drops is never missed.

mod leaving;
mod outcomes;

use std::ops::Range;
use std::time::Duration;

use super::ack;
use super::announced::{AnnouncedChain, AnnouncedState};
use super::draft::{CopyRules, Draft, fingerprint};
use super::followed::{Followed, OpenRun, Reading};
use super::servers::{ChainWrite, Servers};
use super::stuck::{Stuck, StuckReason, WriteError};
use super::updates::{Updates, pause_after};
use crate::now::Now;
use crate::temporal::{Cause, Description, PageSize};
use crate::wire::checkpoint::Checkpoint;
use crate::wire::hint::Progress;
use crate::wire::stream::Page;

/// Runs placed in one visit, so that one workflow's past does not hold a turn for long.
const PLACED_AT_ONCE: usize = 16;
/// An open accumulator is replayed for each new event, so only while its history is this small.
const SMALL_HISTORY_BYTES: i64 = 256 << 10;
const SMALL_HISTORY_EVENTS: i64 = 500;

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

/// A page, and the history's length up to which it is the open run's whole stream unless it says that more is ready.
struct ReadPage {
    page: Page,
    history_length: i64,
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

    /// None where there is nothing new.
    async fn fetch(&mut self, run: &Description, chain: &Checkpoint) -> Result<Option<ReadPage>, Stuck> {
        let history_length = run.info.history_length;
        if run.awaits_its_start() {
            return Ok(None);
        } else if run.lacks_worker() {
            let detail = format!("the task queue {} has no worker, or is far behind", run.info.task_queue);
            return Err(StuckReason::NoWorker.because(detail));
        }
        let went_back = self.reading().went_back;
        let is_whole = |hinted: &Progress| hinted.history_length == history_length;
        let hinted = self.hinted_of(chain).filter(|_| !went_back);
        let is_read = chain.read_at_length == Some(history_length)
            || hinted.filter(is_whole).is_some_and(|hinted| hinted.head == chain.offset);
        if is_read && run.is_open() && !went_back {
            return Ok(None);
        } else if !self.inherits_stream(run, chain).await? {
            return Ok(Some(ReadPage { page: Page::empty(0), history_length }));
        }
        // A run that is known to have had the copied events has no fresh stream: a shorter answer may be stale.
        let known_head = hinted.map_or(0, |hinted| hinted.head).max(self.reading().head);
        let had_all = chain.last_event.is_some()
            && (known_head >= chain.offset
                || chain.read_at_length.is_some()
                || self.reading().has_stream_of(chain));
        let hinted = hinted
            .filter(|hinted| hinted.head > chain.offset && (self.plan.trusts_hints || is_whole(hinted)));
        let fetched = match self.replay(run, chain.offset).await? {
            Some(page) => Some(ReadPage { page, history_length }),
            None if run.is_open() => self.query_open_run(run, chain.offset, hinted).await?,
            None => Some(ReadPage { page: self.page(run, chain.offset, None).await?, history_length }),
        };
        match fetched {
            Some(ReadPage { page, .. }) if had_all && run.is_open() && page.next_offset < chain.offset => {
                Err(self.note_going_back(page.next_offset, chain.offset))
            }
            fetched => Ok(fetched),
        }
    }

    /// None where the run must be queried.
    async fn replay(&mut self, run: &Description, from_offset: u64) -> Result<Option<Page>, Stuck> {
        let is_small =
            run.whole_bytes() <= SMALL_HISTORY_BYTES && run.info.history_length <= SMALL_HISTORY_EVENTS;
        // To find an event that Kafka refuses takes a reading for each event before it.
        let goes_singly = from_offset < self.reading().singly_until && !is_small;
        if !run.is_accumulator()
            || self.reading().defies_replay
            || goes_singly
            || (run.is_open() && !is_small)
        {
            return Ok(None);
        }
        let page = self.servers.replay(run, from_offset).await?;
        let reading = self.reading();
        reading.defies_replay = page.is_none();
        reading.head = page.as_ref().map_or(reading.head, |page| page.next_offset);
        Ok(page)
    }

    /// By query, or else by update. `head` is the offset query's answer, where that is at hand.
    async fn page(&mut self, run: &Description, from_offset: u64, head: Option<u64>) -> Result<Page, Stuck> {
        // A later SDK may have come, and then reads a closed run too.
        if !self.reading().lacks_poll_query || !run.is_open() {
            let size = &mut self.plan.followed.reading.page_size;
            match self.servers.page(run, from_offset, size).await.map_err(Stuck::from) {
                Err(stuck) if stuck.reason == StuckReason::NoStream => {}
                answer => return answer,
            }
        }
        let head = match head {
            Some(head) => head,
            None => self.servers.head(run).await?,
        };
        (self.reading().head, self.reading().lacks_poll_query) = (head, true);
        // Where only a part of a page could be written, a new update would put its rest into the history again.
        let has_it = |(run_id, offsets): &(String, Range<u64>)| {
            run_id == run.run_id() && offsets.contains(&from_offset)
        };
        let again_from = self.reading().last_update.clone().filter(has_it).map(|(_, offsets)| offsets.start);
        let asked_from = again_from.unwrap_or(from_offset);
        let count = if again_from.is_some() { &mut 0 } else { &mut self.updates };
        let mut page = Updates { servers: &mut self.servers, run, count }.page(asked_from, head).await?;
        if !page.items.is_empty() {
            self.reading().last_update = Some((run.run_id().into(), asked_from..page.next_offset));
        }
        page.items.retain(|event| event.offset >= from_offset);
        Ok(page)
    }

    /// A query can see the events of a workflow task that the server then refuses, as it does when a signal races
    /// the run's end. So only events are taken that a hint or an earlier query has shown too.
    async fn query_open_run(
        &mut self,
        run: &Description,
        from_offset: u64,
        hinted: Option<Progress>,
    ) -> Result<Option<ReadPage>, Stuck> {
        let (head, history_length) = match hinted {
            Some(hinted) => (hinted.head, hinted.history_length),
            None => (self.servers.head(run).await?, run.info.history_length),
        };
        self.reading().head = head;
        if head == from_offset {
            return Ok(None);
        }
        let mut page = self.page(run, from_offset, Some(head)).await?;
        if self.reading().lacks_poll_query {
            // An update's answer is in the history, so all of it is sure.
            return Ok(Some(ReadPage { page, history_length }));
        } else if page.next_offset >= head {
            page.items.retain(|event| event.offset < head);
            // What follows a hint has a hint of its own.
            page.more_ready = hinted.is_none() && (page.more_ready || page.next_offset > head);
            page.next_offset = head;
            return Ok(Some(ReadPage { page, history_length }));
        } else if hinted.is_some() && !page.more_ready {
            let shown = page.next_offset;
            let detail = format!("a query shows its stream up to offset {shown}, and a hint up to {head}");
            return Err(StuckReason::Call(Cause::Busy).because(detail));
        }
        Ok(Some(ReadPage { page, history_length: run.info.history_length }))
    }

    fn note_going_back(&mut self, head: u64, copied: u64) -> Stuck {
        self.reading().went_back = true;
        StuckReason::WentBack.because(format!(
            "its worker says that the stream ends at offset {head}, but {copied} events were copied"
        ))
    }

    /// A workflow may continue as new with a fresh stream, whose offsets start again. Where its history
    /// does not tell, that shows in the last event copied.
    async fn inherits_stream(&mut self, run: &Description, chain: &Checkpoint) -> Result<bool, Stuck> {
        let went_back = self.reading().went_back;
        // An accumulator always carries its stream over. A reset can shorten it, which `fetch` must still see.
        let is_sure = !went_back && (run.is_accumulator() || self.reading().has_stream_of(chain));
        if is_sure {
            return Ok(true);
        }
        let Some((page, differs)) = self.compare_last_event(run, chain).await? else { return Ok(true) };
        if went_back && run.is_open() && page.next_offset < chain.offset {
            return Err(self.note_going_back(page.next_offset, chain.offset));
        }
        let reading = self.reading();
        reading.went_back = false;
        reading.inherits = !differs && page.next_offset >= chain.offset;
        Ok(reading.inherits)
    }

    /// The run's page from the last event that was copied, and whether it has another event there. None where that
    /// event is not known, or the run cannot show it.
    async fn compare_last_event(
        &mut self,
        run: &Description,
        chain: &Checkpoint,
    ) -> Result<Option<(Page, bool)>, Stuck> {
        let (Some(last), Some(offset)) = (&chain.last_event, chain.offset.checked_sub(1)) else {
            return Ok(None);
        };
        let size = std::mem::replace(&mut self.reading().page_size, PageSize::Usual);
        let page = self.page(run, offset, None).await;
        self.reading().page_size = size;
        match page {
            // The events cannot be seen, so the run's input must tell.
            Err(stuck) if stuck.reason == StuckReason::ClosedUnread => {
                let is_its_own = chain.run_id == run.run_id() && chain.run_offset == Some(0);
                let may_have_it = is_its_own || self.servers.may_carry_stream(run.run_id()).await?;
                Ok((!may_have_it).then(|| (Page::empty(0), true)))
            }
            page => page.map(|page| {
                let differs =
                    page.items.first().is_some_and(|it| it.offset == offset && fingerprint(it) != *last);
                Some((page, differs))
            }),
        }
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
