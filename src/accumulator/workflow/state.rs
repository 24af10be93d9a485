//! The accumulator's decisions, with no I/O. Handlers only enqueue; [`State::step`] says what to do next.
//! Times are the workflow's, in milliseconds since 1970.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::host::Host;
use super::usage::{Run, Usage};
use crate::wire::accumulator::*;
use crate::wire::batching::{Limits, OpenWindow, Seen, WindowItem, fit_into_stream};
use crate::wire::stream::{Page, Poll};
use crate::wire::{
    AddItems, Batch, MAX_CHUNK_BYTES, MAX_ITEM_BYTES, MAX_STREAMED_ITEM_BYTES, Reason, to_json,
};

/// A workflow task's answers travel in one gRPC message of 4 MiB, beside a batch or the carried state.
const POLL_BYTES_A_TASK: usize = 1500 << 10;

/// What crosses continue-as-new is one payload, which may have 2 MiB. These leave a codec room to grow it.
const CARRIED_BYTES: usize = 1400 << 10;
const CARRIED_WINDOW_BYTES: usize = 640 << 10;
const CARRIED_LOG_BYTES: usize = 768 << 10;
const MAX_DEDUP_KEYS: usize = 25_000;
/// The longest that a continue-as-new waits for subscribers to read what it will drop.
const READER_WAIT_MS: u64 = 10_000;
/// On the log's clock, how long an overdue bridge is waited for. Its record may be gone, as after a reset.
const BRIDGE_WAIT_MS: u64 = 24 * 3_600_000;
/// What an item or a key takes in a collection, with the allocator's rounding.
const ITEM_MEMORY: usize = 64;

pub type OutgoingBatch = Batch<Box<RawValue>>;

enum Queued {
    Items {
        items: VecDeque<WindowItem>,
        at: u64,
        /// Of the signal's argument.
        bytes: usize,
    },
    /// What the bridge says of the window, after the items of the same signal.
    Ending {
        close: Option<Reason>,
        more: bool,
    },
    /// With a ticket where an update waits for the outcome.
    Flush(Option<u64>),
    Close,
}

/// The batch that is being handed on.
#[derive(Clone, Copy, Default)]
struct InHand {
    items: usize,
    bytes: usize,
    /// Of the update that waits for it.
    ticket: Option<u64>,
}

pub enum Step {
    /// Hand this on, then call [`State::finish_batch`].
    HandOn(OutgoingBatch),
    /// Until this time, or until there is news.
    Wait(Option<u64>),
    ContinueAsNew,
    Complete,
}

/// The part of the state that crosses continue-as-new as it is.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct CarriedProgress {
    pub counts: Counts,
    pub last_signal_at: u64,
    last_batch: Option<Outcome>,
    /// The last thing asked was a flush, or was the bridge's word that the group is quiet. Either ends a window.
    flushed: bool,
    /// The bridge will say when the window closes, so the workflow's own timers do not.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    awaits_bridge: bool,
    /// Set once the work is done and `completed` is published.
    grace_until: Option<u64>,
}

#[derive(Deserialize, Serialize)]
pub struct Carried {
    progress: CarriedProgress,
    window: Vec<Box<RawValue>>,
    window_opened_at: Option<u64>,
    seen: String,
    stream: Host,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    closing: bool,
}

pub struct State {
    pub group: String,
    pub settings: AccumulatorSettings,
    /// The ID of the workflow's first run, which makes batch IDs unique.
    chain_id: String,
    pub progress: CarriedProgress,
    pub host: Host,
    pub usage: Usage,
    inbox: VecDeque<Queued>,
    window: OpenWindow,
    seen: Seen,
    in_hand: Option<InHand>,
    /// The SDK keeps the run's input, and each activity's argument, for as long as the run.
    pub kept_by_sdk: usize,
    /// Outcomes that their updates have yet to collect.
    pub flushes: BTreeMap<u64, Option<Outcome>>,
    /// The bytes of polls answered in one workflow task, which its history length stands for.
    polled: (u32, usize),
    closing: bool,
    /// The signals with items since the run was asked to close.
    late_signals: Option<u32>,
    /// It has asked the bridge to hold its signals, since they kept it from closing.
    pub is_overrun: bool,
    /// An item with `redelivered_from` is no duplicate of its first delivery.
    pub knows_redelivery: bool,
    roll_wanted_since: Option<u64>,
    pub last_malformed: Option<String>,
    /// Something happened that `step` has not seen.
    pub news: bool,
}

