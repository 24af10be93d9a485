//! The items of one future call, kept as the very bytes that it will carry.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use super::arrival::Arrival;
use super::body::Body;
use super::envelope::Envelope;
use crate::bridge::core::ids::{CaseId, PartitionId};
use crate::bridge::core::offsets::Bookmark;
use crate::kafka::OwnedRecord;
use crate::telemetry::trace;
use crate::temporal::CallError;
use crate::wire::ResendKey;

const MAX_TRACES: usize = 16;
/// What the allocator adds to a record's few parts.
const RECORD_OVERHEAD: usize = 64;

struct ChunkEntry {
    place: Bookmark,
    partition: PartitionId,
    /// Where the item ends in the body.
    end: u32,
}

/// A chunk's records from one partition.
pub struct Part {
    pub partition: PartitionId,
    pub first: i64,
    pub last: i64,
    /// The log's clock at the first.
    pub clock: i64,
    pub bytes: usize,
}

impl Part {
    pub fn start(&self) -> Bookmark {
        Bookmark { offset: self.first, clock: self.clock }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum ChunkKind {
    Items,
    Flush,
    /// Stands for a settled record whose window's end is still to be told, and keeps that record's offset open.
    Placeholder,
    /// Records whose workflow never came, on their way to the dead-letter topic.
    Orphans,
    /// The same for records that an operator gave up.
    Abandoned,
}

pub struct Chunk {
    /// The items, with commas between them.
    pub body: Body,
    entries: Vec<ChunkEntry>,
    pub parts: Vec<Part>,
    pub kind: ChunkKind,
    pub case: CaseId,
    /// When each item was read. Only kept on the log's clock.
    reads: Vec<Instant>,
    latest_read: Option<Instant>,
    /// Of each item, up to the last that has one.
    keys: Vec<Option<ResendKey>>,
    /// The highest of its items' times.
    pub last_clock: i64,
    /// It takes no more items. A retry must carry exactly what the first try did.
    pub is_sealed: bool,
    /// Why Temporal refused it, for its size or its content. It then has only one item.
    pub refusal: Option<Box<CallError>>,
    /// It is a half of one that was refused, so no other may join it.
    pub is_half: bool,
    /// For an update whose reply is still to be written, or a standalone activity that may not have ended: its run.
    pub applied_in: Option<Box<str>>,
    pub opened_at: Instant,
    /// Its first record's time.
    pub timestamp: i64,
    pub traces: Vec<trace::Parent>,
    /// When all of its records are as old as `missing_workflow.wait`, and have been read.
    pub old_at: Instant,
    /// Its items' records, where a missing workflow makes them dead letters.
    pub records: Vec<OwnedRecord>,
    /// The memory that those hold beyond the list.
    record_bytes: usize,
    /// Of each item, where its route has any. Whichever item comes to be first gives the call its own.
    envelopes: Vec<Arc<Envelope>>,
    /// The memory that those hold beyond the list.
    envelope_bytes: usize,
}

impl Chunk {
    pub fn new(opened_at: Instant, timestamp: i64, kind: ChunkKind, case: CaseId) -> Self {
        Self {
            body: Body::default(),
            entries: Vec::new(),
            parts: Vec::new(),
            kind,
            case,
            reads: Vec::new(),
            latest_read: None,
            keys: Vec::new(),
            last_clock: 0,
            is_sealed: false,
            refusal: None,
            is_half: false,
            applied_in: None,
            opened_at,
            timestamp,
            traces: Vec::new(),
            old_at: opened_at,
            records: Vec::new(),
            record_bytes: 0,
            envelopes: Vec::new(),
            envelope_bytes: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// A flush and a placeholder have none.
    pub fn items(&self) -> usize {
        if self.kind == ChunkKind::Items { self.len() } else { 0 }
    }

    pub fn is_given_up(&self) -> bool {
        matches!(self.kind, ChunkKind::Orphans | ChunkKind::Abandoned)
    }

    pub fn envelope(&self) -> Option<&Envelope> {
        self.envelopes.first().map(Arc::as_ref)
    }

    pub fn first_item(&self) -> Vec<u8> {
        self.body.beginning(self.entries.first().map_or(0, |entry| entry.end as usize))
    }

    /// Each record's item, or its items where it was split.
    pub fn items_apart(&self) -> impl Iterator<Item = Vec<u8>> {
        let body = self.body.to_vec();
        self.item_ranges().map(move |range| body[range].to_vec())
    }

    fn item_ranges(&self) -> impl Iterator<Item = Range<usize>> {
        let mut start = 0;
        self.entries.iter().map(move |entry| {
            let end = entry.end as usize;
            std::mem::replace(&mut start, end + 1)..end
        })
    }

    /// What its call carries.
    pub fn bytes(&self) -> usize {
        self.body.len() + self.envelope().map_or(0, Envelope::bytes)
    }

    /// Of each item.
    pub fn offsets(&self) -> impl Iterator<Item = (PartitionId, i64)> {
        self.entries.iter().map(|entry| (entry.partition, entry.place.offset))
    }

    pub fn records_of(&self, partition: PartitionId) -> usize {
        self.offsets().filter(|(id, _)| *id == partition).count()
    }

    pub fn key_of(&self, index: usize) -> Option<ResendKey> {
        *self.keys.get(index)?
    }

    pub fn keys(&self) -> impl Iterator<Item = ResendKey> {
        self.keys.iter().flatten().copied()
    }

    /// For the item that was added last.
    #[inline]
    fn note_key(&mut self, key: Option<ResendKey>) {
        if key.is_some() {
            self.keys.resize(self.len() - 1, None);
            self.keys.push(key);
        }
    }

    pub fn touches(&self, ids: &[PartitionId]) -> bool {
        self.parts.iter().any(|part| ids.contains(&part.partition))
    }

    pub fn first_clock(&self) -> i64 {
        self.clock_of(0).unwrap_or(0)
    }

    pub fn clock_of(&self, index: usize) -> Option<i64> {
        self.entries.get(index).map(|entry| entry.place.clock)
    }

    /// How many items come before the first that is later than `clock`, and the highest time among them. At least one.
    pub fn items_until(&self, clock: i64) -> (usize, i64) {
        if self.last_clock <= clock {
            return (self.len(), self.last_clock);
        }
        let clocks = self.entries.iter().map(|entry| entry.place.clock);
        let count = clocks.clone().take_while(|time| *time <= clock).count().max(1);
        (count, clocks.take(count).max().unwrap_or(0))
    }

    pub fn last_read_at(&self) -> Instant {
        self.latest_read.unwrap_or(self.opened_at)
    }

    /// For the item that was added last.
    pub fn note_read(&mut self, read_at: Instant) {
        self.reads.push(read_at);
        self.latest_read = self.latest_read.max(Some(read_at));
    }

    /// For the item that was added last.
    pub fn note_wait(&mut self, old_at: Instant, record: Option<OwnedRecord>) {
        self.old_at = self.old_at.max(old_at);
        if let Some(record) = record {
            if self.records.is_empty() {
                self.records.reserve_exact(1);
            }
            let headers = record.headers.len() * RECORD_OVERHEAD;
            self.record_bytes += record.size() + record.partition.topic.len() + headers + RECORD_OVERHEAD;
            self.records.push(record);
        }
    }

    /// One chunk of all their records, without the items.
    pub fn orphans(chunks: &[Self]) -> Self {
        let first = &chunks[0];
        let mut orphans = Self::new(first.opened_at, first.timestamp, ChunkKind::Orphans, first.case);
        orphans.is_sealed = true;
        for chunk in chunks {
            for (entry, record) in chunk.entries.iter().zip(&chunk.records) {
                orphans.push(entry.partition, entry.place, b"", None);
                orphans.note_wait(chunk.old_at, Some(record.clone()));
            }
        }
        orphans
    }

    /// One chunk of all their items. It keeps the last envelope, which a window's end may need.
    pub fn abandoned(chunks: &[Self]) -> Self {
        let (first, last) = (&chunks[0], &chunks[chunks.len() - 1]);
        let mut abandoned = Self::new(first.opened_at, first.timestamp, ChunkKind::Abandoned, first.case);
        abandoned.is_sealed = true;
        for (entry, item) in chunks.iter().flat_map(|chunk| chunk.entries.iter().zip(chunk.items_apart())) {
            abandoned.push(entry.partition, entry.place, &item, last.envelopes.last());
        }
        abandoned
    }

    /// The memory that it holds.
    pub fn footprint(&self) -> usize {
        let lists = self.entries.capacity() * size_of::<ChunkEntry>()
            + self.parts.capacity() * size_of::<Part>()
            + self.reads.capacity() * size_of::<Instant>()
            + self.keys.capacity() * size_of::<Option<ResendKey>>()
            + self.records.capacity() * size_of::<OwnedRecord>()
            + self.envelopes.capacity() * size_of::<Arc<Envelope>>();
        // The partitions and the lane's queue keep a little for it too.
        2 * size_of::<Self>()
            + self.body.footprint()
            + lists
            + self.record_bytes
            + self.envelope_bytes
            + self.traces.capacity() * size_of::<trace::Parent>()
    }

    #[inline]
    pub fn has_room_for(&self, arrival: &Arrival, max_bytes: usize) -> bool {
        !self.is_sealed
            && self.case == arrival.case
            && arrival.item.is_some_and(|item| self.body.len() + item.len() < max_bytes)
            && self
                .envelope()
                .zip(arrival.envelope.as_deref())
                .is_none_or(|(own, its)| own.can_share_signal(its))
    }

    /// Returns whether this is the chunk's first record of its partition.
    #[inline]
    pub fn add(&mut self, arrival: &Arrival, place: Bookmark, max_bytes: usize) -> bool {
        let is_first =
            self.push(arrival.partition, place, arrival.item.unwrap_or_default(), arrival.envelope.as_ref());
        self.note_key(arrival.resend_key);
        if let Some(parent) = &arrival.trace
            && self.traces.len() < MAX_TRACES
        {
            self.traces.push(parent.clone());
        }
        self.is_sealed = self.kind != ChunkKind::Items
            || self.body.len() >= max_bytes
            || self.record_bytes + self.envelope_bytes >= 4 * max_bytes;
        is_first
    }

    #[inline]
    fn push(
        &mut self,
        partition: PartitionId,
        place: Bookmark,
        item: &[u8],
        envelope: Option<&Arc<Envelope>>,
    ) -> bool {
        let bytes = item.len() + envelope.map_or(0, |envelope| self.keep(envelope));
        let Bookmark { offset, clock } = place;
        self.last_clock = self.last_clock.max(clock);
        if !self.entries.is_empty() {
            self.body.extend(b",");
        }
        self.body.extend(item);
        self.entries.push(ChunkEntry { place, partition, end: self.body.len() as u32 });
        let Some(part) = self.parts.iter_mut().rfind(|part| part.partition == partition) else {
            self.parts.push(Part { partition, first: offset, last: offset, clock, bytes });
            return true;
        };
        part.last = offset;
        part.bytes += bytes;
        false
    }

    /// Returns the envelope's bytes. Most are like the one before, and share its memory.
    fn keep(&mut self, envelope: &Arc<Envelope>) -> usize {
        let same = self.envelopes.last().filter(|last| *last == envelope).cloned();
        if same.is_none() {
            self.envelope_bytes += envelope.footprint();
        }
        self.envelopes.push(same.unwrap_or_else(|| envelope.clone()));
        envelope.bytes()
    }

    /// Its first `count` items, sealed, and the rest.
    pub fn split(&self, count: usize) -> Vec<Self> {
        let mut front = self.select(|index, _, _| index < count);
        front.iter_mut().for_each(|front| front.is_sealed = true);
        let back = self.select(|index, _, _| index >= count);
        front.into_iter().chain(back).collect()
    }

    /// A chunk of the items that `keep` chooses by index, partition and offset. None if there are none.
    pub fn select(&self, keep: impl Fn(usize, PartitionId, i64) -> bool) -> Option<Self> {
        let mut selected = Self::new(self.opened_at, self.timestamp, self.kind, self.case);
        (selected.is_sealed, selected.applied_in) = (self.is_sealed, self.applied_in.clone());
        selected.traces = self.traces.clone();
        selected.append(self, keep);
        if let Some(read_at) = selected.reads.iter().min() {
            selected.opened_at = *read_at;
            selected.timestamp = selected.first_clock();
        }
        (selected.len() > 0).then_some(selected)
    }

    /// One chunk of all their items, for the call of the first.
    pub fn joined(chunks: &[Self]) -> Self {
        let first = &chunks[0];
        let mut joined = Self::new(first.opened_at, first.timestamp, first.kind, first.case);
        joined.traces = first.traces.clone();
        for chunk in chunks {
            joined.append(chunk, |_, _, _| true);
            (joined.is_sealed, joined.opened_at) = (chunk.is_sealed, joined.opened_at.min(chunk.opened_at));
        }
        joined
    }

    fn append(&mut self, other: &Self, keep: impl Fn(usize, PartitionId, i64) -> bool) {
        let body = other.body.to_vec();
        for (index, (entry, range)) in other.entries.iter().zip(other.item_ranges()).enumerate() {
            if keep(index, entry.partition, entry.place.offset) {
                self.push(entry.partition, entry.place, &body[range], other.envelopes.get(index));
                self.note_key(other.key_of(index));
                other.reads.get(index).into_iter().for_each(|read_at| self.note_read(*read_at));
                self.note_wait(other.old_at, other.records.get(index).cloned());
            }
        }
    }

    /// Without its item, the record at `index`.
    fn stand_in(&self, index: usize, kind: ChunkKind) -> Self {
        let ChunkEntry { partition, place, .. } = self.entries[index];
        let read_at = self.reads.get(index).copied().unwrap_or(self.opened_at);
        let mut chunk = Self::new(read_at, place.clock, kind, self.case);
        chunk.push(partition, place, b"", self.envelopes.get(index));
        chunk.is_sealed = true;
        chunk
    }

    /// For the last of its items that `is_chosen` by partition and offset.
    pub fn placeholder(&self, is_chosen: impl Fn(PartitionId, i64) -> bool) -> Option<Self> {
        let index = self.entries.iter().rposition(|entry| is_chosen(entry.partition, entry.place.offset))?;
        Some(self.stand_in(index, ChunkKind::Placeholder))
    }

    /// Keeps a partition's last record in that run open until the run has dealt with it. A next owner finds the run by it.
    pub fn applied(&self, (partition, offset): (PartitionId, i64), run_id: &str) -> Option<Self> {
        let index = self.offsets().position(|it| it == (partition, offset))?;
        Some(Self { applied_in: Some(run_id.into()), ..self.stand_in(index, ChunkKind::Items) })
    }
}
