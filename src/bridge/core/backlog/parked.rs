//! Groups that have no lane: only where their records are in Kafka, and what decides when they are due.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::asides::Aside;
use crate::bridge::core::clock::Windows;
use crate::bridge::core::ids::{CaseId, PartitionId};
use crate::bridge::core::lane::{Arrival, Chunk, ChunkKind, Lane};
use crate::bridge::core::offsets::{Bookmark, Partitions};
use crate::bridge::core::settings::Settings;
use crate::wire::{Window, WorkflowHash};

const TICK_MILLIS: i64 = 100;
const TICK: Duration = Duration::from_millis(TICK_MILLIS as u64);
/// An earlier owner may have read a record long before this one began.
const LONGEST_PAST: Duration = Duration::from_secs(365 * 86_400);
/// What a lane with one chunk takes, and each record beside its item.
const LANE_BYTES: usize = 2 * (size_of::<Lane>() + size_of::<Chunk>()) + 400;
const RECORD_BYTES: usize = 40;

pub type Key = (WorkflowHash, PartitionId);

/// Makes an instant four bytes, rounded down.
#[derive(Clone, Copy)]
pub struct Ticks(Instant);

impl Ticks {
    pub fn at(self, instant: Instant) -> u32 {
        (self.millis(instant) / TICK_MILLIS).try_into().unwrap_or(u32::MAX)
    }

    /// A walk over all groups compares these, since sums of instants would take most of its time.
    pub fn millis(self, instant: Instant) -> i64 {
        (instant - self.0).as_millis() as i64
    }

    pub fn instant(self, ticks: u32) -> Instant {
        self.0 + TICK * ticks
    }
}

/// A lane's [`Window`], without its time.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Closed,
    Open,
    Between,
    /// Between, and the first record is settled.
    Placeholder,
}

/// One group's records in one partition. There may be a million, so it is kept to 64 bytes.
pub struct ParkedGroup {
    pub from: Bookmark,
    last: i64,
    /// The log's clock at its window's first item, and at its last.
    opened: i64,
    last_clock: i64,
    pub first_read: u32,
    last_read: u32,
    pub bytes: u32,
    records: u32,
    case: u16,
    group_tag: u16,
    stage: Stage,
    /// It has something to send, whatever the time.
    pub is_due: bool,
}

/// Tells most groups apart. An order names a group, and not its workflows.
fn tag(group: &str) -> u16 {
    foldhash::fast::FixedState::default().hash_one(group) as u16
}

impl ParkedGroup {
    fn new(from: Bookmark, read: u32, case: CaseId, group: &str) -> Self {
        Self {
            from,
            last: from.offset,
            opened: from.clock,
            last_clock: from.clock,
            first_read: read,
            last_read: read,
            bytes: 0,
            records: 0,
            case: case as u16,
            group_tag: tag(group),
            stage: Stage::Closed,
            is_due: false,
        }
    }

    pub fn windows(&self, settings: &Settings) -> Option<Windows> {
        settings.cases[usize::from(self.case)].windows
    }

    fn has_only_placeholder(&self) -> bool {
        self.stage == Stage::Placeholder && self.records == 1
    }

    /// For how many milliseconds after its last item its window stays open.
    fn wait_millis(&self, windows: Windows) -> i64 {
        windows.left_after(Some(self.opened).filter(|_| !self.has_only_placeholder()), self.last_clock)
    }

    /// Its window ends when the log's clock passes this.
    pub fn end_clock(&self, windows: Windows) -> i64 {
        self.last_clock.saturating_add(self.wait_millis(windows))
    }

    /// The same in [`Ticks::millis`], for a partition that gets no more records.
    pub fn idle_end(&self, windows: Windows) -> i64 {
        Windows::idle_end_millis((i64::from(self.last_read) + 1) * TICK_MILLIS, self.wait_millis(windows))
    }

    pub fn first_read_millis(&self) -> i64 {
        i64::from(self.first_read) * TICK_MILLIS
    }