impl State {
    pub fn new(Input { group, settings, state, .. }: Input<Carried>, chain_id: &str, now: u64) -> Self {
        let mut new = Self {
            group,
            settings,
            chain_id: chain_id.into(),
            progress: CarriedProgress { last_signal_at: now, ..CarriedProgress::default() },
            host: Host::default(),
            usage: Usage::default(),
            inbox: VecDeque::new(),
            window: OpenWindow::default(),
            seen: Seen::default(),
            in_hand: None,
            kept_by_sdk: 0,
            flushes: BTreeMap::new(),
            polled: (0, 0),
            closing: false,
            late_signals: None,
            is_overrun: false,
            knows_redelivery: false,
            roll_wanted_since: None,
            last_malformed: None,
            news: false,
        };
        match state {
            Some(carried) => {
                (new.progress, new.host, new.seen) =
                    (carried.progress, carried.stream, Seen::decode(&carried.seen, new.settings.keep_last));
                for item in carried
                    .window
                    .into_iter()
                    .filter_map(|json| WindowItem::parse(json, new.settings.keep_last, false))
                {
                    new.window.push(item, carried.window_opened_at.unwrap_or(now));
                }
                if carried.closing {
                    new.close();
                }
            }
            None => new.announce(StatusEvent::Opened { group: new.group.clone() }),
        }
        new
    }

    fn announce(&mut self, event: StatusEvent) {
        self.host.append(STATUS_TOPIC, to_json(&event));
    }

    pub fn count_signal(&mut self, bytes: usize) {
        self.usage.signals += 1;
        self.usage.add_payload(bytes);
        self.news = true;
    }

    /// Returns false, and takes nothing, where the argument is not a list of items.
    pub fn add_items(&mut self, json: &[u8], may_be_large: bool, now: u64) -> bool {
        let Some(AddItems { items, close, more }) = self.parse_signal(json) else { return false };
        let limit = if self.settings.activity.is_some() { MAX_ITEM_BYTES } else { MAX_STREAMED_ITEM_BYTES };
        let (sent, most_bytes) = (items.len(), limit.saturating_sub(to_json(&self.group).len() - 2));
        let fitting = items.into_iter().filter(|json| may_be_large || json.get().len() <= most_bytes);
        let items: VecDeque<WindowItem> = fitting
            .filter_map(|json| WindowItem::parse(json, self.settings.keep_last, self.knows_redelivery))
            .collect();
        let counts = &mut self.progress.counts;
        counts.signals += 1;
        counts.received += items.len() as u64;
        counts.malformed += (sent - items.len()) as u64;
        self.progress.last_signal_at = now;
        self.late_signals = self.late_signals.map(|count| count + 1);
        self.inbox.push_back(Queued::Items { items, at: now, bytes: json.len() });
        if close.is_some() || more {
            self.inbox.push_back(Queued::Ending { close, more });
        }
        true
    }

    fn parse_signal(&self, json: &[u8]) -> Option<AddItems<Box<RawValue>>> {
        /// On the arrival clock, other fields mean nothing, whatever they hold.
        #[derive(Deserialize)]
        struct Plain {
            items: Vec<Box<RawValue>>,
        }
        if self.settings.log_clock {
            return serde_json::from_slice(json).ok();
        }
        let Plain { items } = serde_json::from_slice(json).ok()?;
        Some(AddItems { items, close: None, more: false })
    }

    pub fn flush(&mut self, ticket: Option<u64>) {
        self.inbox.push_back(Queued::Flush(ticket));
        self.news = true;
    }

