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
    pub claim: Claim,
    pub phase: Phase,
    /// When the last owner's lease is over.
    free_at: Instant,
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
    pub fn new(claim: Claim, free_at: Instant, opens_at: Instant) -> Self {
        let start = claim.start;
        Self {
            claim,
            phase: Phase::Reading,
            free_at,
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
