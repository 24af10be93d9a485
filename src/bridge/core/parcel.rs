//! The items of one future signal, kept as the very bytes that it will carry.

use std::time::Instant;

use super::arrival::Arrival;
use super::body::Body;
use super::bookmark::Bookmark;
use super::ids::Slot;
use crate::telemetry::trace;

const MAX_TRACES: usize = 16;

struct Entry {
    place: Bookmark,
    slot: Slot,
    /// Where the item ends in the body.
    end: u32,
}

/// A parcel's records from one partition.
pub struct Part {
    pub slot: Slot,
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

pub struct Parcel {
    /// The items, with commas between them.
    body: Body,
    entries: Vec<Entry>,
    parts: Vec<Part>,
    /// The parcel is a `flush` signal.
    flush: bool,
    /// It takes no more items. A retry must carry exactly what the first try did.
    sealed: bool,
    /// Temporal refused it for its size, and it has only one item.
    too_large: bool,
    opened_at: Instant,
    /// Its first record's time.
    timestamp: i64,
    traces: Vec<trace::Parent>,
}

impl Parcel {
    pub fn new(opened_at: Instant, timestamp: i64, flush: bool) -> Self {
        Self {
            body: Body::default(),
            entries: Vec::new(),
            parts: Vec::new(),
            flush,
            sealed: false,
            too_large: false,
            opened_at,
            timestamp,
            traces: Vec::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn body(&self) -> &Body {
        &self.body
    }

    pub fn parts(&self) -> &[Part] {
        &self.parts
    }

    pub fn touches(&self, slots: &[Slot]) -> bool {
        self.parts.iter().any(|part| slots.contains(&part.slot))
    }

    pub fn opened_at(&self) -> Instant {
        self.opened_at
    }

    pub fn timestamp(&self) -> i64 {
        self.timestamp
    }

    pub fn traces(&self) -> &[trace::Parent] {
        &self.traces
    }

    pub fn is_flush(&self) -> bool {
        self.flush
    }

    pub fn is_sealed(&self) -> bool {
        self.sealed
    }

    pub fn seal(&mut self) {
        self.sealed = true;
    }

    pub fn is_too_large(&self) -> bool {
        self.too_large
    }

    pub fn mark_too_large(&mut self) {
        self.too_large = true;
    }

    /// The memory that it holds.
    pub fn footprint(&self) -> usize {
        let lists = self.entries.capacity() * size_of::<Entry>() + self.parts.capacity() * size_of::<Part>();
        // The ledgers and the lane's queue keep a little for it too.
        2 * size_of::<Self>()
            + self.body.footprint()
            + lists
            + self.traces.capacity() * size_of::<trace::Parent>()
    }

    #[inline]
    pub fn has_room_for(&self, arrival: &Arrival, max_bytes: usize) -> bool {
        !self.sealed && arrival.item.is_some_and(|item| self.body.len() + item.len() < max_bytes)
    }

    /// Returns whether this is the parcel's first record of its partition.
    #[inline]
    pub fn add(&mut self, arrival: &Arrival, place: Bookmark, max_bytes: usize) -> bool {
        let is_first = self.push(arrival.slot, place, arrival.item.unwrap_or_default());
        if let Some(parent) = &arrival.trace
            && self.traces.len() < MAX_TRACES
        {
            self.traces.push(parent.clone());
        }
        self.sealed = self.flush || self.body.len() >= max_bytes;
        is_first
    }

    #[inline]
    fn push(&mut self, slot: Slot, place: Bookmark, item: &[u8]) -> bool {
        let Bookmark { offset, clock } = place;
        if !self.entries.is_empty() {
            self.body.extend(b",");
        }
        self.body.extend(item);
        self.entries.push(Entry { place, slot, end: self.body.len() as u32 });
        let Some(part) = self.parts.iter_mut().rfind(|part| part.slot == slot) else {
            self.parts.push(Part { slot, first: offset, last: offset, clock, bytes: item.len() });
            return true;
        };
        part.last = offset;
        part.bytes += item.len();
        false
    }

    /// Its first `count` items and the rest, each as a sealed parcel where there are any.
    pub fn split(&self, count: usize) -> Vec<Self> {
        let front = self.select(|index, _, _| index < count);
        let back = self.select(|index, _, _| index >= count);
        front.into_iter().chain(back).collect()
    }

    /// A sealed parcel of the items that `keep` chooses by index, slot and offset. None if there are none.
    pub fn select(&self, keep: impl Fn(usize, Slot, i64) -> bool) -> Option<Self> {
        let mut selected = Self {
            sealed: true,
            traces: self.traces.clone(),
            ..Self::new(self.opened_at, self.timestamp, self.flush)
        };
        let (body, mut start) = (self.body.to_vec(), 0);
        for (index, entry) in self.entries.iter().enumerate() {
            if keep(index, entry.slot, entry.place.offset) {
                selected.push(entry.slot, entry.place, &body[start..entry.end as usize]);
            }
            start = entry.end as usize + 1;
        }
        (selected.len() > 0).then_some(selected)
    }
}
