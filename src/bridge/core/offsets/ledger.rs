//! One partition's watermark, and the note that is committed with it.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::bookmark::Bookmark;
use super::claim::Claim;
use super::open_offsets::{Open, OpenOffsets};
use crate::bridge::core::backlog::Asides;
use crate::bridge::core::clock::ReadToEnd;
use crate::bridge::core::ids::LaneId;
use crate::bridge::core::now::Now;
use crate::wire::{Ahead, Behind, CommitNote, NOTE_VERSION, Stretch, WorkflowHash};

/// How far past the last record read a note reserves, so that sending seldom waits for a commit.
const HEADROOM: i64 = 20_000;
/// A partition this quiet gives its reservation back, and a crash then leaves nothing to look up.
const IDLE: Duration = Duration::from_secs(5);
/// How far a producer's clock may run ahead, and how far on a partition that was lately read to its end.
const LONGEST_LEAD_MS: i64 = 2000;
const LONGEST_LIVE_LEAD_MS: i64 = 30_000;
const LIVE_WITHIN: Duration = Duration::from_secs(5);
const MOST_REFUSED: usize = 10_000;

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Reading,
    /// On its way to another owner: what is read goes out without lingering.
    Draining,
    /// Nothing more is sent. What is left stays uncommitted.
    Abandoned,
}

/// What the route puts into every partition's note.
pub struct NoteTerms {
    pub announced_lease: Duration,
    pub rules: String,
    pub mapping: String,
    pub lags_after: Duration,
    pub late_after: Duration,
    pub most_behind: usize,
}

pub struct Ledger {
    claim: Claim,
    phase: Phase,
    /// When the last owner's lease is over.
    free_at: Instant,
    /// Nothing is sent before this.
    opens_at: Instant,
    /// The offset after the last that was read. Offsets have gaps, so nothing counts them.
    next: Bookmark,
    read_to_end: ReadToEnd,
    open: OpenOffsets,
    asides: Asides,
    /// The log's first offset, as Kafka last gave it.
    low: i64,
    /// Records below this offset may have been read twice, and so first at this time, whatever `open` says.
    read_twice: Option<(i64, Instant)>,
    /// Unwritten dead letters. Nothing after them is sent: once a mended route could read such a record, the
    /// replay filter would take it for delivered.
    dead_letters: BTreeSet<i64>,
    /// The latest offsets above the commit that have a dead letter, so that no other is written for them.
    refused: BTreeSet<i64>,
    /// The bytes of undelivered items.
    bytes: usize,
    /// The offset after the highest that was handed to Temporal, or that a signal left its window open for.
    sent_until: i64,
    /// Only offsets below this may be sent: Kafka holds a note that says so.
    granted: i64,
    committed: Option<i64>,
    /// Below this offset, Kafka's note has all settled but for the workflows that it names.
    committed_ahead: i64,
    last_open_at: Option<Instant>,
    /// Its topic was deleted, so nothing more will come.
    has_ended: bool,
    /// Kafka's note gives earlier rules to offsets that nobody has read.
    has_stale_stretches: bool,
}

impl Ledger {
    /// Nothing is sent until `pause` after the last owner's lease.
    pub fn new(mut claim: Claim, pause: Duration, now: Instant) -> Self {
        let start = claim.start;
        let free_at = now + claim.last_lease;
        let mut asides = Asides::default();
        for &Behind(workflow, offset, clock, _) in &claim.behind {
            asides.add(workflow, None, Bookmark { offset, clock }, claim.fetch_from.offset - 1);
        }
        Self {
            phase: Phase::Reading,
            free_at,
            opens_at: free_at + pause,
            next: claim.fetch_from,
            read_to_end: ReadToEnd::default(),
            open: OpenOffsets::default(),
            read_twice: (!asides.is_empty()).then_some((claim.fetch_from.offset, now)),
            asides,
            low: 0,
            dead_letters: BTreeSet::new(),
            refused: std::mem::take(&mut claim.dead_letters).into_iter().collect(),
            bytes: 0,
            sent_until: start,
            granted: start,
            committed: None,
            committed_ahead: claim.fetch_from.offset,
            last_open_at: None,
            has_ended: false,
            has_stale_stretches: false,
            claim,
        }
    }

