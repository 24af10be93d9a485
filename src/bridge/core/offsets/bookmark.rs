//! A place in a partition, with the log's clock there.
//!
//! The clock is the highest timestamp so far. It follows from the log alone, so each reading of a record, by any
//! replica or reader, gives it the same time.

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Bookmark {
    pub offset: i64,
    /// In milliseconds since 1970.
    pub clock: i64,
}

impl Bookmark {
    /// Moves past a record, and returns that record's place. `timestamp` is not in the future.
    #[inline]
    pub fn pass(&mut self, offset: i64, timestamp: i64) -> Self {
        self.clock = self.clock.max(timestamp);
        self.skip_to(offset + 1);
        Self { offset, clock: self.clock }
    }

    #[inline]
    pub fn skip_to(&mut self, offset: i64) {
        self.offset = self.offset.max(offset);
    }
}
