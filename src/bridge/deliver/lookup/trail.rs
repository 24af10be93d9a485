//! What a workflow's histories, read backwards, say of the offsets that it was sent. It has no I/O.

use std::sync::Arc;

use super::marks::{positions_of, update_in};
use crate::bridge::core::{Found, LastFound, PartitionId};
use crate::now::CLOCK_SKEW;
use crate::temporal::api::history::v1::HistoryEvent;
use crate::temporal::api::history::v1::history_event::Attributes;
use crate::temporal::millis;
use crate::wire::{Positions, Window};

#[derive(Clone)]
struct WantedEpoch {
    partition_id: PartitionId,
    epoch: Arc<str>,
    /// The highest that was seen, or -1.
    last: i64,
    /// Where that is an update or a standalone activity: the run that has it, which is empty until that run has been read.
    applied_in: Option<Box<str>>,
    is_in_this_run: bool,
    /// No run that is still unread can have a higher one.
    is_final: bool,
}

#[derive(Clone)]
pub struct Trail {
    since: i64,
    wanted: Vec<WantedEpoch>,
    window: Option<Window>,
    clock: Option<i64>,
    /// The run's unread events are all from before `since`.
    is_past_since: bool,
}

/// Whether every signal before it in the history is older. Times do not rise with event IDs: an activity's start,
/// and a retried task's, is written at its end.
pub fn dates_all_before_it(attributes: &Attributes) -> bool {
    matches!(
        attributes,
        Attributes::WorkflowExecutionStartedEventAttributes(_)
            | Attributes::WorkflowExecutionSignaledEventAttributes(_)
            | Attributes::WorkflowTaskCompletedEventAttributes(_)
    )
}

impl Trail {
    /// None of the records was sent before `since`, by weir's clock.
    pub fn new(epochs: Vec<(PartitionId, Arc<str>)>, since: i64) -> Self {
        let wanted = |(partition_id, epoch)| WantedEpoch {
            partition_id,
            epoch,
            last: -1,
            applied_in: None,
            is_in_this_run: false,
            is_final: false,
        };
        let wanted = epochs.into_iter().map(wanted).collect();
        Self { since: since - CLOCK_SKEW, wanted, window: None, clock: None, is_past_since: false }
    }

    /// By Temporal's clock.
    pub fn since(&self) -> i64 {
        self.since
    }

    /// Takes a run's next event backwards. Returns whether the one before it is wanted too.
    pub fn read(&mut self, event: &HistoryEvent) -> bool {
        let Some(attributes) = &event.attributes else { return true };
        if dates_all_before_it(attributes) && millis(event.event_time) < self.since {
            self.is_past_since = true;
            return false;
        }
        if let Some(positions) = positions_of(attributes) {
            self.take(&positions, update_in(attributes).is_some());
        }
        self.wanted.iter().any(|wanted| !wanted.is_final && !wanted.is_in_this_run)
    }

    /// Takes a standalone activity's next run backwards. Returns whether the search is over.
    pub fn read_activity(&mut self, run_id: &str, scheduled_at: i64, positions: Option<&Positions>) -> bool {
        self.is_past_since = scheduled_at < self.since;
        if let Some(positions) = positions.filter(|_| !self.is_past_since) {
            self.take(positions, true);
        }
        self.end_run(run_id, false)
    }

    fn take(&mut self, Positions { last, window, clock, .. }: &Positions, is_applied: bool) {
        for wanted in self.wanted.iter_mut().filter(|wanted| !wanted.is_final && !wanted.is_in_this_run) {
            let Some(&offset) = last.get(&*wanted.epoch) else { continue };
            wanted.is_in_this_run = true;
            let corrects_a_reset = wanted.last >= 0 && offset > wanted.last;
            if self.window.is_none() || corrects_a_reset {
                (self.window, self.clock) = (Some(*window), *clock);
            }
            if offset > wanted.last {
                (wanted.last, wanted.applied_in) = (offset, is_applied.then(Box::default));
            }
        }
    }

    /// Returns whether the search is over. A run that a reset made has copies of older events than runs before it.
    pub fn end_run(&mut self, run_id: &str, is_reset: bool) -> bool {
        let is_past_since = std::mem::take(&mut self.is_past_since);
        for wanted in &mut self.wanted {
            if let Some(run) = wanted.applied_in.as_mut().filter(|run| run.is_empty()) {
                *run = run_id.into();
            }
            let is_answered = std::mem::take(&mut wanted.is_in_this_run) || is_past_since;
            wanted.is_final |= is_answered && !is_reset;
        }
        self.wanted.iter().all(|wanted| wanted.is_final)
    }

    pub fn end(self) -> Found {
        let last = |it: WantedEpoch| LastFound {
            partition: it.partition_id,
            offset: it.last,
            applied_in: it.applied_in,
        };
        Found {
            offsets: self.wanted.into_iter().map(last).collect(),
            window: self.window,
            clock: self.clock,
            open_run: None,
        }
    }
}