    pub fn close(&mut self) {
        self.inbox.push_back(Queued::Close);
        self.late_signals.get_or_insert(0);
    }

    /// One signal after a close is chance. More show a stream that may never leave it time to end.
    pub fn is_kept_from_closing(&self) -> bool {
        !self.is_overrun && self.late_signals > Some(1)
    }

    /// A subscriber has all below `offset`, which may be dropped. With none it has all that it wants.
    pub fn acknowledge(&mut self, offset: Option<u64>) {
        self.host.truncate(offset.unwrap_or(0));
        if offset.is_none_or(|offset| offset >= self.host.head()) && self.progress.grace_until.is_some() {
            self.progress.grace_until = Some(0);
        }
    }

    /// The page's JSON, or the log's first offset where the poll's is gone.
    pub fn answer_poll(&mut self, poll: &Poll, task: u32, now: u64) -> Result<Vec<u8>, u64> {
        self.news = true;
        if (1..self.host.base_offset()).contains(&poll.from_offset) {
            self.host.poll_answered(poll.from_offset, 0, now);
            return Err(self.host.base_offset());
        }
        let spent = if self.polled.0 == task { self.polled.1 } else { 0 };
        let mut page = self.host.page(poll);
        let mut json = to_json(&page);
        if spent > 0 && spent + json.len() > POLL_BYTES_A_TASK {
            page = Page { items: Vec::new(), next_offset: poll.from_offset, more_ready: true };
            json = to_json(&page);
        }
        self.host.poll_answered(poll.from_offset, page.next_offset, now);
        self.polled = (task, spent + json.len());
        self.usage.add_payload(json.len());
        Ok(json)
    }

    /// Those that are in no batch yet, for a replay that has ended.
    pub fn take_waiting_items(&mut self) -> Vec<Box<RawValue>> {
        let unread = self
            .inbox
            .drain(..)
            .filter_map(|it| if let Queued::Items { items, .. } = it { Some(items) } else { None });
        self.window.take().chain(unread.flatten()).map(|item| item.json).collect()
    }

    pub fn has_mail(&self) -> bool {
        !self.inbox.is_empty()
    }

    pub fn step(&mut self, run: Run) -> Step {
        self.news = false;
        if let Some((reason, ticket)) = self.read_inbox(run) {
            return self.hand_on(reason, ticket);
        }
        let quiet_at = self.quiet_at();
        let window_is_over = !self.settings.entity && (self.progress.flushed || run.now >= quiet_at);
        let mut wake_at = match self.deadline() {
            Some(_) if self.closing && !self.wants_next_run(run) => return self.hand_on(Reason::Flush, None),
            Some((at, _)) => Some(at),
            None if self.closing || window_is_over => {
                let grace_until = self.progress.grace_until.unwrap_or_else(|| {
                    self.announce(StatusEvent::Completed {
                        group: self.group.clone(),
                        counts: self.progress.counts.clone(),
                    });
                    run.now.saturating_add(self.settings.close_grace_ms)
                });
                self.progress.grace_until = Some(grace_until);
                if run.now >= grace_until {
                    return Step::Complete;
                }
                Some(grace_until)
            }
            // The first step comes before the signal that started the workflow, and a timer is billed.
            None if self.settings.log_clock && self.progress.counts.signals == 0 => None,
            None => (!self.settings.entity).then_some(quiet_at),
        };
        // This comes before the deadlines: behind a slow activity one of those is always due.
        if self.wants_next_run(run) {
            let give_up_at = *self.roll_wanted_since.get_or_insert(run.now) + READER_WAIT_MS;
            if self.window.bytes > CARRIED_WINDOW_BYTES {
                return self.hand_on(Reason::MaxBytes, None);
            } else if run.now >= give_up_at || !self.host.has_reader_behind(self.log_budget(), run.now) {
                return Step::ContinueAsNew;
            }
            wake_at = Some(wake_at.map_or(give_up_at, |at| at.min(give_up_at)));
        }
        match self.deadline() {
            Some((at, reason)) if at <= run.now => self.hand_on(reason, None),
            _ => Step::Wait(wake_at),
        }
    }

