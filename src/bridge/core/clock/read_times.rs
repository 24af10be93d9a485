//! When a partition's records were first read, by any owner.
//!
//! A window on an idle partition closes by the real time since then, so a restart must not begin that wait anew.

use std::time::Instant;

use crate::bridge::core::offsets::{Bookmark, ResumePoint};
use crate::now::Now;
use crate::wire::ReadBy;

pub struct ReadTimes {
    /// What the last owner said of the records below that offset.
    inherited: Option<(ReadBy, i64)>,
    latest: i64,
    /// The longest lag among the records below `boundary`, and among the rest. The first is forgotten with its records.
    lags: [i64; 2],
    boundary: i64,
}

impl ReadTimes {
    pub fn new(resume: &ResumePoint) -> Self {
        let ReadBy { at, lag } = resume.read_by.unwrap_or(ReadBy { at: 0, lag: i64::MAX });
        let inherited = resume.read_by.map(|read_by| (read_by, resume.read));
        Self { inherited, latest: at, lags: [lag, 0], boundary: resume.read }
    }

    /// Never before the true time. `read_at` is when this owner read the record.
    #[inline]
    pub fn first(&self, place: Bookmark, read_at: Instant, now: Now) -> Instant {
        match self.inherited {
            Some((ReadBy { at, lag }, until)) if place.offset < until => {
                let age = now.since(at.min(place.clock.saturating_add(lag)));
                now.instant.checked_sub(age).map_or(read_at, |first| first.min(read_at))
            }
            _ => read_at,
        }
    }

    #[inline]
    pub fn note(&mut self, place: Bookmark, now: Now) {
        if self.inherited.is_none_or(|(_, until)| place.offset >= until) {
            self.latest = now.wall_millis;
            self.lags[1] = self.lags[1].max(now.wall_millis - place.clock);
        }
    }

    /// For a commit at `lowest`, of a partition that is read up to `next`.
    pub fn draft(&mut self, lowest: i64, next: i64) -> Option<ReadBy> {
        if lowest >= self.boundary {
            (self.lags, self.boundary) = ([self.lags[1], 0], next);
        }
        (self.latest > 0 && lowest < next)
            .then(|| ReadBy { at: self.latest, lag: self.lags[0].max(self.lags[1]) })
    }
}
