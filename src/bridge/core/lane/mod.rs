//! One workflow's queue, and what its calls have taught: when it may send, and what its history holds.

pub mod absence;
mod applied;
mod arrival;
mod body;
mod chunk;
mod envelope;
mod filter;
mod guard;
mod orders;
mod parking;
mod queue;
mod state;

use std::sync::Arc;
use std::time::{Duration, Instant};

use self::absence::Absence;
pub use self::arrival::Arrival;
pub use self::chunk::{Chunk, ChunkKind, Part};
pub use self::envelope::{Entries, Envelope, Opening};
pub use self::guard::{Credit, HistorySize};
use self::queue::Fit;
pub use self::queue::Queue;
pub use self::state::Wait;
use self::state::{LaneEvent, LaneState};
use super::clock::{Cut, EarlySend, Ending, WindowState};
use super::dispatch::{Destination, LastFound};
use super::offsets::Partitions;
use super::settings::{CaseSettings, SETTLE, Settings};
use crate::config::{GiveUp, MissingWorkflow};
use crate::now::Now;
use crate::temporal::{CallError, Cause, backoff};
use crate::wire::{Reason, ResendKey, Window, WorkflowHash};

const LONGEST_BACKOFF: Duration = Duration::from_secs(10);
const LONGEST_GUARD_PAUSE: Duration = Duration::from_secs(2);
/// A workflow is busy, or held by the guard, for a moment at each continue-as-new. Only more tries than this mean trouble.
const PASSING_TRIES: u32 = 5;
/// Thousands of stuck groups that each tried every few seconds would take all of their neighbours' calls.
const PAUSE_FOR_EACH_ASIDE: Duration = Duration::from_millis(20);

/// What the pause before a lane's next try depends on.
pub struct RetryTerms<'a> {
    pub now: Instant,
    pub aside_count: usize,
    pub random: &'a mut fastrand::Rng,
}

/// What Temporal has shown of a lane's workflow ID.
enum Presence {
    Unknown,
    /// It has a run, open or closed.
    Taken,
    Missing(Absence),
}

pub struct Lane {
    pub destination: Arc<Destination>,
    pub queue: Queue,
    pub not_before: Instant,
    failures: u32,
    pub state: LaneState,
    wait: Wait,
    /// An operator has paused its group, and its neighbours go on.
    is_paused_alone: bool,
    /// For each partition that was looked up.
    found: Vec<LastFound>,
    /// The run that was open at the last lookup, until the head is settled.
    pub open_run: Option<Box<str>>,
    /// When the head's first call began that got no answer.
    pub unanswered_since: Option<Instant>,
    /// The item keys of its latest starts, oldest first.
    pub carried_keys: Vec<ResendKey>,
    presence: Presence,
    /// When the latest delivery began.
    called_at: Instant,
    credit: Credit,
    progress: WindowState,
    /// What the open call says of the window.
    ending: Ending,
    /// It has records that were parked, and has settled none since.
    was_parked: bool,
    /// The memory that is set by for its call.
    pub call_bytes: usize,
    /// Records since this was last taken.
    pub arrivals: u64,
}

impl Lane {
    pub fn new(destination: Destination, credit: Credit, now: Instant) -> Self {
        Self {
            queue: Queue::new(WorkflowHash::of(&destination.workflow_id)),
            destination: destination.into(),
            not_before: now,
            failures: 0,
            state: LaneState::Sending,
            wait: Wait::Turn,
            is_paused_alone: false,
            found: Vec::new(),
            open_run: None,
            unanswered_since: None,
            carried_keys: Vec::new(),
            presence: Presence::Unknown,
            called_at: now,
            credit,
            progress: WindowState::new(now),
            ending: Ending::default(),
            was_parked: false,
            call_bytes: 0,
            arrivals: 0,
        }
    }

    /// The memory that it holds without its chunks, its entries in the core's maps included.
    pub fn footprint(&self) -> usize {
        let Destination { workflow_id, group, topic, .. } = &*self.destination;
        2 * size_of::<Self>()
            + size_of::<Destination>()
            + workflow_id.len()
            + group.len()
            + topic.len()
            + self.call_bytes
    }

    pub fn whole_footprint(&self) -> usize {
        self.footprint() + self.queue.bytes
    }

