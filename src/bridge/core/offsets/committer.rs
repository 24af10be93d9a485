//! When to commit, and the lease that a commit gives.
//!
//! The group coordinator accepts a commit only from a member, and keeps a member for a session after it hears
//! from it. So for that long nobody else has these partitions, and signals are sent only within that time.
//!
//! Under the consumer protocol only a heartbeat renews a session, so a member can be dropped just after a commit.
//! There the metadata states the lease, and the next owner waits it out. It also waits for a classic member of such a
//! group, whose metadata states none.

use std::time::{Duration, Instant};

use super::metadata::{MetadataTerms, handle_committed, needs_grant};
use super::partitions::{PartitionState, Partitions};
use crate::bridge::core::ids::PartitionId;
use crate::bridge::core::running::Cap;
use crate::bridge::core::settings::Settings;
use crate::now::Now;
use crate::temporal::backoff;
use crate::wire::CommitMetadata;

const INTERVAL: Duration = Duration::from_millis(500);
/// The most workflows that all of a replica's commits name together: about 1 MB.
const MOST_BEHIND_IN_ALL: usize = 20_000;
const LEAST_BEHIND: usize = 4;

pub struct Commit {
    pub metadata: Vec<(PartitionId, CommitMetadata)>,
    /// It is a handover's last.
    pub is_last: bool,
    /// Once it has succeeded, read all partitions' claims to slots. For that alone it may have no metadata.
    pub reads_claims: bool,
    started_at: Instant,
}

impl Commit {
    pub fn into_last(self) -> Self {
        Self { is_last: true, ..self }
    }
}

pub struct Committer {
    lease: Duration,
    terms: MetadataTerms,
    /// The most workflows that the brokers let one commit name.
    most_behind: usize,
    random: fastrand::Rng,
    lease_until: Instant,
    /// A commit that began before this proves nothing.
    voided_at: Instant,
    in_flight: bool,
    failures: u32,
    not_before: Instant,
    routine_at: Instant,
}

impl Committer {
    pub fn new(settings: &Settings, random: fastrand::Rng, now: Instant) -> Self {
        Self {
            lease: settings.lease,
            terms: MetadataTerms {
                announced_lease: if settings.announces_lease { settings.lease } else { Duration::ZERO },
                rules: settings.versions.current.clone(),
                mapping: settings.versions.mapping.clone(),
                lags_after: settings.lags_after,
                late_after: settings.lags_after
                    + settings.windows().map_or(Duration::ZERO, |it| it.longest_hold()),
                most_behind: settings.most_behind,
                obeyed: 0,
            },
            most_behind: settings.most_behind,
            random,
            lease_until: now,
            voided_at: now,
            in_flight: false,
            failures: 0,
            not_before: now,
            routine_at: now,
        }
    }

    /// The lease's end, where enough of it is left for a call to be answered in.
    pub fn usable_lease(&self, now: Instant) -> Option<Instant> {
        (self.lease_until >= now + self.lease / 3).then_some(self.lease_until)
    }

    pub fn void_lease(&mut self, now: Instant) {
        self.lease_until = now;
        self.voided_at = now;
    }

    /// Returns false where commits name no workflow already.
    pub fn shorten_metadata(&mut self) -> bool {
        let was_longer = self.terms.most_behind > 0;
        self.most_behind = self.terms.most_behind / 2;
        was_longer
    }

    pub fn obeyed(&self) -> i64 {
        self.terms.obeyed
    }

    /// Each partition's next commit tells the commands that wait for it.
    pub fn set_obeyed(&mut self, read_to: i64) {
        self.terms.obeyed = read_to;
    }

    pub fn is_committing(&self) -> bool {
        self.in_flight
    }

    pub fn has_failed(&self) -> bool {
        self.failures > 0
    }

    pub fn poll(&mut self, partitions: &mut Partitions, cap: Option<&Cap>, time: Now) -> Option<Commit> {
        let now = time.instant;
        if self.in_flight || now < self.not_before {
            return None;
        }
        let is_lease_short = self.lease_until < now + self.lease * 3 / 4;
        let is_routine = now >= self.routine_at;
        if is_routine {
            self.routine_at = now + INTERVAL;
        }
        let is_due = |state: &PartitionState| {
            needs_grant(state)
                || state.slots.is_urgent()
                || (is_lease_short && !state.watermark.is_settled())
                || (is_routine && self.terms.has_news(state, now))
        };
        let due: Vec<_> = partitions.iter().filter(|(_, state)| is_due(state)).map(|(id, _)| id).collect();
        if due.is_empty() {
            self.in_flight = cap.is_some_and(|cap| cap.is_read_due(now));
            let reading =
                || Commit { metadata: Vec::new(), is_last: false, reads_claims: true, started_at: now };
            return self.in_flight.then(reading);
        }
        let commit = self.begin(&due, partitions, time)?;
        Some(Commit { reads_claims: cap.is_some_and(Cap::is_in_use), ..commit })
    }

    pub fn begin(&mut self, ids: &[PartitionId], partitions: &mut Partitions, now: Now) -> Option<Commit> {
        assert!(!self.in_flight, "two commits at once");
        self.terms.most_behind =
            self.most_behind.min((MOST_BEHIND_IN_ALL / partitions.len().max(1)).max(LEAST_BEHIND));
        let draft = |id: &PartitionId| Some((*id, self.terms.draft(partitions.get_mut(*id)?, now)));
        let metadata: Vec<_> = ids.iter().filter_map(draft).collect();
        self.in_flight = !metadata.is_empty();
        self.in_flight.then_some(Commit {
            metadata,
            is_last: false,
            reads_claims: false,
            started_at: now.instant,
        })
    }

    pub fn handle_success(&mut self, commit: Commit, partitions: &mut Partitions) {
        self.in_flight = false;
        self.failures = 0;
        if commit.started_at >= self.voided_at && !commit.metadata.is_empty() {
            self.lease_until = commit.started_at + self.lease;
        }
        for (id, metadata) in &commit.metadata {
            handle_committed(&mut partitions[*id], metadata);
        }
    }

    pub fn handle_failure(&mut self, now: Instant) {
        self.in_flight = false;
        self.failures = self.failures.saturating_add(1);
        self.not_before = now + backoff(self.failures, Duration::from_secs(1), &mut self.random);
    }
}
