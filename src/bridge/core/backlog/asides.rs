//! The workflows whose records in one partition are left in Kafka, to be fetched again when their lanes have room.

use std::ops::Range;

use crate::bridge::core::ids::LaneId;
use crate::bridge::core::offsets::Bookmark;
use crate::wire::WorkflowHash;

pub struct Aside {
    /// None of the workflow's records from here on is in memory or delivered.
    pub from: Bookmark,
    /// None that was left is past this offset.
    pub last: i64,
    /// None until a record has shown which workflow an earlier owner's hash stands for.
    pub lane: Option<LaneId>,
    /// The number of the last pass that served it.
    pub served_in: u64,
    /// An earlier owner left it, and no start among its records has been read again.
    pub is_inherited: bool,
    /// Those that this owner has left.
    pub records: usize,
}

#[derive(Default)]
pub struct Asides(foldhash::HashMap<WorkflowHash, Aside>);

impl Asides {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn get(&self, workflow: WorkflowHash) -> Option<&Aside> {
        self.0.get(&workflow)
    }

    pub fn iter(&self) -> impl Iterator<Item = (WorkflowHash, &Aside)> {
        self.0.iter().map(|(workflow, aside)| (*workflow, aside))
    }

    pub fn lowest_offset(&self) -> Option<i64> {
        self.0.values().map(|aside| aside.from.offset).min()
    }

    /// Leaves a workflow's records between two offsets in Kafka, with any later ones that are left already.
    pub fn add(
        &mut self,
        workflow: WorkflowHash,
        lane: Option<LaneId>,
        from: Bookmark,
        last: i64,
        records: usize,
    ) {
        let new = Aside { from, last, lane, served_in: 0, is_inherited: lane.is_none(), records: 0 };
        let aside = self.0.entry(workflow).or_insert(new);
        aside.records += records;
        aside.from = from;
        aside.lane = lane;
    }

    /// Returns whether the workflow is aside, so that this new record is left too.
    pub fn leave(&mut self, workflow: WorkflowHash, lane: LaneId, offset: i64) -> bool {
        let Some(aside) = self.0.get_mut(&workflow) else { return false };
        aside.last = offset;
        aside.records += 1;
        aside.lane = Some(lane);
        true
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