    #[inline]
    pub fn hash(&self) -> WorkflowHash {
        self.queue.workflow
    }

    /// Of a lane that is known to have records.
    pub fn head(&self) -> &Chunk {
        self.queue.head().expect("a lane that is due has records")
    }

    /// Only the dispatcher knows of a wait for a window, or in a queue.
    pub fn wait(&self) -> &Wait {
        match self.is_paused_alone {
            true => &Wait::Paused,
            false if self.waits_for_workflow() => &Wait::Workflow,
            false => &self.wait,
        }
    }

    fn on(&mut self, event: LaneEvent) {
        self.state = self.state.after(event);
    }

    /// Whether it is held for more than a continue-as-new explains.
    pub fn has_lasting_hold(&self) -> bool {
        matches!(self.wait, Wait::Retry(_)) || self.failures > PASSING_TRIES
    }

    /// Whether it is paused, waits for its workflow, or has been held through several tries, so that its records are better left in Kafka.
    pub fn is_stuck(&self) -> bool {
        self.is_paused_alone || self.waits_for_workflow() || self.failures > PASSING_TRIES
    }

    pub fn has_missed_workflow(&self) -> bool {
        matches!(self.presence, Presence::Missing(_))
    }

    pub fn waits_for_workflow(&self) -> bool {
        self.state == LaneState::AwaitingWorkflow
    }

    /// Whether what holds it is likely to hold other lanes too.
    pub fn may_be_in_outage(&self) -> bool {
        matches!(self.wait(), Wait::Retry(error) if error.cause.is_widespread())
    }

    /// Makes its first two items a chunk each, which is all that a stuck lane needs to keep.
    pub fn shrink_head(&mut self, partitions: &mut Partitions) {
        if !self.state.may_land_late() && self.queue.in_flight().is_none() {
            self.queue.split_at(0, 1, partitions);
        }
        self.queue.split_at(1, 1, partitions);
    }

    pub fn has_credit_for(&self, chunk: &Chunk) -> bool {
        self.credit.covers(chunk.bytes())
    }

    /// `clock` is the log's, at the record, and `read_at` when that was first read. Returns whether the lane may be due at another time now.
    #[inline]
    pub fn push(
        &mut self,
        arrival: &Arrival,
        (clock, read_at): (i64, Instant),
        settings: &Settings,
        partitions: &mut Partitions,
        time: Now,
    ) -> bool {
        let now = time.instant;
        let CaseSettings { max_bytes, policy, windows, .. } = settings.cases[arrival.case];
        if let Some(windows) = windows {
            let absent_at = partitions[arrival.partition].clock.ended_before_at(arrival.offset);
            windows.note_item(&mut self.progress, clock, absent_at, now);
        }
        let is_apart = |last: &Chunk| {
            windows.is_some_and(|it| {
                it.is_apart(last.first_clock(), last.last_clock, clock) || last.len() >= it.most_items()
            })
        };
        let joins =
            self.queue.last().is_some_and(|last| last.has_room_for(arrival, max_bytes) && !is_apart(last));
        let mut fit = Fit {
            clock,
            read_at,
            joins,
            max_bytes,
            keeps_read_times: windows.is_some(),
            old_at: None,
            keeps_record: false,
        };
        if let Some(MissingWorkflow { wait, then }) = policy.missing_workflow {
            fit.old_at = Some(absence::old_at(arrival.target.timestamp, wait.0, time));
            fit.keeps_record = then == GiveUp::DeadLetter;
        }
        let is_due_anew = self.queue.push(arrival, fit, partitions) || self.progress.has_stood_still;
        let may_overtake = self.waits_for_workflow() && policy.missing_workflow.is_none();
        (may_overtake && self.let_start_overtake(settings, now)) || is_due_anew
    }

    fn let_start_overtake(&mut self, settings: &Settings, now: Instant) -> bool {
        let (None, Some(index)) = (self.queue.in_flight(), absence::overtaker(&self.queue, settings)) else {
            return false;
        };
        self.queue.bring_forward(index);
        self.on(LaneEvent::WaitEnded);
        self.not_before = now;
        true
    }

