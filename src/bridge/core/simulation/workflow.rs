//! One workflow ID in the simulated Temporal, over all its runs.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::history::Histories;
use crate::bridge::core::clock::Ending;
use crate::bridge::core::dispatch::Position;
use crate::bridge::core::{CaseId, Found, HistorySize};
use crate::bridge::deliver::Trail;
use crate::now::Now;
use crate::wire::{Positions, Reason, Window};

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
    pub bytes: usize,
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
    last_by_partition: HashMap<usize, i64>,
    signalled_at: Vec<Instant>,
    pub size: HistorySize,
    pub lookups: usize,
    window: Vec<RecordId>,
    pub batches: Vec<ModelBatch>,
    pub awaits_bridge: bool,
    pub runs: usize,
    pub is_open: bool,
}

impl ModelWorkflow {
    pub fn look_up(&mut self, trail: Trail) -> Found {
        self.lookups += 1;
        self.histories.follow(trail)
    }

    /// Returns whether the signal started a run.
    pub fn take(&mut self, sent: Sent, Now { instant: now, wall_millis }: Now) -> bool {
        for &(partition, offset) in &sent.records {
            let before = self.last_by_partition.insert(partition, offset);
            assert!(before < Some(offset), "promise 2: {partition}@{offset} came late");
        }
        self.runs += usize::from(!self.is_open);
        self.is_open = true;
        self.signalled_at.push(now);
        let recent =
            self.signalled_at.iter().rev().take_while(|at| now - **at < Duration::from_secs(1)).count();
        assert!(recent <= 5, "promise 3: {recent} signals in a second");
        let started = self.size.events == 0;
        self.size = HistorySize { bytes: self.size.bytes + sent.bytes as i64, events: self.size.events + 1 };
        assert!(self.size.bytes < HISTORY_LIMIT, "promise 4: the history has {} bytes", self.size.bytes);
        if started {
            self.histories.begin_run();
        }
        let last =
            sent.positions.iter().map(|position| (position.epoch.to_string(), position.last)).collect();
        let positions =
            Positions { version: 1, last, window: sent.ending.window, large: false, record: String::new() };
        self.histories.take_signal(&positions, wall_millis);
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
