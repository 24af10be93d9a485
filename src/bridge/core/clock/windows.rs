//! Where a lane's window ends on the log's clock, and so what it sends next.
//!
//! Only the items' times decide, and those follow from the log, so every reading gives the same windows. A signal
//! that leaves its window open always has a record behind it, which keeps the commit back until the window closes.

use std::time::{Duration, Instant};

use crate::bridge::core::ids::PartitionId;
use crate::bridge::core::lane::{Chunk, ChunkKind, Queue};
use crate::bridge::core::offsets::{LogFate, Partitions};
use crate::config::{Accumulator, Clock, Lifetime, Route};
use crate::wire::accumulator::HOLD_FACTOR;
use crate::wire::{Reason, Window};

/// For a record that was made in time, and is still on its way to Kafka.
const PRODUCER_DELAY: Duration = Duration::from_millis(200);
/// As good as never, and safe to add to any time.
const LONGEST_SPAN: Duration = Duration::from_secs(100 * 365 * 86_400);

/// What a signal says of its window.
#[derive(Clone, Copy, Default)]
pub struct Ending {
    pub close: Option<Reason>,
    /// As it is after the signal.
    pub window: Window,
}

impl Ending {
    /// The window after a batch that takes only the first of a call's items. That call found it as `before`.
    pub fn window_within(self, before: Window, first_clock: i64) -> Window {
        if let Window::Open { .. } = self.window { self.window } else { before.going_on(first_clock) }
    }
}

/// How a lane gives memory back before its window ends.
#[derive(Clone, Copy, PartialEq)]
pub enum EarlySend {
    None,
    /// Send all but the last item. The batches stay the same.
    HoldOne,
    /// Send all, and let the workflow time the window by arrival.
    Release,
}

/// What a lane knows of its window.
#[derive(Clone, Copy)]
pub struct WindowState {
    pub window: Window,
    /// The latest item's time.
    pub clock: i64,
    /// Since when this window's items have all had that time.
    pub still_since: Instant,
    /// They have for `max_wait`. Such a group might never go quiet, and the clock would never make it overdue.
    pub has_stood_still: bool,
    pub early_send: EarlySend,
}

impl WindowState {
    pub fn new(now: Instant) -> Self {
        Self {
            window: Window::Closed,
            clock: 0,
            still_since: now,
            has_stood_still: false,
            early_send: EarlySend::None,
        }
    }
}

/// A window ends when its partition's clock passes `clock`, or that partition is read to its end after `idle_at`.
#[derive(Clone, Copy, PartialEq)]
pub struct Deadline {
    pub clock: i64,
    pub idle_at: Instant,
}

pub enum Cut {
    /// The head's first `count` items.
    Send { count: usize, ending: Ending },
    /// The head is a placeholder whose window goes on, or is closed already.
    Discard,
    /// Until the deadline, or until `send_at`, when all but the last item go.
    Wait { partition: PartitionId, deadline: Deadline, send_at: Option<Instant> },
    /// The records that decide are set aside.
    WaitForRefetch,
}

