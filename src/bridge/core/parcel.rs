//! The items of one future signal, kept as the very bytes that it will carry.

use std::time::Instant;

use super::Slot;
use super::body::Body;
use crate::telemetry::trace;

const MAX_TRACES: usize = 16;

struct Entry {
    offset: i64,
    slot: Slot,
    /// Where the item ends in the body.
    end: u32,
}

/// A parcel's records from one partition.
pub struct Part {
    pub slot: Slot,
    pub first: i64,
    pub last: i64,
    pub bytes: usize,
}

pub struct Parcel {
    /// The items, with commas between them.
    pub body: Body,
    entries: Vec<Entry>,
    pub parts: Vec<Part>,
    /// The parcel is a `flush` signal.
    pub flush: bool,
    /// It takes no more items. A retry must carry exactly what the first try did.
    pub sealed: bool,
    /// Temporal refused it for its size, and it has only one item.
    pub too_large: bool,
    pub opened_at: Instant,
    /// Its first record's time.
    pub timestamp: i64,
    pub traces: Vec<trace::Parent>,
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

    /// The memory that it holds.
    pub fn footprint(&self) -> usize {
        let lists = self.entries.capacity() * size_of::<Entry>() + self.parts.capacity() * size_of::<Part>();
        // The ledgers and the lane's queue keep a little for it too.
        2 * size_of::<Self>()
            + self.body.footprint()
            + lists
            + self.traces.capacity() * size_of::<trace::Parent>()
    }

    /// Returns whether this is the parcel's first record of its partition.
    #[inline]
    pub fn push(&mut self, slot: Slot, offset: i64, item: &[u8]) -> bool {
        if !self.entries.is_empty() {
            self.body.extend(b",");
        }
        self.body.extend(item);
        self.entries.push(Entry { offset, slot, end: self.body.len() as u32 });
        let Some(part) = self.parts.iter_mut().rfind(|part| part.slot == slot) else {
            self.parts.push(Part { slot, first: offset, last: offset, bytes: item.len() });
            return true;
        };
        part.last = offset;
        part.bytes += item.len();
        false
    }

    pub fn add_trace(&mut self, parent: trace::Parent) {
        if self.traces.len() < MAX_TRACES {
            self.traces.push(parent);
        }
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
            if keep(index, entry.slot, entry.offset) {
                selected.push(entry.slot, entry.offset, &body[start..entry.end as usize]);
            }
            start = entry.end as usize + 1;
        }
        (selected.len() > 0).then_some(selected)
    }
}
