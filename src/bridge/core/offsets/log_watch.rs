//! What a look at a partition's offsets means: where to start, or that its log has changed under the consumer.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::log_end::{LogEnd, Verdict};
use super::partitions::{LogFate, PartitionState};
use super::resume::{Basis, LogId, ResumePoint, ids_differ};
use super::stretches::{Obstacle, Versions};
use crate::kafka::Bounds;

/// What Kafka says of one partition.
pub struct Offsets {
    pub log: LogId,
    pub bounds: Bounds,
    /// No later than `bounds` were read.
    pub asked_at: Instant,
    /// The next offset to read when Kafka was asked. None for a partition that has no position.
    pub next: Option<i64>,
    /// The group's offset and its metadata, for a partition that has no position.
    pub committed: Option<(i64, String)>,
    /// Where to start with no such offset, if not at the earliest.
    pub first: Option<i64>,
    /// The offsets of that commit's epoch that have dead letters.
    pub dead_letters: Vec<i64>,
    /// How long that commit's writer may go on sending, whatever its metadata says.
    pub least_lease: Duration,
    /// The consumer has stopped fetching some partition, and does not say which.
    pub out_of_range: bool,
    /// An epoch that was never used, in case one must begin.
    pub new_epoch: String,
}

pub enum LogFinding {
    Unchanged,
    /// Start to fetch the partition.
    Positioned(Box<ResumePoint>),
    /// It stays without a position.
    Held(Obstacle),
    /// Fetch it again from `start`.
    Restart {
        start: i64,
        lost: Range<i64>,
    },
    /// Retention has deleted offsets that groups were set aside from.
    Lost(Range<i64>),
    /// Its log was recreated, or cut short: give it up, and adopt it as one that reuses offsets.
    Replaced,
}

impl LogFinding {
    /// Losses of one look overlap, so they are told as one.
    pub fn with_loss(self, more: Range<i64>) -> Self {
        let and = |lost: Range<i64>| {
            if lost.is_empty() { more.clone() } else { lost.start.min(more.start)..lost.end.max(more.end) }
        };
        match self {
            finding if more.is_empty() => finding,
            Self::Unchanged => Self::Lost(more),
            Self::Lost(lost) => Self::Lost(and(lost)),
            Self::Restart { start, lost } => Self::Restart { start, lost: and(lost) },
            finding => finding,
        }
    }
}

pub struct LogWatch {
    low: i64,
    pub end: LogEnd,
    /// Its log was recreated or cut short, so what histories say of its offsets is void.
    reuses_offsets: bool,
}

impl LogWatch {
    pub fn new(reuses_offsets: bool) -> Self {
        Self { low: 0, end: LogEnd::default(), reuses_offsets }
    }

    /// As Kafka last gave them.
    pub fn bounds(&self) -> Bounds {
        Bounds { low: self.low, high: self.end.latest }
    }

    /// For a partition that has no position yet. Unchanged while its last owner was past an end that is not proven.
    pub fn resume(&mut self, offsets: Offsets, versions: &Versions, now: Instant) -> LogFinding {
        let Offsets { log, bounds, committed, first, dead_letters, least_lease, new_epoch, .. } = offsets;
        let committed = committed.as_ref().map(|(offset, metadata)| (*offset, metadata.as_str()));
        let mut resume = match ResumePoint::new(committed, log, bounds, &new_epoch, versions) {
            Ok(resume) => resume,
            Err(obstacle) => return LogFinding::Held(obstacle),
        };
        if let Some(first) = first.filter(|_| !self.reuses_offsets) {
            resume.start = first.max(bounds.low);
            resume.fetch_from.offset = resume.start;
        }
        let reached =
            committed.map_or(first.unwrap_or(0), |(offset, _)| offset.max(resume.fetch_from.offset));
        self.low = bounds.low;
        let verdict = self.end.hear(bounds.high, reached, now);
        let is_past_end = resume.basis == Basis::PastEnd || resume.fetch_from.offset > bounds.high;
        if self.reuses_offsets || (is_past_end && verdict == Verdict::CutShort) {
            resume.begin_epoch(&new_epoch);
        } else if is_past_end {
            return LogFinding::Unchanged;
        }
        // The replica that saw it happen has counted them.
        if self.reuses_offsets {
            resume.lost_with_topic = 0;
        }
        if *resume.epoch != new_epoch {
            resume.dead_letters = dead_letters;
            resume.last_lease = resume.last_lease.max(least_lease);
        }
        LogFinding::Positioned(resume.into())
    }

    /// For a partition that is being read.
    pub fn check(&mut self, offsets: &Offsets, state: &mut PartitionState, now: Instant) -> LogFinding {
        if ids_differ(&state.resume.log.topic_id, &offsets.log.topic_id) {
            state.fate = LogFate::Deleted;
            return LogFinding::Replaced;
        }
        state.fate = LogFate::Whole;
        self.low = offsets.bounds.low;
        let verdict = self.end.hear(offsets.bounds.high, offsets.next.unwrap_or(0), now);
        state.refine_resume(&offsets.log.topic_id, self.end.proven());
        // A fetch that is out of range is a second witness, and a shorter log may soon grow again.
        let is_cut_short =
            verdict == Verdict::CutShort || (verdict == Verdict::Doubtful && offsets.out_of_range);
        if is_cut_short {
            state.fate = LogFate::CutAt(offsets.bounds.high);
            return LogFinding::Replaced;
        }
        if verdict == Verdict::Whole {
            state.clock.hear_end(offsets.bounds.high, offsets.asked_at, state.next());
        }
        (state.low, state.high) = (offsets.bounds.low, offsets.bounds.high);
        let lost_aside = state.watermark.asides.forget_below(state.low);
        if !offsets.out_of_range {
            return if lost_aside.is_empty() { LogFinding::Unchanged } else { LogFinding::Lost(lost_aside) };
        }
        let start = state.next().max(offsets.bounds.low);
        let mut lost = state.next()..start;
        if !lost_aside.is_empty() {
            lost = lost_aside.start..offsets.bounds.low;
        }
        state.watermark.advance(start);
        LogFinding::Restart { start, lost }
    }
}
