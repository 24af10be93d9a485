//! One partition's watermark, and the note that is committed with it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::kafka::Bounds;
use crate::wire::CommitNote;

const NOTE_VERSION: u32 = 1;
/// How far past the last record read a note reserves, so that sending seldom waits for a commit.
const HEADROOM: i64 = 20_000;
/// A partition this quiet gives its reservation back, and a crash then leaves nothing to look up.
const IDLE: Duration = Duration::from_secs(5);

/// Where to start reading a partition, and what its last owner left behind.
#[derive(Clone, Debug, PartialEq)]
pub struct Claim {
    pub start: i64,
    pub epoch: Arc<str>,
    pub topic_id: String,
    /// Records below this offset may be in Temporal already, and were sent no earlier than `suspect_since`.
    pub suspect_until: i64,
    pub suspect_since: i64,
    /// Whether another owner may have signalled a moment ago.
    pub inherited: bool,
    /// Offsets that retention deleted before they were committed.
    pub lost: Range<i64>,
}

impl Claim {
    /// `committed` is the group's offset and its metadata.
    pub fn new(committed: Option<(i64, &str)>, topic_id: &str, bounds: Bounds, new_epoch: &str) -> Self {
        let fresh = Self {
            start: bounds.low,
            epoch: new_epoch.into(),
            topic_id: topic_id.into(),
            suspect_until: 0,
            suspect_since: 0,
            inherited: false,
            lost: 0..0,
        };
        let Some((offset, metadata)) = committed else { return fresh };
        let note = serde_json::from_str::<CommitNote>(metadata).ok().filter(|note| note.weir == NOTE_VERSION);
        let other_topic = |note: &CommitNote| {
            note.topic_id != topic_id && !note.topic_id.is_empty() && !topic_id.is_empty()
        };
        if offset > bounds.high || note.as_ref().is_some_and(other_topic) {
            return fresh;
        }
        let resumed =
            Self { start: offset.max(bounds.low), lost: offset..bounds.low, inherited: true, ..fresh };
        // With no note, or one for another offset, an operator has moved the group: a wish to deliver again.
        match note.filter(|note| note.offset == offset) {
            Some(note) => Self {
                epoch: note.epoch.into(),
                suspect_until: note.until.min(bounds.high),
                suspect_since: note.since,
                ..resumed
            },
            None => resumed,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Reading,
    /// On its way to another owner: what is read goes out without lingering.
    Draining,
    /// Nothing more is sent. What is left stays uncommitted.
    Abandoned,
}

pub struct Ledger {
    pub claim: Claim,
    pub phase: Phase,
    /// Nothing is sent before this.
    pub opens_at: Instant,
    /// The offset after the last that was read. Offsets have gaps, so nothing counts them.
    pub next: i64,
    /// The first offset of each undelivered parcel or dead letter, and when it was read.
    open: BTreeMap<i64, Instant>,
    /// Unwritten dead letters. Nothing after them is sent: once a mended route could read such a record, the
    /// replay filter would take it for delivered.
    pub dead_letters: BTreeSet<i64>,
    /// The bytes of undelivered items.
    pub bytes: usize,
    /// The offset after the highest that was handed to Temporal.
    pub sent_until: i64,
    /// Only offsets below this may be sent: Kafka holds a note that says so.
    pub granted: i64,
    committed: Option<i64>,
    last_open_at: Option<Instant>,
}

impl Ledger {
    pub fn new(claim: Claim, opens_at: Instant) -> Self {
        let start = claim.start;
        Self {
            claim,
            phase: Phase::Reading,
            opens_at,
            next: start,
            open: BTreeMap::new(),
            dead_letters: BTreeSet::new(),
            bytes: 0,
            sent_until: start,
            granted: start,
            committed: None,
            last_open_at: None,
        }
    }

    pub fn open(&mut self, offset: i64, read_at: Instant) {
        self.open.insert(offset, read_at);
        self.last_open_at = self.last_open_at.max(Some(read_at));
    }

    pub fn close(&mut self, offset: i64) {
        self.open.remove(&offset);
    }

    pub fn is_settled(&self) -> bool {
        self.open.is_empty()
    }

    /// Every record before this offset is delivered, dead-lettered or skipped.
    pub fn watermark(&self) -> i64 {
        self.open.first_key_value().map_or(self.next, |(offset, _)| *offset)
    }

    pub fn committed(&self) -> i64 {
        self.committed.unwrap_or(self.claim.start)
    }

    fn is_active(&self, now: Instant) -> bool {
        self.phase != Phase::Abandoned
            && (!self.is_settled() || self.last_open_at.is_some_and(|at| now - at < IDLE))
    }

    pub fn needs_grant(&self) -> bool {
        self.phase != Phase::Abandoned && !self.is_settled() && self.granted < self.next + HEADROOM / 2
    }

    pub fn has_news(&self, now: Instant) -> bool {
        let holds_spare_grant =
            !self.is_active(now) && self.granted > self.next.max(self.claim.suspect_until);
        self.committed != Some(self.watermark()) || holds_spare_grant
    }

    /// The note to commit now. A grant that it gives back is gone at once, whether or not the commit succeeds.
    pub fn draft_note(&mut self, now: Instant, wall_millis: i64) -> CommitNote {
        let offset = self.watermark();
        let read_at = self.open.first_key_value().map_or(now, |(_, read_at)| *read_at);
        let own_since = wall_millis - (now - read_at).as_millis() as i64;
        let own_until = if self.is_active(now) { self.next + HEADROOM } else { self.sent_until.max(offset) };
        let until = own_until.max(self.claim.suspect_until);
        self.granted = self.granted.min(until);
        CommitNote {
            weir: NOTE_VERSION,
            epoch: self.claim.epoch.to_string(),
            topic_id: self.claim.topic_id.clone(),
            offset,
            until,
            since: if offset < self.claim.suspect_until {
                own_since.min(self.claim.suspect_since)
            } else {
                own_since
            },
        }
    }

    pub fn note_committed(&mut self, note: &CommitNote) {
        self.committed = Some(note.offset);
        self.granted = note.until;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BOUNDS: Bounds = Bounds { low: 10, high: 100 };
    /// Version 1, as it stands in users' clusters.
    const NOTE: &str = r#"{"weir":1,"epoch":"old","topic_id":"t1","offset":40,"until":20040,"since":7}"#;

    fn claim(committed: Option<(i64, &str)>, topic_id: &str, bounds: Bounds) -> (i64, String, i64) {
        let claim = Claim::new(committed, topic_id, bounds, "new");
        (claim.start, claim.epoch.to_string(), claim.suspect_until)
    }

    #[test]
    fn only_a_note_of_this_topic_and_offset_makes_records_suspect() {
        assert_eq!(claim(Some((40, NOTE)), "t1", BOUNDS), (40, "old".into(), 100));
        assert_eq!(claim(None, "t1", BOUNDS), (10, "new".into(), 0));
        assert_eq!(claim(Some((20, "")), "t1", BOUNDS), (20, "new".into(), 0), "a reset");
        assert_eq!(
            claim(Some((20, NOTE)), "t1", BOUNDS),
            (20, "new".into(), 0),
            "a reset that kept the note"
        );
        assert_eq!(claim(Some((40, NOTE)), "t2", BOUNDS), (10, "new".into(), 0), "a recreated topic");
        assert_eq!(
            claim(Some((40, NOTE)), "", Bounds { low: 0, high: 5 }),
            (0, "new".into(), 0),
            "a shorter log"
        );
    }

    #[test]
    fn retention_past_the_commit_is_a_loss() {
        let claim = Claim::new(Some((40, NOTE)), "t1", Bounds { low: 60, high: 100 }, "new");
        assert_eq!((claim.start, claim.lost), (60, 40..60));
    }
}
