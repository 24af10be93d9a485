//! The workflows whose records in one partition are left in Kafka, to be fetched again when their lanes have room.

use std::ops::Range;
use std::time::Instant;

use crate::bridge::core::ids::LaneId;
use crate::bridge::core::offsets::Bookmark;
use crate::wire::{Window, WorkflowHash};

pub struct Aside {
    /// None of the workflow's records from here on is in memory or delivered.
    pub from: Bookmark,
    /// None that was left is past this offset.
    pub last: i64,
    /// No record of it was read before the start, and its last at the end.
    pub read: Range<Instant>,
    /// None until a record has shown which workflow the hash stands for.
    pub lane: Option<LaneId>,
    /// The number of the last pass that served it.
    pub served_in: u64,
    /// An earlier owner left it, and no start among its records has been read again.
    pub is_inherited: bool,
    /// Those that this owner has left.
    pub records: usize,
    /// Its records below this offset were parked, and their turn has come.
    pub parked_until: i64,
    /// As its lane had it when it was parked. The first record that is back takes it along.
    pub window: Window,
    /// The offset of a settled record that stands for that window.
    pub placeholder: Option<i64>,
}

impl Aside {
    pub fn new(from: Bookmark, last: i64, read: Range<Instant>) -> Self {
        Self {
            from,
            last,
            read,
            lane: None,
            served_in: 0,
            is_inherited: false,
            records: 0,
            parked_until: 0,
            window: Window::Closed,
            placeholder: None,
        }
    }

    pub fn is_unparking(&self) -> bool {
        self.from.offset < self.parked_until
    }

    /// No later than the true time. Only the last record's can close a window, and that one is exact.
    pub fn read_at(&self, offset: i64) -> Instant {
        if offset == self.last { self.read.end } else { self.read.start }
    }
}

#[derive(Default)]
pub struct Asides(foldhash::HashMap<WorkflowHash, Aside>);

impl Asides {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn get(&self, workflow: WorkflowHash) -> Option<&Aside> {
        self.0.get(&workflow)
    }

    pub fn get_mut(&mut self, workflow: WorkflowHash) -> Option<&mut Aside> {
        self.0.get_mut(&workflow)
    }

    pub fn iter(&self) -> impl Iterator<Item = (WorkflowHash, &Aside)> {
        self.0.iter().map(|(workflow, aside)| (*workflow, aside))
    }

    /// Those whose neighbours have gone on without them.
    pub fn behind(&self) -> impl Iterator<Item = (WorkflowHash, &Aside)> {
        self.iter().filter(|(_, aside)| !aside.is_unparking())
    }

    pub fn lowest_offset(&self) -> Option<i64> {
        self.0.values().map(|aside| aside.from.offset).min()
    }

    /// Its records come before any of the workflow's that are left already.
    pub fn add(&mut self, workflow: WorkflowHash, earlier: Aside) {
        let Some(aside) = self.0.get_mut(&workflow) else {
            self.0.insert(workflow, earlier);
            return;
        };
        aside.records += earlier.records;
        (aside.from, aside.lane, aside.parked_until) = (earlier.from, earlier.lane, 0);
        aside.read.start = aside.read.start.min(earlier.read.start);
    }

    /// For a new record of a workflow that is aside.
    pub fn leave(&mut self, workflow: WorkflowHash, lane: LaneId, offset: i64, read_at: Instant) {
        let aside = self.0.get_mut(&workflow).expect("the workflow is aside");
        (aside.last, aside.read.end, aside.lane) = (offset, read_at, Some(lane));
        aside.records += 1;
    }

    /// One of the workflow's records is back in its lane.
    pub fn note_refetched(&mut self, workflow: WorkflowHash, lane: LaneId, is_start: bool) {
        if let Some(aside) = self.0.get_mut(&workflow) {
            (aside.lane, aside.is_inherited, aside.records) =
                (Some(lane), aside.is_inherited && !is_start, aside.records.saturating_sub(1));
        }
    }

    /// A pass has fetched all of the workflow's records before `next`. Past its last, it is aside no more.
    pub fn serve(&mut self, workflow: WorkflowHash, next: Bookmark, pass: u64) {
        let Some(aside) = self.0.get_mut(&workflow).filter(|aside| aside.from.offset <= next.offset) else {
            return;
        };
        aside.from = next;
        aside.served_in = pass;
        if next.offset > aside.last {
            self.0.remove(&workflow);
        }
    }

    /// Gives up the offsets that retention has deleted, and returns them.
    pub fn forget_below(&mut self, low: i64) -> Range<i64> {
        let mut lost = low..0;
        self.0.retain(|_, aside| {
            if aside.from.offset < low {
                lost = lost.start.min(aside.from.offset)..lost.end.max(low.min(aside.last + 1));
                aside.from.skip_to(low);
            }
            aside.last >= low
        });
        lost
    }
}
