//! One partition's watermark, and the note that is committed with it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::claim::{Claim, NOTE_VERSION};
use crate::wire::CommitNote;

/// How far past the last record read a note reserves, so that sending seldom waits for a commit.
const HEADROOM: i64 = 20_000;
/// A partition this quiet gives its reservation back, and a crash then leaves nothing to look up.
const IDLE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Reading,
    /// On its way to another owner: what is read goes out without lingering.
    Draining,
    /// Nothing more is sent. What is left stays uncommitted.
    Abandoned,
}

pub struct Ledger {
    claim: Claim,
    phase: Phase,
    /// When the last owner's lease is over.
    free_at: Instant,
    /// Nothing is sent before this.
    opens_at: Instant,
    /// The offset after the last that was read. Offsets have gaps, so nothing counts them.
    next: i64,
    /// The first offset of each undelivered parcel or dead letter, and when it was read.
    open: BTreeMap<i64, Instant>,
    /// Unwritten dead letters. Nothing after them is sent: once a mended route could read such a record, the
    /// replay filter would take it for delivered.
    dead_letters: BTreeSet<i64>,
    /// The bytes of undelivered items.
    bytes: usize,
    /// The offset after the highest that was handed to Temporal.
    sent_until: i64,
    /// Only offsets below this may be sent: Kafka holds a note that says so.
    granted: i64,
    committed: Option<i64>,
    last_open_at: Option<Instant>,
}

impl Ledger {
    /// Nothing is sent until `pause` after the last owner's lease.
    pub fn new(claim: Claim, pause: Duration, now: Instant) -> Self {
        let start = claim.start;
        let free_at = now + claim.last_lease;
        Self {
            claim,
            phase: Phase::Reading,
            free_at,
            opens_at: free_at + pause,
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

    pub fn claim(&self) -> &Claim {
        &self.claim
    }

    /// Takes in what was learnt after the claim. The last owner read nothing from `proven_end` on.
    pub fn refine_claim(&mut self, topic_id: &str, proven_end: Option<i64>) {
        self.claim.suspect_until = self.claim.suspect_until.min(proven_end.unwrap_or(i64::MAX));
        if self.claim.log.topic_id.is_empty() {
            self.claim.log.topic_id = topic_id.into();
        }
    }

    pub fn phase(&self) -> Phase {
        self.phase
    }

    pub fn set_phase(&mut self, phase: Phase) {
        self.phase = phase;
    }

    pub fn opens_at(&self) -> Instant {
        self.opens_at
    }

    pub fn next(&self) -> i64 {
        self.next
    }

    #[inline]
    pub fn advance(&mut self, next: i64) {
        self.next = self.next.max(next);
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub fn add_bytes(&mut self, bytes: usize) {
        self.bytes += bytes;
    }

    pub fn open(&mut self, offset: i64, read_at: Instant) {
        self.open.insert(offset, read_at);
        self.last_open_at = self.last_open_at.max(Some(read_at));
    }

    pub fn close(&mut self, offset: i64, bytes: usize) {
        self.open.remove(&offset);
        self.bytes -= bytes;
    }

    pub fn begin_dead_letter(&mut self, offset: i64, now: Instant) {
        self.advance(offset + 1);
        self.open(offset, now);
        self.dead_letters.insert(offset);
    }

    pub fn end_dead_letter(&mut self, offset: i64) {
        self.close(offset, 0);
        self.dead_letters.remove(&offset);
    }

    pub fn has_dead_letter_before(&self, offset: i64) -> bool {
        self.dead_letters.first().is_some_and(|first| *first < offset)
    }

    pub fn grants(&self, offset: i64) -> bool {
        offset < self.granted
    }

    pub fn mark_sent(&mut self, offset: i64) {
        self.sent_until = self.sent_until.max(offset + 1);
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
    pub fn draft_note(&mut self, now: Instant, wall_millis: i64, announced_lease: Duration) -> CommitNote {
        let offset = self.watermark();
        let read_at = self.open.first_key_value().map_or(now, |(_, read_at)| *read_at);
        let own_since = wall_millis - (now - read_at).as_millis() as i64;
        let own_until = if self.is_active(now) { self.next + HEADROOM } else { self.sent_until.max(offset) };
        let until = own_until.max(self.claim.suspect_until);
        self.granted = self.granted.min(until);
        let own_lease = if self.is_active(now) { announced_lease } else { Duration::ZERO };
        let lease = own_lease.max(self.free_at.saturating_duration_since(now));
        CommitNote {
            weir: NOTE_VERSION,
            epoch: self.claim.epoch.to_string(),
            topic_id: self.claim.log.topic_id.clone(),
            cluster_id: self.claim.log.cluster_id.clone(),
            offset,
            until,
            since: if offset < self.claim.suspect_until {
                own_since.min(self.claim.suspect_since)
            } else {
                own_since
            },
            lease_ms: (!lease.is_zero()).then(|| lease.as_millis().try_into().unwrap_or(u32::MAX)),
        }
    }

    pub fn note_committed(&mut self, note: &CommitNote) {
        self.committed = Some(note.offset);
        self.granted = note.until;
    }
}
