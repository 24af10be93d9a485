//! What is committed with a partition's watermark, and when that has changed enough to commit again.

use std::time::{Duration, Instant};

use super::bookmark::Bookmark;
use super::partitions::{PartitionState, Phase};
use super::resume::ResumePoint;
use crate::now::Now;
use crate::wire::{Ahead, Behind, CommitMetadata, METADATA_VERSION, QueueCounts};

/// How far past the last record read a commit reserves, so that sending seldom waits for one.
const HEADROOM: i64 = 20_000;
/// A partition this quiet gives its reservation back, and a crash then leaves nothing to look up.
const IDLE: Duration = Duration::from_secs(5);

/// What Kafka holds of a partition.
pub struct Committed {
    pub offset: i64,
    /// False until this owner's first commit.
    is_own: bool,
    /// Below this offset, the metadata has all settled but for the workflows that it names.
    ahead: i64,
    /// It gives earlier rules to offsets that nobody has read.
    pub has_stale_stretches: bool,
    queue: QueueCounts,
    obeyed: i64,
}

impl Committed {
    pub fn new(resume: &ResumePoint) -> Self {
        Self {
            offset: resume.start,
            is_own: false,
            ahead: resume.fetch_from.offset,
            has_stale_stretches: false,
            queue: QueueCounts::default(),
            obeyed: 0,
        }
    }
}

/// What the route puts into every partition's metadata.
pub struct MetadataTerms {
    pub announced_lease: Duration,
    pub rules: String,
    pub mapping: String,
    pub lags_after: Duration,
    pub late_after: Duration,
    pub most_behind: usize,
    pub obeyed: i64,
}

fn is_active(PartitionState { phase, watermark, .. }: &PartitionState, now: Instant) -> bool {
    let was_lately_open = watermark.last_open_at.is_some_and(|at| now - at < IDLE);
    *phase != Phase::Abandoned && (!watermark.is_settled() || was_lately_open)
}

pub fn needs_grant(PartitionState { phase, watermark, grant, .. }: &PartitionState) -> bool {
    *phase != Phase::Abandoned && !watermark.is_settled() && grant.until < watermark.next() + HEADROOM / 2
}

impl MetadataTerms {
    pub fn has_news(&self, state: &PartitionState, now: Instant) -> bool {
        let PartitionState { resume, watermark, grant, committed, .. } = state;
        let holds_spare_grant =
            !is_active(state, now) && grant.until > state.next().max(resume.suspect_until);
        !committed.is_own
            || committed.offset != watermark.offset()
            || holds_spare_grant
            || committed.has_stale_stretches
            || committed.queue != state.queue
            || committed.obeyed != self.obeyed
            || state.slots.has_news()
            || self.split_off_lagging(state, now).0.offset != committed.ahead
    }

    fn split_off_lagging(&self, state: &PartitionState, now: Instant) -> (Bookmark, Vec<Behind>) {
        let lags = |offset, read_at| {
            offset < state.committed.ahead
                || state.phase == Phase::Abandoned
                || now - read_at >= self.lags_after
        };
        let is_late = |read_at| now - read_at >= self.late_after;
        let next = Bookmark { offset: state.next(), clock: state.clock.millis() };
        state.watermark.split_off_lagging(lags, is_late, next, self.most_behind)
    }