    /// None unless the head's wait is over. Returns how many records were skipped.
    pub fn give_up(&mut self, settings: &Settings, partitions: &mut Partitions) -> Option<usize> {
        let Presence::Missing(absence) = &self.presence else { return None };
        let skipped = absence.give_up(&mut self.queue, settings, partitions)?;
        self.on(LaneEvent::WaitEnded);
        Some(skipped)
    }

    /// Gives up the records that are as old as their wait, and the others as they become so.
    pub fn cut_wait_short(&mut self) {
        if let (Presence::Missing(absence), Some(head)) = (&mut self.presence, self.queue.head()) {
            absence.cut_short();
            self.not_before = self.not_before.min(head.old_at);
        }
    }

    /// What of the head goes next. Call only where [`must_filter`](Self::must_filter) is false.
    pub fn cut(&self, settings: &Settings, partitions: &Partitions, now: Instant) -> Cut {
        let head = self.head();
        match settings.windows_of(head) {
            _ if self.state.may_land_late() => Cut::Send { count: head.len(), ending: self.ending },
            Some(windows) if head.refusal.is_none() && head.applied_in.is_none() => {
                let cut = windows.cut(head, &self.queue, self.progress, partitions, now);
                let leaves = |next| {
                    settings.windows_of(next).is_none_or(|it| it.sends_ahead() != windows.sends_ahead())
                        || !settings.share_namespace(head, next)
                };
                let is_last = self.queue.second().is_some_and(leaves);
                if is_last { cut.closing(head.len()) } else { cut }
            }
            _ => Cut::Send { count: head.len(), ending: Ending::default() },
        }
    }

    pub fn send_early(&mut self, early_send: EarlySend) {
        self.progress.early_send = early_send;
    }

    pub fn begin_call(&mut self, ending: Ending, now: Instant) {
        self.called_at = now;
        self.ending = ending;
        self.queue.begin_call();
    }

    fn forget_absence(&mut self) {
        if self.has_missed_workflow() {
            self.presence = Presence::Unknown;
        }
    }

    pub fn forget_given_up(&mut self, partitions: &mut Partitions) {
        self.found.retain(|last| !partitions.is_given_up(last.partition));
        if self.queue.head().is_some_and(|head| partitions.has_given_up_part_of(head)) {
            if self.waits_for_workflow() {
                self.not_before = self.called_at;
            }
            self.on(LaneEvent::HeadChanged);
        }
        self.queue.forget_given_up(partitions);
    }

    /// `fresh_credit` is given where the signal started a run.
    pub fn handle_accepted(
        &mut self,
        fresh_credit: Option<Credit>,
        not_before: Instant,
        partitions: &mut Partitions,
    ) {
        self.spend(fresh_credit);
        self.take_ending(not_before, partitions);
        self.settle(self.progress.window == Window::Between, not_before, partitions);
    }

    /// Call before the call's chunk is settled.
    fn take_ending(&mut self, not_before: Instant, partitions: &mut Partitions) {
        if !matches!(self.ending.window, Window::Open { .. }) {
            self.progress.still_since = not_before;
            self.progress.has_stood_still = false;
        }
        self.progress.window = self.ending.window;
        if self.ending.close == Some(Reason::Flush)
            && self.queue.head().is_some_and(|head| head.kind == ChunkKind::Flush)
        {
            self.queue.replace_at(0, Vec::new(), partitions);
        }
    }

    fn spend(&mut self, fresh_credit: Option<Credit>) {
        if let Some(credit) = fresh_credit {
            self.credit = credit;
        }
        self.credit.spend(self.queue.in_flight().expect("only a delivery is accepted").bytes());
        self.presence = Presence::Taken;
    }

    pub fn handle_duplicate(&mut self, not_before: Instant, partitions: &mut Partitions) {
        self.presence = Presence::Taken;
        self.settle(false, not_before, partitions);
    }

    /// A queued start found the ID's last run still open.
    pub fn handle_still_open(&mut self, partitions: &mut Partitions) {
        self.queue.undo_call(partitions);
        self.presence = Presence::Taken;
        (self.wait, self.failures) = (Wait::Turn, 0);
    }