    fn wants_next_run(&self, run: Run) -> bool {
        (!self.closing || self.is_overrun) && self.usage.calls_for_next_run(run)
    }

    fn quiet_at(&self) -> u64 {
        let longest_hold = self.settings.inactivity_ms.saturating_mul(HOLD_FACTOR.into());
        let bridge_wait =
            if self.progress.awaits_bridge { longest_hold.saturating_add(BRIDGE_WAIT_MS) } else { 0 };
        self.progress.last_signal_at.saturating_add(self.settings.inactivity_ms).saturating_add(bridge_wait)
    }

    /// When the open window closes, and why.
    fn deadline(&self) -> Option<(u64, Reason)> {
        let overdue_at = self.window.opened_at?.saturating_add(self.settings.max_wait_ms);
        let quiet_at = self.quiet_at();
        Some(if overdue_at < quiet_at && !self.progress.awaits_bridge {
            (overdue_at, Reason::MaxWait)
        } else {
            (quiet_at, Reason::Inactivity)
        })
    }

    /// Moves messages into the window until one closes it, or until there are none.
    fn read_inbox(&mut self, run: Run) -> Option<(Reason, Option<u64>)> {
        let is_emergency = self.usage.is_emergency(run);
        let (max_items, max_bytes) = if is_emergency {
            (usize::MAX, MAX_CHUNK_BYTES)
        } else {
            (self.settings.max_items, self.settings.max_bytes)
        };
        let limits = Limits::new(max_items, max_bytes, &self.group, self.settings.keep_last);
        while let Some(message) = self.inbox.pop_front() {
            // On the log's clock each signal can be a batch, so there windows are joined too.
            let joins_next = is_emergency
                && self.settings.log_clock
                && matches!(self.inbox.front(), Some(Queued::Items { .. }));
            match message {
                Queued::Ending { .. } | Queued::Flush(None) if joins_next => {}
                Queued::Close => self.closing = true,
                Queued::Ending { close, more } => {
                    self.progress.awaits_bridge = more;
                    self.progress.flushed = !more;
                    if let Some(reason) = close.filter(|_| self.window.len() > 0) {
                        return Some((reason, None));
                    }
                }
                Queued::Flush(ticket) => {
                    self.progress.flushed = true;
                    if self.window.len() > 0 {
                        return Some((Reason::Flush, ticket));
                    }
                    self.flushes.extend(ticket.map(|ticket| (ticket, None)));
                }
                Queued::Items { mut items, at, bytes } => {
                    // Read live, the workflow would have completed by now, and its keys would be forgotten.
                    if self.settings.log_clock && self.progress.flushed && !self.settings.entity {
                        self.seen = Seen::default();
                    }
                    self.progress.flushed = false;
                    self.progress.awaits_bridge = false;
                    if self.progress.grace_until.take().is_some() {
                        self.announce(StatusEvent::Opened { group: self.group.clone() });
                    }
                    let duplicates = &mut self.progress.counts.duplicates;
                    if let Some(reason) = self.window.fill(&mut items, at, (&self.seen, limits), duplicates) {
                        self.inbox.push_front(Queued::Items { items, at, bytes });
                        return Some((reason, None));
                    }
                }
            }
        }
        None
    }

    fn hand_on(&mut self, reason: Reason, ticket: Option<u64>) -> Step {
        let (counts, capacity) = (&mut self.progress.counts, self.settings.dedup_keys.min(MAX_DEDUP_KEYS));
        if self.settings.activity.is_some() {
            self.usage.add_payload(self.window.bytes);
            self.kept_by_sdk += self.window.bytes;
        }
        let remember = |item: WindowItem| {
            counts.dedup_evictions += u64::from(self.seen.insert(item.key, item.value, capacity));
            item.json
        };
        self.in_hand = Some(InHand { items: self.window.len(), bytes: self.window.bytes, ticket });
        let items: Vec<_> = self.window.take().map(remember).collect();
        let batch_id = format!("{}-{}", self.chain_id, counts.batches + 1);
        Step::HandOn(Batch { group: self.group.clone(), batch_id, reason, items, error: None })
    }