    /// When all but its last item go ahead.
    pub fn send_at(&self, windows: Windows) -> Option<i64> {
        let items = self.records as usize - usize::from(self.stage == Stage::Placeholder);
        windows.hold_of(items).map(|hold| self.first_read_millis() + hold.as_millis() as i64)
    }

    fn add(&mut self, arrival: &Arrival, clock: i64, read: u32, settings: &Settings) {
        let max_bytes = settings.cases[arrival.case].max_bytes;
        let (before, after) = (self.bytes as usize, self.bytes as usize + arrival.bytes() + 1);
        self.is_due |= arrival.item.is_none()
            || arrival.case != usize::from(self.case)
            || (before..=after).contains(&max_bytes)
            || self
                .windows(settings)
                .is_some_and(|it| clock > self.end_clock(it) || self.records as usize == it.most_items());
        if self.has_only_placeholder() {
            self.opened = clock;
        }
        (self.last, self.last_clock, self.last_read) = (arrival.offset, self.last_clock.max(clock), read);
        (self.bytes, self.records) = (after.try_into().unwrap_or(u32::MAX), self.records.saturating_add(1));
    }

    /// At most about what its lane will hold. Of a larger group it takes two signals at a time.
    pub fn footprint(&self, settings: &Settings) -> usize {
        let (bytes, case) = (self.bytes as usize, &settings.cases[usize::from(self.case)]);
        let record_bytes = RECORD_BYTES + case.windows.map_or(0, |_| 2 * size_of::<Instant>());
        let whole = bytes + bytes.min(8 << 10) / 2 + self.records as usize * record_bytes;
        LANE_BYTES + case.policy.call_bytes() + whole.min(3 * case.max_bytes + (16 << 10))
    }

    fn into_aside(self, ticks: Ticks) -> Aside {
        let window = match self.stage {
            Stage::Closed => Window::Closed,
            Stage::Open => Window::Open { opened: self.opened },
            Stage::Between | Stage::Placeholder => Window::Between,
        };
        Aside {
            records: self.records as usize,
            parked_until: self.last + 1,
            window,
            placeholder: (self.stage == Stage::Placeholder).then_some(self.from.offset),
            ..Aside::new(
                self.from,
                self.last,
                ticks.instant(self.first_read)..ticks.instant(self.last_read) + TICK,
            )
        }
    }
}

/// A workflow that is parked in a partition has no other record of that partition in a lane or aside.
pub struct Parked {
    /// A tree grows and shrinks without the peaks of a hash table, and keeps a workflow's partitions together.
    groups: BTreeMap<Key, ParkedGroup>,
    counts: foldhash::HashMap<PartitionId, usize>,
    pub ticks: Ticks,
}