    /// The metadata to commit now. A grant that it gives back is gone at once, whether or not the commit succeeds.
    pub fn draft(&self, state: &mut PartitionState, now: Now) -> CommitMetadata {
        let (rest, behind) = self.split_off_lagging(state, now.instant);
        let is_active = is_active(state, now.instant);
        let PartitionState { resume, watermark, grant, read_times, .. } = state;
        let read = watermark.next().max(resume.read);
        let lowest = behind.first().map_or(rest, |&Behind(_, offset, clock, _)| Bookmark { offset, clock });
        let mut since = now.wall_millis_at(watermark.first_read_at().unwrap_or(now.instant));
        if lowest.offset < resume.suspect_until.max(resume.read) {
            since = since.min(resume.suspect_since);
        }
        let (own_until, own_lease) = if is_active {
            (watermark.next() + HEADROOM, self.announced_lease)
        } else {
            (grant.sent_until.max(lowest.offset), Duration::ZERO)
        };
        let until = own_until.max(resume.suspect_until);
        grant.give_back_from(until);
        let lease = own_lease.max(grant.free_at.saturating_duration_since(now.instant));
        let earlier = resume.earlier.from(lowest.offset).to_vec();
        // A release that knows nothing of earlier rules must not take the workflows that are named for its own.
        let mapping = if earlier.is_empty() { self.mapping.clone() } else { "several".into() };
        let ahead = Ahead { mapping, offset: rest.offset, clock: rest.clock, behind };
        CommitMetadata {
            weir: METADATA_VERSION,
            epoch: resume.epoch.to_string(),
            topic_id: resume.log.topic_id.clone(),
            cluster_id: resume.log.cluster_id.clone(),
            offset: lowest.offset,
            until,
            since,
            lease_ms: (!lease.is_zero()).then(|| lease.as_millis().try_into().unwrap_or(u32::MAX)),
            clock: (lowest.clock > 0).then_some(lowest.clock),
            ahead: Some(ahead).filter(|ahead| !ahead.behind.is_empty()),
            rules: Some(self.rules.clone()),
            read: Some(read).filter(|read| *read > lowest.offset),
            read_by: read_times.draft(lowest.offset, read),
            earlier,
            slots: state.slots.draft(state.phase == Phase::Abandoned),
            queue: state.queue,
            obeyed: Some(self.obeyed).filter(|offset| *offset > 0),
            first: Some(resume.first.unwrap_or(resume.start)).filter(|first| *first >= 0),
        }
    }
}

pub fn handle_committed(state: &mut PartitionState, metadata: &CommitMetadata) {
    let ahead = metadata.ahead.as_ref().map_or(metadata.offset, |ahead| ahead.offset);
    let agree_until = state.resume.earlier.agree_until(metadata);
    state.committed = Committed {
        offset: metadata.offset,
        is_own: true,
        ahead,
        has_stale_stretches: agree_until < i64::MAX,
        queue: metadata.queue,
        obeyed: metadata.obeyed.unwrap_or(0),
    };
    state.slots.handle_committed(metadata.slots);
    state.grant.until = metadata.until.min(agree_until);
    state.refused.forget_below(metadata.offset);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bridge::core::offsets::resume::LogId;
    use crate::bridge::core::offsets::stretches::Versions;
    use crate::kafka::Bounds;

    #[test]
    fn an_idle_partition_commits_the_end_of_its_earlier_rules() {
        let metadata =
            r#"{"weir":1,"epoch":"e","topic_id":"","offset":40,"until":20040,"since":7,"rules":"old.a"}"#;
        let versions =
            Versions { current: "new.a".into(), earlier: ["old.a".into()].into(), ..Versions::default() };
        let resume = ResumePoint::new(
            Some((40, metadata)),
            LogId::default(),
            Bounds { low: 0, high: 40 },
            "f",
            &versions,
        );
        let now = Now::read();
        let mut state = PartitionState::new(resume.unwrap(), Duration::ZERO, now.instant);
        let terms = MetadataTerms {
            announced_lease: Duration::ZERO,
            rules: versions.current,
            mapping: String::new(),
            lags_after: Duration::ZERO,
            late_after: Duration::ZERO,
            most_behind: 0,
            obeyed: 0,
        };
        let commit = |state: &mut PartitionState| {
            assert!(terms.has_news(state, now.instant));
            let metadata = terms.draft(state, now);
            handle_committed(state, &metadata);
            assert!(!terms.has_news(state, now.instant));
            metadata.earlier.len()
        };
        assert_eq!(commit(&mut state), 1);
        state.refine_resume("", Some(40));
        assert_eq!(commit(&mut state), 0);
    }
}
