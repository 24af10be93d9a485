//! The offset below which every record of a partition is settled, and which workflows keep it back.

use std::collections::BTreeMap;
use std::time::Instant;

use super::bookmark::Bookmark;
use super::resume::ResumePoint;
use crate::bridge::core::backlog::{Aside, Asides};
use crate::wire::{Behind, WorkflowHash};

/// The first offset of an undelivered chunk, a dead letter's, or that of a running workflow's start.
struct Open {
    clock: i64,
    read_at: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Holder {
    /// A dead letter has no workflow.
    Undelivered(Option<WorkflowHash>),
    /// A workflow that has a slot of `max_running`.
    Running(WorkflowHash),
    /// The lowest record of all groups that are parked.
    Parked,
    /// The first record that is left for the partition's next round.
    NextRound,
}

pub struct Watermark {
    /// The offset after the last that was read. Offsets have gaps, so nothing counts them.
    next: i64,
    /// By offset and workflow, since a record that is split has items for several.
    open: BTreeMap<(i64, Holder), Open>,
    pub asides: Asides,
    parked_from: Option<i64>,
    /// From here on, only groups that have unsettled records take more. The rest is read in another round.
    next_round: Option<i64>,
    pub last_open_at: Option<Instant>,
}

impl Watermark {
    pub fn new(resume: &ResumePoint, now: Instant) -> Self {
        let (next, mut asides) = (resume.fetch_from.offset, Asides::default());
        for &Behind(workflow, offset, clock, _) in &resume.behind {
            let aside = Aside::new(Bookmark { offset, clock }, next - 1, now..now);
            asides.add(workflow, Aside { is_inherited: true, ..aside });
        }
        Self { next, open: BTreeMap::new(), asides, parked_from: None, next_round: None, last_open_at: None }
    }

    /// Every record before this offset is delivered, dead-lettered or skipped.
    pub fn offset(&self) -> i64 {
        let lowest_open = self.open.keys().next().map_or(self.next, |(offset, _)| *offset);
        self.asides.lowest_offset().map_or(lowest_open, |aside| aside.min(lowest_open))
    }

    pub fn is_settled(&self) -> bool {
        self.open.is_empty() && self.asides.is_empty()
    }

    /// Reading has passed every offset below `next`.
    #[inline]
    pub fn advance(&mut self, next: i64) {
        self.next = self.next.max(next);
    }

    pub fn next(&self) -> i64 {
        self.next
    }

    pub fn open(&mut self, place: Bookmark, workflow: Option<WorkflowHash>, read_at: Instant) {
        self.hold(place, Holder::Undelivered(workflow), read_at);
    }

    pub fn open_run(&mut self, place: Bookmark, workflow: WorkflowHash, read_at: Instant) {
        self.hold(place, Holder::Running(workflow), read_at);
    }

    fn hold(&mut self, place: Bookmark, holder: Holder, read_at: Instant) {
        self.open.insert((place.offset, holder), Open { clock: place.clock, read_at });
        self.last_open_at = self.last_open_at.max(Some(read_at));
    }

    pub fn close(&mut self, offset: i64, workflow: Option<WorkflowHash>) {
        self.open.remove(&(offset, Holder::Undelivered(workflow)));
    }

    pub fn close_run(&mut self, offset: i64, workflow: WorkflowHash) {
        self.open.remove(&(offset, Holder::Running(workflow)));
    }

    /// The place of the lowest record that is not settled.
    pub fn lowest(&self) -> Option<Bookmark> {
        let open = self.open.iter().next().map(|(&(offset, _), open)| Bookmark { offset, clock: open.clock });
        self.asides.iter().map(|(_, aside)| aside.from).chain(open).min_by_key(|place| place.offset)
    }

    pub fn parked_from(&self) -> Option<i64> {
        self.parked_from
    }

    /// Gives the lowest parked record, with a time that is no later than its reading.
    pub fn set_parked(&mut self, lowest: Option<(Bookmark, Instant)>) {
        if let Some(offset) = std::mem::replace(&mut self.parked_from, lowest.map(|(place, _)| place.offset))
        {
            self.open.remove(&(offset, Holder::Parked));
        }
        lowest.into_iter().for_each(|(place, read_at)| self.hold(place, Holder::Parked, read_at));
    }

    #[inline]
    pub fn next_round(&self) -> Option<i64> {
        self.next_round
    }

    pub fn end_round(&mut self, place: Bookmark, read_at: Instant) {
        self.next_round = Some(place.offset);
        self.hold(place, Holder::NextRound, read_at);
    }

    /// The place of the lowest record that is parked, or is left for the next round.
    pub fn lowest_parked(&self) -> Option<Bookmark> {
        let place =
            |(offset, holder)| Some(Bookmark { offset, clock: self.open.get(&(offset, holder))?.clock });
        let held = [
            self.parked_from.map(|it| (it, Holder::Parked)),
            self.next_round.map(|it| (it, Holder::NextRound)),
        ];
        held.into_iter().flatten().min().and_then(place)
    }

    /// The lowest offset that is neither settled nor in memory.
    pub fn lowest_in_kafka(&self) -> i64 {
        [self.asides.lowest_offset(), self.parked_from, self.next_round]
            .into_iter()
            .flatten()
            .fold(self.next, i64::min)
    }

    /// No record from the watermark on was read before this.
    pub fn first_read_at(&self) -> Option<Instant> {
        let open = self.open.values().next().map(|open| open.read_at);
        self.asides.iter().map(|(_, aside)| aside.read.start).chain(open).min()
    }

    /// The place below which all is settled, but for at most `most` workflows that lag or are aside. Lowest first.
    /// `lags` and `is_late` take the time at which an offset was read.
    pub fn split_off_lagging(
        &self,
        lags: impl Fn(i64, Instant) -> bool,
        is_late: impl Fn(Instant) -> bool,
        mut rest: Bookmark,
        most: usize,
    ) -> (Bookmark, Vec<Behind>) {
        let mut lagging = foldhash::HashMap::default();
        for (&(offset, holder), &Open { clock, read_at }) in &self.open {
            let (workflow, is_late) = match holder {
                Holder::Undelivered(workflow) => (workflow, is_late(read_at)),
                Holder::Running(workflow) => (Some(workflow), false),
                Holder::Parked | Holder::NextRound => (None, false),
            };
            let is_behind = |workflow| lags(offset, read_at) || self.asides.get(workflow).is_some();
            match workflow {
                Some(workflow) if lagging.contains_key(&workflow) => {}
                Some(workflow) if lagging.len() < most && is_behind(workflow) => {
                    lagging.insert(workflow, Behind(workflow, offset, clock, is_late));
                }
                _ => {
                    rest = Bookmark { offset, clock };
                    break;
                }
            }
        }
        for (workflow, aside) in self.asides.iter() {
            let Bookmark { offset, clock } = aside.from;
            lagging.entry(workflow).or_insert(Behind(workflow, offset, clock, false)).3 |=
                !aside.is_unparking();
        }
        let mut behind: Vec<Behind> = lagging.into_values().collect();
        behind.sort_unstable_by_key(|Behind(workflow, offset, ..)| (*offset, *workflow));
        if let Some(&Behind(_, offset, clock, _)) = behind.get(most)
            && offset < rest.offset
        {
            rest = Bookmark { offset, clock };
        }
        behind.retain(|Behind(_, offset, ..)| *offset < rest.offset);
        (rest, behind)
    }
}