impl Cut {
    /// For a head of `items` after which the route has left the log's clock or its namespace, so that no later signal would end its window.
    pub fn closing(self, items: usize) -> Self {
        let ending =
            |close: Option<Reason>| Ending { close: close.or(Some(Reason::Flush)), window: Window::Closed };
        match self {
            Self::Send { count, ending: open } if count == items && open.window != Window::Closed => {
                Self::Send { count, ending: ending(open.close) }
            }
            cut => cut,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Windows {
    inactivity: Duration,
    max_wait: Duration,
    /// The workflow completes when its group goes quiet, so it must be told that after a `max_wait` too.
    tells_quiet: bool,
    /// For a standalone activity, which gets nothing ahead of its batch: the most items in one.
    batch_items: Option<usize>,
}

impl Windows {
    pub fn new(settings: &Accumulator) -> Self {
        Self {
            inactivity: settings.inactivity.0.min(LONGEST_SPAN),
            max_wait: settings.max_wait.0.min(LONGEST_SPAN),
            tells_quiet: settings.lifetime == Lifetime::Window,
            batch_items: None,
        }
    }

    /// Where it `has_keys`, a lane must know whether its group has been quiet, since that ends their memory.
    pub fn of_activities(settings: &Accumulator, has_keys: bool) -> Self {
        Self { tells_quiet: has_keys, batch_items: Some(settings.max_items as usize), ..Self::new(settings) }
    }

    pub fn sends_ahead(&self) -> bool {
        self.batch_items.is_none()
    }

    #[inline]
    pub fn most_items(&self) -> usize {
        self.batch_items.unwrap_or(usize::MAX)
    }

    /// None unless the route is on the log's clock.
    pub fn of(route: &Route) -> Option<Self> {
        (route.accumulator.clock == Clock::Log).then(|| match route.delivery.starts_activities() {
            true => Self::of_activities(&route.accumulator, route.item_key.is_some()),
            false => Self::new(&route.accumulator),
        })
    }

    pub fn inactivity(&self) -> Duration {
        self.inactivity
    }

    pub fn longest_hold(&self) -> Duration {
        HOLD_FACTOR * self.inactivity
    }

    /// For how many milliseconds a window stays open after its `last` item. One with no item has no `opened`.
    pub fn left_after(&self, opened: Option<i64>, last: i64) -> i64 {
        let overdue =
            opened.map(|at| at.saturating_add(self.max_wait.as_millis() as i64).saturating_sub(last));
        overdue.unwrap_or(i64::MAX).min(self.inactivity.as_millis() as i64)
    }

    /// When that is over on a partition that gets no more records.
    pub fn idle_end_millis(last_read_millis: i64, left_millis: i64) -> i64 {
        last_read_millis + PRODUCER_DELAY.as_millis() as i64 + left_millis.max(0)
    }

    /// How long after the first was read all but the last of that many items go ahead.
    pub fn hold_of(&self, items: usize) -> Option<Duration> {
        (items > 1 && self.sends_ahead()).then(|| self.longest_hold())
    }

    /// Whether an item at `clock` is too far from those between `first` and `last`. Only another partition's can be
    /// before them.
    #[inline]
    pub fn is_apart(&self, first: i64, last: i64, clock: i64) -> bool {
        let inactivity = self.inactivity.as_millis() as i64;
        clock > last.saturating_add(inactivity) || clock.saturating_add(inactivity) < first
    }

    /// Takes in an item's time, and the last moment when Kafka is known not to have had its record.
    pub fn note_item(
        &self,
        progress: &mut WindowState,
        clock: i64,
        absent_at: Option<Instant>,
        now: Instant,
    ) {
        if clock != progress.clock {
            progress.clock = clock;
            progress.still_since = now;
        }
        progress.has_stood_still = absent_at >= Some(progress.still_since + self.max_wait);
    }

    pub fn cut(
        &self,
        head: &Chunk,
        queue: &Queue,
        progress: WindowState,
        partitions: &Partitions,
        now: Instant,
    ) -> Cut {
        let is_placeholder = head.kind == ChunkKind::Placeholder;
        let (opened, max_wait) = match progress.window {
            _ if head.kind == ChunkKind::Flush => return Cut::Send { count: 1, ending: Ending::default() },
            // A window that ended with nothing but duplicates started no activity that could say so.
            Window::Open { opened }
                if !self.sends_ahead() && self.left_after(Some(opened), head.first_clock()) < 0 =>
            {
                (head.first_clock(), self.max_wait)
            }
            Window::Open { opened } => (opened, self.max_wait),
            Window::Closed if is_placeholder => return Cut::Discard,
            Window::Between if is_placeholder => (head.first_clock(), LONGEST_SPAN),
            Window::Closed | Window::Between => (head.first_clock(), self.max_wait),
        };
        let overdue_clock = opened.saturating_add(max_wait.as_millis() as i64);
        let (count, last) = head.items_until(overdue_clock);
        let quiet_clock = last.saturating_add(self.inactivity.as_millis() as i64);
        let send = |is_quiet, is_overdue| {
            let ending = self.ending(is_quiet, is_overdue, quiet_clock <= overdue_clock, opened);
            Cut::Send { count, ending }
        };
        if let Some(next) = head.clock_of(count).or(queue.second().map(Chunk::first_clock)) {
            let is_quiet = self.is_apart(opened, last, next);
            let is_overdue = next > overdue_clock;
            return match queue.second().map(|second| second.kind) {
                _ if is_quiet || is_overdue => send(is_quiet, is_overdue),
                _ if is_placeholder => Cut::Discard,
                // One signal does for both, and the flush is settled with it.
                Some(ChunkKind::Flush) => {
                    Cut::Send { count, ending: Ending { close: Some(Reason::Flush), window: Window::Closed } }
                }
                _ => send(false, false),
            };
        }
        let idle_from = head.last_read_at() + PRODUCER_DELAY;
        let quiet = Deadline { clock: quiet_clock, idle_at: idle_from + self.inactivity };
        let left = Duration::from_millis(overdue_clock.saturating_sub(last).max(0) as u64).min(max_wait);
        let overdue = Deadline { clock: overdue_clock, idle_at: idle_from + left };
        let is_past =
            |deadline| head.parts.iter().all(|part| has_passed(deadline, part.partition, queue, partitions));
        let is_overdue = is_past(overdue) || (progress.has_stood_still && !is_placeholder);
        if is_past(quiet) || is_overdue {
            return send(is_past(quiet), is_overdue);
        }
        let deadline =
            Deadline { clock: quiet.clock.min(overdue.clock), idle_at: quiet.idle_at.min(overdue.idle_at) };
        let send_at = self.hold_of(head.len()).map(|hold| head.opened_at + hold);
        if progress.early_send == EarlySend::Release {
            Cut::Send { count, ending: Ending::default() }
        } else if send_at.is_some_and(|at| at <= now || progress.early_send == EarlySend::HoldOne) {
            Cut::Send { count: count - 1, ending: Ending { close: None, window: Window::Open { opened } } }
        } else {
            wait(deadline, send_at, head, queue, partitions)
        }
    }

    fn ending(&self, is_quiet: bool, is_overdue: bool, is_quiet_first: bool, opened: i64) -> Ending {
        let close = match (is_quiet, is_overdue) {
            (false, false) => return Ending { close: None, window: Window::Open { opened } },
            (true, false) => Reason::Inactivity,
            (true, true) if is_quiet_first => Reason::Inactivity,
            (_, true) => Reason::MaxWait,
        };
        let window = if self.tells_quiet && !is_quiet { Window::Between } else { Window::Closed };
        Ending { close: Some(close), window }
    }
}

fn has_passed(deadline: Deadline, id: PartitionId, queue: &Queue, partitions: &Partitions) -> bool {
    let state = &partitions[id];
    match state.asides().get(queue.workflow) {
        _ if state.fate == LogFate::Deleted => true,
        Some(aside) => aside.from.clock > deadline.clock,
        None => state.clock.millis() > deadline.clock || state.read_to_end_at() >= Some(deadline.idle_at),
    }
}

/// Waits on a partition that has yet to pass the deadline.
fn wait(
    deadline: Deadline,
    send_at: Option<Instant>,
    head: &Chunk,
    queue: &Queue,
    partitions: &Partitions,
) -> Cut {
    let mut partition_ids = head.parts.iter().map(|part| part.partition);

    match partition_ids.find(|partition| !has_passed(deadline, *partition, queue, partitions)) {
        Some(partition) if partitions[partition].asides().get(queue.workflow).is_some() => {
            Cut::WaitForRefetch
        }
        Some(partition) => Cut::Wait { partition, deadline, send_at },
        // Each partition has passed one of the two ends, though not the same one.
        None => Cut::Send {
            count: head.len(),
            ending: Ending { close: Some(Reason::Inactivity), window: Window::Closed },
        },
    }
}
