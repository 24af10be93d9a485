//! A place in a partition, with the log's clock there.
//!
//! The clock is the highest timestamp so far. It follows from the log alone, so each reading of a record, by any
//! replica or reader, gives it the same time.

/// A timestamp up to this far ahead is a producer's clock running fast, and counts as the real time. A later one is
/// ignored: in a backlog, even the real time would close every window.
const LONGEST_LEAD_MS: i64 = 2000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bookmark {
    pub offset: i64,
    /// In milliseconds since 1970.
    pub clock: i64,
}

impl Bookmark {
    /// Moves past a record, and returns that record's place.
    #[inline]
    pub fn pass(&mut self, offset: i64, timestamp: i64, wall_millis: i64) -> Self {
        if timestamp <= wall_millis + LONGEST_LEAD_MS {
            self.clock = self.clock.max(timestamp.min(wall_millis));
        }
        self.skip_to(offset + 1);
        Self { offset, clock: self.clock }
    }

    #[inline]
    pub fn skip_to(&mut self, offset: i64) {
        self.offset = self.offset.max(offset);
    }
}