    /// `result` is the activity's, or none where there is no activity and the batch goes to the stream.
    pub fn finish_batch(
        &mut self,
        mut batch: OutgoingBatch,
        result: Option<Result<Option<Box<RawValue>>, String>>,
    ) {
        let InHand { items, ticket, .. } = self.in_hand.take().unwrap_or_default();
        let mut outcome = Outcome {
            batch_id: batch.batch_id.clone(),
            reason: batch.reason,
            items,
            result: None,
            error: None,
        };
        match result {
            None => self.host.append(BATCHES_TOPIC, to_json(&batch)),
            Some(Ok(result)) => outcome.result = result,
            Some(Err(error)) => {
                (batch.error, outcome.error) = (Some(error.clone()), Some(error));
                self.progress.counts.failed_batches += 1;
                batch.items.iter_mut().for_each(|item| fit_into_stream(item, &batch.group));
                self.host.append(FAILED_TOPIC, to_json(&batch));
            }
        }
        self.progress.counts.batches += 1;
        self.progress.counts.handed_on += items as u64;
        self.announce(StatusEvent::Processed { group: self.group.clone(), outcome: outcome.clone() });
        self.flushes.extend(ticket.map(|ticket| (ticket, Some(outcome.clone()))));
        self.progress.last_batch = Some(outcome);
    }

    fn log_budget(&self) -> usize {
        let seen_bytes = self.seen.len() * if self.settings.keep_last { 24 } else { 16 };
        CARRIED_BYTES.saturating_sub(self.window.bytes + seen_bytes).min(CARRIED_LOG_BYTES)
    }

    /// The next run's input. The stream and counts stay readable here, for queries on the closed run.
    pub fn carry(&mut self, now: u64) -> Vec<u8> {
        let (mut stream, mut progress) = (self.host.clone(), self.progress.clone());
        stream.shrink(self.log_budget(), now);
        progress.counts.rollovers += 1;
        let (window_opened_at, seen) = (self.window.opened_at, self.seen.encode(self.settings.keep_last));
        let carried = Carried {
            progress,
            window: self.window.take().map(|item| item.json).collect(),
            window_opened_at,
            seen,
            stream,
            closing: self.closing,
        };
        to_json(&Input::new(self.group.clone(), self.settings.clone(), Some(carried)))
    }

    pub fn has_batch_out(&self) -> bool {
        self.in_hand.is_some()
    }

    /// About the memory that it holds, with what the SDK keeps for it.
    pub fn bytes(&self) -> usize {
        let in_inbox = |message: &Queued| match message {
            Queued::Items { items, bytes, .. } => bytes + items.len() * ITEM_MEMORY,
            _ => size_of::<Queued>(),
        };
        self.inbox.iter().map(in_inbox).sum::<usize>()
            + self.window.bytes
            + (2 * self.window.len() + self.seen.len()) * ITEM_MEMORY
            + self.in_hand.map_or(0, |batch| 2 * batch.bytes)
            + self.kept_by_sdk
            + self.host.bytes()
    }

    pub fn status(&self) -> Status {
        let in_inbox =
            |message: &Queued| if let Queued::Items { items, .. } = message { items.len() } else { 0 };
        Status {
            group: self.group.clone(),
            pending: self.window.len() + self.inbox.iter().map(in_inbox).sum::<usize>(),
            processing: self.in_hand.map_or(0, |batch| batch.items),
            dedup_keys: self.seen.len(),
            counts: self.progress.counts.clone(),
            next_deadline: self.deadline().map(|(at, _)| at).filter(|_| !self.progress.awaits_bridge),
            last_batch: self.progress.last_batch.clone(),
            last_malformed: self.last_malformed.clone(),
        }
    }
}
