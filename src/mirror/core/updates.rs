//! Reads a stream whose host has the poll update, and no poll query.
//!
//! An update is sent only for events that the offset query has shown, so an idle stream gets none. Its ID
//! follows its offset, so a page that is asked for again is no new update, and outlasts the run.

use std::time::Duration;

use super::ack::is_history_full;
use super::servers::Servers;
use super::stuck::{Stuck, StuckReason};
use crate::temporal::{Cause, Description, Polled};
use crate::wire::stream::Page;

/// Half of what Temporal allows a run, since other subscribers poll it too.
pub const MOST_UPDATES: u32 = 1000;
const PAUSE_UNIT: Duration = Duration::from_millis(250);
/// The pause doubles after this many updates, so a stream that never rests has its last after some 25 days.
const UPDATES_TO_DOUBLE: f64 = 60.0;

/// Before a run's next update.
pub fn pause_after(updates: u32) -> Duration {
    PAUSE_UNIT.mul_f64((f64::from(updates.min(MOST_UPDATES)) / UPDATES_TO_DOUBLE).exp2() - 1.0)
}

pub struct Updates<'a, S> {
    pub servers: &'a mut S,
    pub run: &'a Description,
    /// How many the run has had.
    pub count: &'a mut u32,
}

impl<S: Servers> Updates<'_, S> {
    /// What the poll query would answer. `head` is the offset query's answer.
    pub async fn page(&mut self, from_offset: u64, head: u64) -> Result<Page, Stuck> {
        if head <= from_offset {
            return Ok(Page::empty(head));
        } else if self.run.is_open() && (*self.count >= MOST_UPDATES || is_history_full(self.run)) {
            return Err(StuckReason::UpdateLimit.because(
                "its SDK has no poll query, and more poll updates would take the run near Temporal's limits; it must continue as new",
            ));
        }
        // A page that comes again is as it was then.
        let up_to_date = |page: Page| Page { more_ready: page.more_ready || page.next_offset < head, ..page };
        let is_truncated = match self.poll(from_offset, "at", from_offset).await? {
            Polled::Page(page) if page.next_offset > from_offset => return Ok(up_to_date(page)),
            Polled::Truncated => true,
            Polled::NotYet if from_offset == 0 => false,
            _ => return Err(self.no_page()),
        };
        // A poll from 0 begins at the first event that is left, and waits where there is none.
        match self.poll(head - 1, "at", head - 1).await? {
            Polled::Truncated => Ok(Page::empty(head)),
            Polled::Page(_) if is_truncated => match self.poll(0, "past", from_offset).await? {
                Polled::Page(page) if page.next_offset > from_offset => Ok(up_to_date(page)),
                _ => Err(self.no_page()),
            },
            _ => Err(self.no_page()),
        }
    }

    async fn poll(&mut self, from_offset: u64, word: &str, offset: u64) -> Result<Polled, Stuck> {
        *self.count += 1;
        match self.servers.poll(self.run, from_offset, format!("weir-poll-{word}-{offset}")).await {
            Err(error) if error.cause == Cause::NotFound => Err(self.no_page()),
            polled => Ok(polled?),
        }
    }

    fn no_page(&self) -> Stuck {
        if self.run.is_open() {
            StuckReason::Call(Cause::Busy).because("the poll update gave no events; the run may be ending")
        } else {
            StuckReason::ClosedUnread.because("the run has closed, and its SDK has no poll query")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_that_never_rests_is_read_promptly_at_first_and_has_updates_for_weeks() {
        assert!(pause_after(100) < Duration::from_secs(1));
        let days = (0..MOST_UPDATES).map(pause_after).sum::<Duration>().as_secs() / 86_400;
        assert_eq!(days, 25);
    }
}
