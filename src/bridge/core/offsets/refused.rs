//! The offsets of a partition that are dead letters.

use std::collections::BTreeSet;

const MOST_KNOWN: usize = 10_000;

pub struct RefusedOffsets {
    /// Nothing after these is sent: once a fixed route could read such a record, the replay filter would take it
    /// for delivered.
    unwritten: BTreeSet<i64>,
    /// The latest above the commit, so that no second dead letter is written for them.
    known: BTreeSet<i64>,
}

impl RefusedOffsets {
    pub fn new(written: Vec<i64>) -> Self {
        Self { unwritten: BTreeSet::new(), known: written.into_iter().collect() }
    }

    pub fn add(&mut self, offset: i64) {
        self.unwritten.insert(offset);
        self.known.insert(offset);
        if self.known.len() > MOST_KNOWN {
            self.known.pop_first();
        }
    }

    #[inline]
    pub fn contains(&self, offset: i64) -> bool {
        self.known.contains(&offset)
    }

    pub fn mark_written(&mut self, offset: i64) {
        self.unwritten.remove(&offset);
    }

    pub fn has_unwritten_before(&self, offset: i64) -> bool {
        self.unwritten.first().is_some_and(|first| *first < offset)
    }

    pub fn forget_below(&mut self, offset: i64) {
        self.known = self.known.split_off(&offset);
    }
}
