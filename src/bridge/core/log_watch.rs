//! What a look at a partition's offsets means: where to start, or that its log has changed under the consumer.

use std::ops::Range;
use std::time::Instant;

use super::claim::{Basis, Claim, LogId, ids_differ};
use super::ledger::Ledger;
use super::log_end::{LogEnd, Verdict};
use crate::kafka::Bounds;

/// What Kafka says of one partition.
pub struct Offsets {
    pub log: LogId,
    pub bounds: Bounds,
    /// The next offset to read when Kafka was asked. None for a partition that was not claimed.
    pub next: Option<i64>,
    /// The group's offset and its metadata, for a partition that was not claimed.
    pub committed: Option<(i64, String)>,
    /// The consumer has stopped fetching some partition, and does not say which.
    pub out_of_range: bool,
    /// An epoch that was never used, in case one must begin.
    pub new_epoch: String,
}

pub enum Finding {
    Unchanged,
    /// Start to fetch the partition.
    Claimed(Claim),
    /// Fetch it again from `start`.
    Restart {
        start: i64,
        lost: Range<i64>,
    },
    /// Its log was recreated or cut short: give it up, and adopt it as one that reuses offsets.
    Replaced,
}

pub struct LogWatch {
    end: LogEnd,
    /// Its log was recreated or cut short, so what histories say of its offsets is void.
    reuses_offsets: bool,
}

impl LogWatch {
    pub fn new(reuses_offsets: bool) -> Self {
        Self { end: LogEnd::default(), reuses_offsets }
    }

    pub fn end(&self) -> &LogEnd {
        &self.end
    }

    /// For a partition that is not claimed yet. None while the group's offset is past an end that is not proven.
    pub fn claim(&mut self, offsets: Offsets, now: Instant) -> Option<Claim> {
        let Offsets { log, bounds, committed, new_epoch, .. } = offsets;
        let committed = committed.as_ref().map(|(offset, note)| (*offset, note.as_str()));
        let verdict = self.end.hear(bounds.high, committed.map_or(0, |(offset, _)| offset), now);
        let mut claim = Claim::new(committed, log, bounds, &new_epoch);
        if self.reuses_offsets {
            claim.epoch = new_epoch.into();
            claim.suspect_until = 0;
        } else if claim.basis == Basis::PastEnd && verdict != Verdict::CutShort {
            return None;
        }
        Some(claim)
    }

    /// For a partition that is being read.
    pub fn check(&mut self, offsets: &Offsets, ledger: &mut Ledger, now: Instant) -> Finding {
        let verdict = self.end.hear(offsets.bounds.high, offsets.next.unwrap_or(0), now);
        ledger.refine_claim(&offsets.log.topic_id, self.end.proven());
        // A fetch that is out of range is a second witness, and a shorter log may soon grow again.
        let is_cut_short =
            verdict == Verdict::CutShort || (verdict == Verdict::Doubtful && offsets.out_of_range);
        if is_cut_short || ids_differ(&ledger.claim().log.topic_id, &offsets.log.topic_id) {
            return Finding::Replaced;
        }
        if !offsets.out_of_range {
            return Finding::Unchanged;
        }
        let start = ledger.next().max(offsets.bounds.low);
        let lost = ledger.next()..start;
        ledger.advance(start);
        Finding::Restart { start, lost }
    }
}
