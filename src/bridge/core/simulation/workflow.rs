//! One workflow ID in the simulated Temporal, over all its runs.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::bridge::core::call::Position;
use crate::bridge::core::windows::Ending;
use crate::bridge::core::{CaseId, Found, HistorySize, Slot};
use crate::wire::{Reason, Window};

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
pub struct Batch {
    pub records: Vec<RecordId>,
    pub reason: Reason,
    /// The group was quiet after it, so a `window` completes and forgets its keys.
    pub is_last: bool,
}

#[derive(Default)]
pub struct Workflow {
    /// With the signal's number, and where it left the window.
    last_by_epoch: HashMap<Arc<str>, (i64, usize, Window)>,
    last_by_partition: HashMap<usize, i64>,
    signalled_at: Vec<Instant>,
    pub size: HistorySize,
    pub lookups: usize,
    window: Vec<RecordId>,
    pub batches: Vec<Batch>,
    pub awaits_bridge: bool,
    pub runs: usize,
    pub is_open: bool,
}

impl Workflow {
    pub fn look_up(&mut self, epochs: &[(Slot, Arc<str>)]) -> Found {
        self.lookups += 1;
        let known = |epoch: &Arc<str>| self.last_by_epoch.get(epoch).copied();
        let newest = epochs.iter().filter_map(|(_, epoch)| known(epoch)).max_by_key(|(_, number, _)| *number);
        Found {
            offsets: epochs.iter().map(|(slot, epoch)| (*slot, known(epoch).map_or(-1, |it| it.0))).collect(),
            window: newest.map(|(_, _, window)| window),
        }
    }

    /// Returns whether the signal started a run.
    pub fn take(&mut self, sent: Sent, now: Instant) -> bool {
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
        for position in &sent.positions {
            let entry = (position.last, self.signalled_at.len(), sent.ending.window);
            self.last_by_epoch.insert(position.epoch.clone(), entry);
        }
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
            self.batches.push(Batch { records: std::mem::take(&mut self.window), reason, is_last: false });
        }
        if let Some(batch) = self.batches.last_mut() {
            batch.is_last |= !self.awaits_bridge;
        }
    }
}