impl Parked {
    pub fn new(now: Instant) -> Self {
        Self {
            groups: BTreeMap::new(),
            counts: Default::default(),
            ticks: Ticks(now.checked_sub(LONGEST_PAST).unwrap_or(now)),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.groups.len()
    }

    pub fn len_in(&self, id: PartitionId) -> usize {
        self.counts.get(&id).copied().unwrap_or(0)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Key, &ParkedGroup)> {
        self.groups.iter().map(|(key, group)| (*key, group))
    }

    pub fn partitions_of(&self, workflow: WorkflowHash) -> impl Iterator<Item = PartitionId> {
        self.groups.range((workflow, 0)..=(workflow, PartitionId::MAX)).map(|((_, id), _)| *id)
    }

    /// Returns whether the workflow is parked in the record's partition, and so has taken it.
    #[inline]
    pub fn add(
        &mut self,
        workflow: WorkflowHash,
        arrival: &Arrival,
        (clock, read_at): (i64, Instant),
        settings: &Settings,
    ) -> bool {
        let group = self.groups.get_mut(&(workflow, arrival.partition));
        group.map(|group| group.add(arrival, clock, self.ticks.at(read_at), settings)).is_some()
    }

    /// Parks a workflow with this record.
    pub fn begin(
        &mut self,
        workflow: WorkflowHash,
        arrival: &Arrival,
        (clock, read_at): (i64, Instant),
        settings: &Settings,
        partitions: &mut Partitions,
    ) {
        let (from, read) = (Bookmark { offset: arrival.offset, clock }, self.ticks.at(read_at));
        let mut group = ParkedGroup::new(from, read, arrival.case, arrival.target.group);
        group.add(arrival, clock, read, settings);
        self.insert((workflow, arrival.partition), group, partitions);
    }

    /// Takes all the records of a lane that [can be parked](Lane::can_be_parked).
    pub fn take_lane(&mut self, lane: &mut Lane, partitions: &mut Partitions) {
        let (head, mut groups) = (lane.head(), BTreeMap::new());
        let (stage, opened) = match lane.window() {
            _ if head.kind == ChunkKind::Placeholder => (Stage::Placeholder, head.first_clock()),
            Window::Open { opened } => (Stage::Open, opened),
            Window::Between => (Stage::Between, head.first_clock()),
            Window::Closed => (Stage::Closed, head.first_clock()),
        };
        let is_due = lane.queue.second().is_some() || head.kind == ChunkKind::Flush;
        for chunk in lane.queue.queued() {
            for part in &chunk.parts {
                let first = ParkedGroup::new(
                    part.start(),
                    self.ticks.at(chunk.opened_at),
                    head.case,
                    &lane.destination.group,
                );
                let group =
                    groups.entry(part.partition).or_insert(ParkedGroup { stage, opened, is_due, ..first });
                (group.last, group.last_clock) = (part.last, chunk.last_clock);
                group.last_read = self.ticks.at(chunk.last_read_at());
                group.bytes = group.bytes.saturating_add(part.bytes as u32);
                group.records += chunk.records_of(part.partition) as u32;
            }
        }
        groups.into_iter().for_each(|(id, group)| self.insert((lane.hash(), id), group, partitions));
        lane.queue.clear(partitions);
    }

    fn insert(&mut self, key: Key, group: ParkedGroup, partitions: &mut Partitions) {
        let watermark = &mut partitions[key.1].watermark;
        if watermark.parked_from().is_none_or(|lowest| group.from.offset < lowest) {
            watermark.set_parked(Some((group.from, self.ticks.instant(group.first_read))));
        }
        *self.counts.entry(key.1).or_default() += 1;
        let known = self.groups.insert(key, group);
        assert!(known.is_none(), "a workflow is parked twice in one partition");
    }

    /// Leaves its records to the second reader, and returns its footprint. The watermark stays until it is set again.
    pub fn unpark(&mut self, key: Key, settings: &Settings, partitions: &mut Partitions) -> usize {
        let group = self.groups.remove(&key).expect("the group is parked");
        let footprint = group.footprint(settings);
        self.counts.entry(key.1).and_modify(|count| *count -= 1);
        partitions.add_aside(key.1, key.0, group.into_aside(self.ticks));
        footprint
    }

    /// It may take others along, which are then only fetched early.
    pub fn make_due<'a>(&mut self, groups: impl Iterator<Item = &'a str>) {
        let tags: foldhash::HashSet<_> = groups.map(tag).collect();
        if !tags.is_empty() {
            self.groups.values_mut().for_each(|group| group.is_due |= tags.contains(&group.group_tag));
        }
    }

    /// Returns the offsets that are given up.
    pub fn forget_below(&mut self, partition: PartitionId, low: i64) -> Range<i64> {
        let mut lost = low..0;
        self.groups.retain(|(_, id), group| {
            if *id != partition || group.from.offset >= low {
                return true;
            }
            lost = lost.start.min(group.from.offset)..lost.end.max(low.min(group.last + 1));
            group.from.skip_to(low);
            if group.stage == Stage::Placeholder {
                group.stage = Stage::Between;
            }
            self.counts.entry(partition).and_modify(|count| *count -= usize::from(group.last < low));
            group.last >= low
        });
        lost
    }

    pub fn forget_partitions(&mut self, ids: &[PartitionId]) {
        ids.iter().for_each(|id| _ = self.counts.remove(id));
        self.groups.retain(|(_, id), _| self.counts.contains_key(id));
    }
}

const _: () = assert!(size_of::<ParkedGroup>() == 64);
