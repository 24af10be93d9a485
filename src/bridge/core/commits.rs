//! When to commit, and the lease that a commit gives.
//!
//! The group coordinator accepts a commit only from a member, and keeps a member for a session after it hears
//! from it. So for that long nobody else has these partitions, and signals are sent only within that time.
//!
//! Under the consumer protocol only a heartbeat renews a session, so a member can be dropped just after a commit.
//! There the note states the lease, and the next owner waits it out.

use std::time::{Duration, Instant};

use super::{Core, Slot};
use crate::temporal::backoff;
use crate::wire::CommitNote;

const INTERVAL: Duration = Duration::from_millis(500);

pub struct Commit {
    pub notes: Vec<(Slot, CommitNote)>,
    started_at: Instant,
}

pub struct Committer {
    pub lease_until: Instant,
    /// A commit that began before this proves nothing.
    voided_at: Instant,
    in_flight: bool,
    failures: u32,
    not_before: Instant,
    routine_at: Instant,
}

impl Committer {
    pub fn new(now: Instant) -> Self {
        Self {
            lease_until: now,
            voided_at: now,
            in_flight: false,
            failures: 0,
            not_before: now,
            routine_at: now,
        }
    }
}

impl Core {
    /// Whether enough of the lease is left for a call to be answered in.
    pub(super) fn has_lease(&self, now: Instant) -> bool {
        self.committer.lease_until >= now + self.settings.lease / 3
    }

    /// More time may have passed than the clock shows.
    pub fn void_lease(&mut self, now: Instant) {
        self.committer.lease_until = now;
        self.committer.voided_at = now;
    }

    pub fn is_committing(&self) -> bool {
        self.committer.in_flight
    }

    pub fn poll_commit(&mut self, now: Instant, wall_millis: i64) -> Option<Commit> {
        if self.committer.in_flight || now < self.committer.not_before {
            return None;
        }
        let lease_is_short = self.committer.lease_until < now + self.settings.lease * 3 / 4;
        let routine = now >= self.committer.routine_at;
        let due = self.ledgers.iter().filter(|(_, ledger)| {
            ledger.needs_grant()
                || (lease_is_short && !ledger.is_settled())
                || (routine && ledger.has_news(now))
        });
        let slots: Vec<Slot> = due.map(|(slot, _)| *slot).collect();
        if routine {
            self.committer.routine_at = now + INTERVAL;
        }
        self.begin_commit(&slots, now, wall_millis)
    }

    /// Commits these partitions now, as a handover does last. No other commit may be open.
    pub fn begin_commit(&mut self, slots: &[Slot], now: Instant, wall_millis: i64) -> Option<Commit> {
        let announced = if self.settings.announces_lease { self.settings.lease } else { Duration::ZERO };
        let notes: Vec<_> = slots
            .iter()
            .filter_map(|slot| {
                Some((*slot, self.ledgers.get_mut(slot)?.draft_note(now, wall_millis, announced)))
            })
            .collect();
        self.committer.in_flight = !notes.is_empty();
        self.committer.in_flight.then_some(Commit { notes, started_at: now })
    }

    pub fn handle_commit(&mut self, commit: Commit, succeeded: bool, now: Instant) {
        let committer = &mut self.committer;
        committer.in_flight = false;
        if !succeeded {
            committer.failures = committer.failures.saturating_add(1);
            committer.not_before =
                now + backoff(committer.failures, Duration::from_secs(1), &mut self.random);
            return;
        }
        committer.failures = 0;
        if commit.started_at >= committer.voided_at {
            committer.lease_until = commit.started_at + self.settings.lease;
        }
        for (slot, note) in &commit.notes {
            if let Some(ledger) = self.ledgers.get_mut(slot) {
                ledger.note_committed(note);
            }
        }
        self.wake_blocked(now);
    }
}
