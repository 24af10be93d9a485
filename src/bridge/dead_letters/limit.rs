//! The limit on the share of records that become dead letters.

use std::collections::VecDeque;

use crate::config::DeadLetterLimit;

/// Counts the dead letters among the latest records. The window's size, not the records seen, is the
/// divisor, so a few bad records on a quiet topic never reach the limit.
pub struct Limit {
    window: u64,
    allowed: usize,
    seen: u64,
    /// The numbers, among all records seen, of the dead letters in the window.
    recent: VecDeque<u64>,
}

impl Limit {
    pub fn new(limit: &DeadLetterLimit) -> Self {
        Self {
            window: limit.window.into(),
            allowed: (limit.share * f64::from(limit.window)).ceil() as usize,
            seen: 0,
            recent: VecDeque::new(),
        }
    }

    #[inline]
    pub fn count_good(&mut self) {
        self.seen += 1;
    }

    /// Counts one more dead letter, if the limit has room for it.
    pub fn admit(&mut self) -> bool {
        while self.recent.front().is_some_and(|number| number + self.window <= self.seen) {
            self.recent.pop_front();
        }
        let has_room = self.recent.len() < self.allowed;
        if has_room {
            self.recent.push_back(self.seen);
            self.seen += 1;
        }
        has_room
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_stops_a_flood_and_lifts_as_good_records_pass() {
        let mut limit = Limit::new(&DeadLetterLimit { share: 0.5, window: 10 });
        assert_eq!((0..20).filter(|_| limit.admit()).count(), 5);
        (0..5).for_each(|_| limit.count_good());
        assert!(limit.admit());
    }

    #[test]
    fn a_share_of_one_is_no_limit() {
        let mut limit = Limit::new(&DeadLetterLimit { share: 1.0, window: 10 });
        assert!((0..100).all(|_| limit.admit()));
    }
}
