//! One workflow ID in the simulated Temporal, over all its runs.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::activities::{self, ModelActivity};
use super::history::Histories;
use crate::bridge::core::clock::Ending;
use crate::bridge::core::dispatch::Position;
use crate::bridge::core::{CaseId, Found, HistorySize};
use crate::bridge::deliver::Trail;
use crate::config::Delivery;
use crate::now::Now;
use crate::wire::{Reason, ResendKey, Window};

pub const MARK: HistorySize = HistorySize { bytes: 1500, events: 100 };
/// The mark, and what replicas can send past it on credit.
const HISTORY_LIMIT: i64 = 3 * MARK.bytes;

/// A partition's number, and an offset.
pub type RecordId = (usize, i64);

pub struct Sent {
    pub case: CaseId,
    pub records: Vec<RecordId>,
    pub is_flush: bool,
    pub positions: Vec<Position>,
    pub ending: Ending,
    pub window: Window,
    pub clocks: Vec<i64>,
    pub can_gather: bool,
    pub bytes: usize,
    pub keys: Vec<ResendKey>,
    pub sent_since: Option<i64>,
}

#[derive(Debug, PartialEq)]
pub struct ModelBatch {
    pub records: Vec<RecordId>,
    pub reason: Reason,
    /// The group was quiet after it, so a `window` completes and forgets its keys.
    pub is_last: bool,
}

#[derive(Default)]
pub struct ModelWorkflow {
    pub histories: Histories,
    pub activities: Vec<ModelActivity>,
    last_by_partition: HashMap<usize, i64>,
    signalled_at: Vec<Instant>,
    pub size: HistorySize,
    pub lookups: usize,
    window: Vec<RecordId>,
    pub batches: Vec<ModelBatch>,
    pub awaits_bridge: bool,
    pub runs: usize,
    pub is_open: bool,
    /// Of a run that a start has made, and that ends by itself.
    pub closes_at: Option<Instant>,
    /// Newest last, each with when it came.
    pub keys: Vec<(ResendKey, i64)>,
}

impl ModelWorkflow {
    pub fn look_up(&mut self, trail: Trail) -> Found {
        self.lookups += 1;
        if self.activities.is_empty() {
            self.histories.follow(trail)
        } else {
            activities::follow(&self.activities, trail)
        }
    }

    pub fn signals(&self) -> usize {
        self.signalled_at.len()
    }

    pub fn close(&mut self) {
        (self.is_open, self.closes_at, self.size) = (false, None, HistorySize::default());
    }

    /// Returns whether the call started a run.
    pub fn take(&mut self, sent: Sent, delivery: Delivery, Now { instant: now, wall_millis }: Now) -> bool {
        for &(partition, offset) in &sent.records {
            let before = self.last_by_partition.insert(partition, offset);
            assert!(before < Some(offset), "promise 2: {partition}@{offset} came late");
        }
        self.runs += usize::from(!self.is_open);
        self.is_open = true;
        for key in &sent.keys {
            assert!(self.keys.iter().all(|(known, _)| known != key), "a resend was delivered");
            self.keys.push((*key, wall_millis));
        }
        self.signalled_at.extend((!delivery.runs_each_record()).then_some(now));
        let recent =
            self.signalled_at.iter().rev().take_while(|at| now - **at < Duration::from_secs(1)).count();
        assert!(recent <= 5, "promise 3: {recent} signals in a second");
        let started = self.size.events == 0;
        self.size = HistorySize { bytes: self.size.bytes + sent.bytes as i64, events: self.size.events + 1 };
        assert!(self.size.bytes < HISTORY_LIMIT, "promise 4: the history has {} bytes", self.size.bytes);
        if started {
            self.histories.begin_run();
        }
        self.histories.take(&sent, delivery, wall_millis);
        self.accumulate(sent);
        started
    }

    fn accumulate(&mut self, sent: Sent) {
        self.awaits_bridge = sent.ending.window != Window::Closed;
        let close = if sent.is_flush {
            Some(Reason::Flush)
        } else {
            self.window.extend(sent.records);
            sent.ending.close
        };
        let Some(reason) = close else { return };
        if !self.window.is_empty() {
            self.batches.push(ModelBatch {
                records: std::mem::take(&mut self.window),
                reason,
                is_last: false,
            });
        }
        if let Some(batch) = self.batches.last_mut() {
            batch.is_last |= !self.awaits_bridge;
        }
    }
}