    pub fn handle_no_workflow(
        &mut self,
        settings: &Settings,
        least_pause: Duration,
        partitions: &mut Partitions,
        now: Instant,
    ) {
        self.queue.undo_call(partitions);
        (self.state, self.wait, self.failures) = (self.state.after(LaneEvent::NoWorkflow), Wait::Turn, 0);
        let mut absence = if let Presence::Missing(absence) = self.presence {
            absence
        } else {
            Absence::new(self.called_at)
        };
        absence.note_missed(self.called_at);
        self.presence = Presence::Missing(absence);
        // A handover may have taken the signal's records meanwhile.
        match self.queue.head().map(|head| (head, settings.policy_of(head).missing_workflow)) {
            Some((head, Some(MissingWorkflow { wait, .. }))) => {
                self.not_before = absence.next_try(head, wait.0, least_pause, now);
                self.let_start_overtake(settings, now);
            }
            _ => self.on(LaneEvent::WaitEnded),
        }
    }

    pub fn handle_refusal(&mut self, error: CallError, partitions: &mut Partitions) {
        self.on(LaneEvent::HeadChanged);
        self.queue.halve_call(error, partitions);
    }

    pub fn handle_dead_lettered(&mut self, not_before: Instant, partitions: &mut Partitions) {
        // It may have been the item that was held back to close its window.
        let was_item = self.queue.in_flight().is_some_and(|chunk| chunk.kind != ChunkKind::Placeholder);
        self.settle(was_item && self.progress.window != Window::Closed, not_before, partitions);
    }

    fn settle(&mut self, leaves_placeholder: bool, not_before: Instant, partitions: &mut Partitions) {
        self.not_before = not_before;
        self.forget_head();
        (self.progress.early_send, self.was_parked) = (EarlySend::None, false);
        self.queue.settle_call(leaves_placeholder, partitions);
    }

    /// The head will not be sent again.
    fn forget_head(&mut self) {
        (self.state, self.wait, self.failures) = (self.state.after(LaneEvent::Settled), Wait::Turn, 0);
        (self.open_run, self.unanswered_since) = (None, None);
    }

    /// With no `credit` the history has reached the mark.
    pub fn handle_measured(&mut self, size: HistorySize, credit: Option<Credit>, retry: RetryTerms) {
        if let Some(credit) = credit {
            self.credit = credit;
            return;
        }
        let detail = format!(
            "its history has {} KiB in {} events, and its run must end before it takes more; is its worker running?",
            size.bytes >> 10,
            size.events
        );
        self.wait_for_next_run(detail, retry);
    }

    pub fn wait_for_next_run(&mut self, detail: String, retry: RetryTerms) {
        self.on(LaneEvent::WaitEnded);
        self.forget_absence();
        self.credit = Credit::none();
        self.wait = Wait::NextRun(detail);
        self.back_off(LONGEST_GUARD_PAUSE, retry);
    }

    /// `interval` is the pause that follows a signal which landed.
    pub fn handle_failure(&mut self, error: CallError, interval: Duration, retry: RetryTerms) {
        let now = retry.now;
        self.on(LaneEvent::WaitEnded);
        if let (Presence::Missing(absence), true) = (&mut self.presence, error.cause.is_widespread()) {
            absence.note_outage();
        }
        self.back_off(LONGEST_BACKOFF, retry);
        if error.cause.may_have_landed() && self.queue.in_flight().is_some() {
            let settle = if error.cause.may_be_under_way() { SETTLE } else { Duration::ZERO };
            self.not_before = self.not_before.max(now + settle + interval);
            self.on(LaneEvent::NoAnswer);
            self.unanswered_since.get_or_insert(self.called_at);
            self.credit = Credit::none();
        }
        if error.cause != Cause::Busy || self.failures > PASSING_TRIES {
            self.wait = Wait::Retry(error);
        }
    }

    /// A handover may have taken the call's records meanwhile, and the next head is then no repeat of it.
    pub fn undo_failed_call(&mut self, partitions: &mut Partitions) {
        if self.queue.in_flight().is_some_and(|chunk| partitions.has_given_up_part_of(chunk)) {
            self.on(LaneEvent::HeadChanged);
        }
        self.queue.undo_call(partitions);
    }

    fn back_off(&mut self, longest: Duration, RetryTerms { now, aside_count, random }: RetryTerms) {
        let longest = longest.max(PAUSE_FOR_EACH_ASIDE * aside_count as u32);
        self.failures = self.failures.saturating_add(1);
        self.not_before = now + backoff(self.failures, longest, random);
    }
}