    pub fn claim(&self) -> &Claim {
        &self.claim
    }

    /// Takes in what was learnt after the claim. The last owner read nothing from `proven_end` on.
    pub fn refine_claim(&mut self, topic_id: &str, proven_end: Option<i64>) {
        self.claim.suspect_until = self.claim.suspect_until.min(proven_end.unwrap_or(i64::MAX));
        if let Some(end) = proven_end.map(|end| end.max(self.next()))
            && !self.earlier_rules(end).is_empty()
        {
            self.claim.earlier.cut(end);
            self.has_stale_stretches = true;
            self.granted = self.granted.min(end);
        }
        if self.claim.log.topic_id.is_empty() {
            self.claim.log.topic_id = topic_id.into();
        }
    }

    /// Those that a record keeps, and then the later ones. Empty where it is read under the current rules.
    #[inline]
    pub fn earlier_rules(&self, offset: i64) -> &[Stretch] {
        self.claim.earlier.from(offset)
    }

    pub fn phase(&self) -> Phase {
        self.phase
    }

    pub fn set_phase(&mut self, phase: Phase) {
        self.phase = phase;
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    pub fn set_ended(&mut self, has_ended: bool) {
        self.has_ended = has_ended;
    }

    pub fn opens_at(&self) -> Instant {
        self.opens_at
    }

    pub fn next(&self) -> i64 {
        self.next.offset
    }

    /// The highest timestamp that was read.
    pub fn clock(&self) -> i64 {
        self.next.clock
    }

    /// Moves past a record, and returns its place.
    #[inline]
    pub fn read(&mut self, offset: i64, timestamp: i64, now: Now) -> Bookmark {
        let usable =
            if timestamp <= now.wall_millis { timestamp } else { self.usable_in_place_of(timestamp, now) };
        self.next.pass(offset, usable)
    }

    /// A timestamp from the future counts as the real time, or not at all: in a backlog the real time would close
    /// every window.
    #[cold]
    fn usable_in_place_of(&self, timestamp: i64, now: Now) -> i64 {
        let is_live =
            self.read_to_end_at().is_some_and(|at| now.instant.saturating_duration_since(at) < LIVE_WITHIN);
        let longest_lead = if is_live { LONGEST_LIVE_LEAD_MS } else { LONGEST_LEAD_MS };
        if timestamp - now.wall_millis <= longest_lead { now.wall_millis } else { 0 }
    }

    /// The same for a record that is read again, and so cannot be later than the clock.
    pub fn usable_again(&self, timestamp: i64) -> i64 {
        if timestamp <= self.clock().saturating_add(LONGEST_LEAD_MS) {
            timestamp.min(self.clock())
        } else {
            0
        }
    }

    pub fn read_to_end_at(&self) -> Option<Instant> {
        self.ended_before_at(self.next())
    }

    /// The latest time at which the partition is known not to have had this offset.
    pub fn ended_before_at(&self, offset: i64) -> Option<Instant> {
        self.read_to_end.at(offset)
    }

    /// Whether it has reached the last end that it heard of.
    pub fn may_be_idle(&self) -> bool {
        self.read_to_end.can_use_answer(self.next())
    }

    pub fn hear_end(&mut self, end: i64, asked_at: Instant) {
        self.read_to_end.hear(end, asked_at, self.next());
    }

    /// Moves past offsets that have no record.
    pub fn advance(&mut self, next: i64) {
        self.next.skip_to(next);
    }

    #[inline]
    pub fn asides(&self) -> &Asides {
        &self.asides
    }

    pub fn asides_mut(&mut self) -> &mut Asides {
        &mut self.asides
    }

    /// Returns the offsets that were set aside, and that retention has deleted.
    pub fn hear_start(&mut self, low: i64) -> Range<i64> {
        self.low = low;
        self.asides.forget_below(low)
    }

    pub fn is_in_log(&self, offset: i64) -> bool {
        offset >= self.low
    }

    /// Call while those records are still open.
    pub fn set_aside(&mut self, workflow: WorkflowHash, lane: LaneId, from: Bookmark, last: i64) {
        self.read_twice = self.first_read_at().map(|at| (self.next.offset, at));
        self.asides.add(workflow, Some(lane), from, last);
    }

    /// No record from the watermark on was read before this.
    fn first_read_at(&self) -> Option<Instant> {
        let read_twice =
            self.read_twice.filter(|(until, _)| !self.asides.is_empty() || self.watermark() < *until);
        let open = self.open.first().map(|(_, open)| open.read_at);
        read_twice.map(|(_, at)| at).into_iter().chain(open).min()
    }

    /// Returns whether the workflow is aside, so that its new record stays in Kafka.
    pub fn leave_if_aside(&mut self, workflow: WorkflowHash, lane: LaneId, offset: i64) -> bool {
        let is_left = self.asides.leave(workflow, lane, offset);
        if is_left && let Some((until, _)) = &mut self.read_twice {
            *until = offset + 1;
        }
        is_left
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub fn add_bytes(&mut self, bytes: usize) {
        self.bytes += bytes;
    }

    /// `workflow` is none for a dead letter.
    pub fn open(&mut self, place: Bookmark, workflow: Option<WorkflowHash>, read_at: Instant) {
        self.open.insert(place.offset, Open { workflow, clock: place.clock, read_at });
        self.last_open_at = self.last_open_at.max(Some(read_at));
    }

    pub fn close(&mut self, offset: i64, workflow: Option<WorkflowHash>, bytes: usize) {
        self.open.remove(offset, workflow);
        self.bytes -= bytes;
    }

    pub fn begin_dead_letter(&mut self, place: Bookmark, now: Instant) {
        self.open(place, None, now);
        self.dead_letters.insert(place.offset);
        self.refused.insert(place.offset);
        if self.refused.len() > MOST_REFUSED {
            self.refused.pop_first();
        }
    }

    #[inline]
    pub fn has_refused(&self, offset: i64) -> bool {
        self.refused.contains(&offset)
    }

    pub fn end_dead_letter(&mut self, offset: i64) {
        self.close(offset, None, 0);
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
        self.open.first().is_none() && self.asides.is_empty()
    }

    /// Every record before this offset is delivered, dead-lettered or skipped.
    pub fn watermark(&self) -> i64 {
        let lowest_open = self.open.first().map_or(self.next.offset, |(offset, _)| offset);
        self.asides.lowest_offset().map_or(lowest_open, |aside| aside.min(lowest_open))
    }

    pub fn committed(&self) -> i64 {
        self.committed.unwrap_or(self.claim.start)
    }

    fn is_active(&self, now: Instant) -> bool {
        self.phase != Phase::Abandoned
            && (!self.is_settled() || self.last_open_at.is_some_and(|at| now - at < IDLE))
    }

    pub fn needs_grant(&self) -> bool {
        self.phase != Phase::Abandoned && !self.is_settled() && self.granted < self.next() + HEADROOM / 2
    }

    pub fn has_news(&self, terms: &NoteTerms, now: Instant) -> bool {
        let holds_spare_grant =
            !self.is_active(now) && self.granted > self.next().max(self.claim.suspect_until);
        self.committed != Some(self.watermark())
            || holds_spare_grant
            || self.has_stale_stretches
            || self.split_off_lagging(terms, now).0.offset != self.committed_ahead
    }

    fn split_off_lagging(&self, terms: &NoteTerms, now: Instant) -> (Bookmark, Vec<Behind>) {
        let lags = |offset, open: &Open| {
            offset < self.committed_ahead
                || self.phase == Phase::Abandoned
                || now - open.read_at >= terms.lags_after
        };
        let is_late = |open: &Open| now - open.read_at >= terms.late_after;
        self.open.split_off_lagging(&self.asides, lags, is_late, self.next, terms.most_behind)
    }

    /// The note to commit now. A grant that it gives back is gone at once, whether or not the commit succeeds.
    pub fn draft_note(&mut self, terms: &NoteTerms, now: Now) -> CommitNote {
        let (rest, behind) = self.split_off_lagging(terms, now.instant);
        let lowest = behind.first().map_or(rest, |&Behind(_, offset, clock, _)| Bookmark { offset, clock });
        let mut since = now.wall_millis_at(self.first_read_at().unwrap_or(now.instant));
        if lowest.offset < self.claim.suspect_until.max(self.claim.read) {
            since = since.min(self.claim.suspect_since);
        }
        let (own_until, own_lease) = if self.is_active(now.instant) {
            (self.next() + HEADROOM, terms.announced_lease)
        } else {
            (self.sent_until.max(lowest.offset), Duration::ZERO)
        };
        let until = own_until.max(self.claim.suspect_until);
        self.granted = self.granted.min(until);
        let lease = own_lease.max(self.free_at.saturating_duration_since(now.instant));
        let earlier = self.earlier_rules(lowest.offset).to_vec();
        // A release that knows nothing of earlier rules must not take the workflows that are named for its own.
        let mapping = if earlier.is_empty() { terms.mapping.clone() } else { "several".into() };
        CommitNote {
            weir: NOTE_VERSION,
            epoch: self.claim.epoch.to_string(),
            topic_id: self.claim.log.topic_id.clone(),
            cluster_id: self.claim.log.cluster_id.clone(),
            offset: lowest.offset,
            until,
            since,
            lease_ms: (!lease.is_zero()).then(|| lease.as_millis().try_into().unwrap_or(u32::MAX)),
            clock: (lowest.clock > 0).then_some(lowest.clock),
            ahead: (!behind.is_empty()).then_some(Ahead {
                mapping,
                offset: rest.offset,
                clock: rest.clock,
                behind,
            }),
            rules: Some(terms.rules.clone()),
            read: Some(self.next().max(self.claim.read)).filter(|read| *read > lowest.offset),
            earlier,
        }
    }

    pub fn note_committed(&mut self, note: &CommitNote) {
        self.committed = Some(note.offset);
        self.committed_ahead = note.ahead.as_ref().map_or(note.offset, |ahead| ahead.offset);
        let agree_until = self.claim.earlier.agree_until(note);
        self.granted = note.until.min(agree_until);
        self.has_stale_stretches = agree_until < i64::MAX;
        self.refused = self.refused.split_off(&note.offset);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bridge::core::offsets::claim::LogId;
    use crate::bridge::core::offsets::stretches::Versions;
    use crate::kafka::Bounds;

    #[test]
    fn an_idle_partition_commits_the_end_of_its_earlier_rules() {
        let note =
            r#"{"weir":1,"epoch":"e","topic_id":"","offset":40,"until":20040,"since":7,"rules":"old.a"}"#;
        let versions =
            Versions { current: "new.a".into(), earlier: ["old.a".into()].into(), ..Versions::default() };
        let claim =
            Claim::new(Some((40, note)), LogId::default(), Bounds { low: 0, high: 40 }, "f", &versions);
        let now = Now::read();
        let mut ledger = Ledger::new(claim.unwrap(), Duration::ZERO, now.instant);
        let terms = NoteTerms {
            announced_lease: Duration::ZERO,
            rules: versions.current,
            mapping: String::new(),
            lags_after: Duration::ZERO,
            late_after: Duration::ZERO,
            most_behind: 0,
        };
        let commit = |ledger: &mut Ledger| {
            assert!(ledger.has_news(&terms, now.instant));
            let note = ledger.draft_note(&terms, now);
            ledger.note_committed(&note);
            assert!(!ledger.has_news(&terms, now.instant));
            note.earlier.len()
        };
        assert_eq!(commit(&mut ledger), 1);
        ledger.refine_claim("", Some(40));
        assert_eq!(commit(&mut ledger), 0);
    }
}
