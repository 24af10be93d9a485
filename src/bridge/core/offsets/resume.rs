//! What a group's offset and its metadata mean for a partition's new owner.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::bookmark::Bookmark;
use super::stretches::{Obstacle, Stretches, Versions};
use crate::kafka::Bounds;
use crate::wire::{Behind, CommitMetadata, ReadBy, SlotClaim};

/// Which log a partition is. An ID is empty where the brokers give none.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LogId {
    pub cluster_id: String,
    pub topic_id: String,
}

/// An empty ID is unknown, and so differs from none.
pub fn ids_differ(one: &str, other: &str) -> bool {
    !one.is_empty() && !other.is_empty() && one != other
}

/// What the group's offset turned out to be.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Basis {
    #[default]
    NoOffset,
    /// An offset of this log, whoever set it.
    Offset,
    /// An offset of this log with another's metadata, as MirrorMaker 2 leaves it.
    Translated,
    /// An offset of a deleted topic of this name.
    Recreated,
    PastEnd,
}

/// Where to start reading a partition, and what its last owner left behind.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ResumePoint {
    pub basis: Basis,
    /// The lowest offset that is not settled.
    pub start: i64,
    /// Where the group's consumer starts. Below it, only the records of `behind` are not settled.
    pub fetch_from: Bookmark,
    pub behind: Vec<Behind>,
    pub epoch: Arc<str>,
    pub log: LogId,
    /// Records below this offset may be in Temporal already, and were sent no earlier than `suspect_since`.
    pub suspect_until: i64,
    pub suspect_since: i64,
    /// How long the last owner may go on sending.
    pub last_lease: Duration,
    /// Offsets that retention deleted before they were committed.
    pub lost: Range<i64>,
    /// At most this many records of a deleted topic of this name were read and not delivered.
    pub lost_with_topic: i64,
    /// Earlier owners have read every record below this offset.
    pub read: i64,
    pub read_by: Option<ReadBy>,
    pub earlier: Stretches,
    /// Below `fetch_from`, the last owner refused just the records that this one would.
    pub reads_alike: bool,
    /// Offsets whose dead letters earlier owners have written.
    pub dead_letters: Vec<i64>,
    /// The last owner's part of `max_running`.
    pub slots: Option<SlotClaim>,
    /// Where the epoch began, unless that is `start`. Negative where a release began it that did not say.
    pub first: Option<i64>,
}

impl ResumePoint {
    /// `committed` is the group's offset and its metadata.
    pub fn new(
        committed: Option<(i64, &str)>,
        log: LogId,
        bounds: Bounds,
        new_epoch: &str,
        versions: &Versions,
    ) -> Result<Self, Obstacle> {
        let fetch_from = Bookmark { offset: bounds.low, clock: 0 };
        let mut resume =
            Self { start: bounds.low, fetch_from, epoch: new_epoch.into(), log, ..Self::default() };
        let Some((offset, metadata)) = committed else { return Ok(resume) };
        let metadata = CommitMetadata::parse(metadata);
        resume.basis = basis(offset, metadata.as_ref(), &resume.log, bounds);
        if resume.is_inherited() {
            resume.start = offset.max(bounds.low);
            resume.fetch_from.offset = resume.start;
            resume.lost = offset..bounds.low;
        }
        if let Some(metadata) = metadata.as_ref().filter(|_| resume.basis == Basis::Recreated) {
            resume.lost_with_topic = metadata.read.map_or(0, |read| read.saturating_sub(metadata.offset));
        }
        // With no metadata, or that of another offset, an operator has moved the group: a wish to deliver again.
        if let Some(metadata) =
            metadata.filter(|metadata| resume.basis == Basis::Offset && metadata.offset == offset)
        {
            resume.earlier = Stretches::inherit(&metadata, resume.start, versions)?;
            (resume.read, resume.read_by) = (metadata.read.unwrap_or(0), metadata.read_by);
            resume.reads_alike = versions.reads_alike(&metadata);
            let can_follow = versions.can_follow(&metadata);
            resume.epoch = metadata.epoch.into();
            resume.slots = metadata.slots;
            resume.first = Some(metadata.first.unwrap_or(-1));
            resume.suspect_until = metadata.until;
            resume.suspect_since = metadata.since;
            resume.last_lease = Duration::from_millis(metadata.lease_ms.unwrap_or(0).into());
            resume.fetch_from.clock = metadata.clock.unwrap_or(0);
            if let Some(ahead) = metadata.ahead.filter(|ahead| can_follow && ahead.offset > resume.start) {
                resume.skip_to(Bookmark { offset: ahead.offset, clock: ahead.clock }, ahead.behind);
            }
        }
        Ok(resume)
    }

    /// All before that place is settled, but for the workflows that are `behind`.
    pub fn skip_to(&mut self, place: Bookmark, behind: Vec<Behind>) {
        (self.fetch_from, self.behind) = (place, behind);
        for Behind(_, offset, ..) in &mut self.behind {
            *offset = self.start.max(*offset);
        }
    }

    /// For a log that has given its offsets to other records, so that what the metadata and histories say is void.
    pub fn begin_epoch(&mut self, epoch: &str) {
        self.epoch = epoch.into();
        self.suspect_until = 0;
        self.fetch_from = Bookmark { offset: self.start, clock: 0 };
        self.behind.clear();
        (self.read, self.read_by) = (0, None);
        (self.slots, self.first) = (None, None);
        self.earlier = Stretches::default();
    }

    /// Whether another owner may have signalled a moment ago.
    pub fn is_inherited(&self) -> bool {
        matches!(self.basis, Basis::Offset | Basis::Translated)
    }
}

fn basis(offset: i64, metadata: Option<&CommitMetadata>, log: &LogId, bounds: Bounds) -> Basis {
    let foreign = metadata.filter(|metadata| ids_differ(&metadata.topic_id, &log.topic_id));
    // Only weir's own commit has the metadata's offset on the metadata's cluster. In doubt, reading again loses nothing.
    let is_own_commit = |metadata: &CommitMetadata| {
        metadata.offset == offset && !ids_differ(&metadata.cluster_id, &log.cluster_id)
    };
    match foreign {
        Some(metadata) if is_own_commit(metadata) => Basis::Recreated,
        _ if offset > bounds.high => Basis::PastEnd,
        Some(_) => Basis::Translated,
        None => Basis::Offset,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BOUNDS: Bounds = Bounds { low: 10, high: 100 };
    /// Version 1, as it stands in users' clusters.
    const METADATA: &str = r#"{"weir":1,"epoch":"old","topic_id":"t1","offset":40,"until":20040,"since":7}"#;

    fn log(topic_id: &str) -> LogId {
        LogId { cluster_id: "c1".into(), topic_id: topic_id.into() }
    }

    fn versions(mapping: &str) -> Versions {
        Versions { current: "ids.rest".into(), mapping: mapping.into(), earlier: ["kept.rest".into()].into() }
    }

    fn resume(committed: Option<(i64, &str)>, topic_id: &str, bounds: Bounds) -> (i64, String, i64) {
        let resume = ResumePoint::new(committed, log(topic_id), bounds, "new", &versions("m")).unwrap();
        (resume.start, resume.epoch.to_string(), resume.suspect_until)
    }

    #[test]
    fn only_metadata_of_this_topic_and_offset_makes_records_suspect() {
        assert_eq!(resume(Some((40, METADATA)), "t1", BOUNDS), (40, "old".into(), 20040));
        assert_eq!(resume(None, "t1", BOUNDS), (10, "new".into(), 0));
        assert_eq!(resume(Some((20, "")), "t1", BOUNDS), (20, "new".into(), 0), "a reset");
        assert_eq!(
            resume(Some((20, METADATA)), "t1", BOUNDS),
            (20, "new".into(), 0),
            "a reset that kept the metadata"
        );
        assert_eq!(resume(Some((40, METADATA)), "t2", BOUNDS), (10, "new".into(), 0), "a recreated topic");
        assert_eq!(
            resume(Some((40, METADATA)), "", Bounds { low: 0, high: 5 }),
            (0, "new".into(), 0),
            "a shorter log"
        );
    }

    #[test]
    fn a_copied_commit_is_known_by_its_offset_or_its_cluster() {
        let of_cluster = |id: &str| METADATA.replace('}', &format!(r#","cluster_id":"{id}"}}"#));
        assert_eq!(resume(Some((30, METADATA)), "t2", BOUNDS), (30, "new".into(), 0));
        assert_eq!(resume(Some((40, &of_cluster("c2"))), "t2", BOUNDS), (40, "new".into(), 0));
        assert_eq!(
            resume(Some((40, &of_cluster("c1"))), "t2", BOUNDS),
            (10, "new".into(), 0),
            "a recreated topic"
        );
    }

    #[test]
    fn metadata_with_no_rules_is_followed_only_under_the_mapping_that_wrote_it() {
        let ahead =
            r#","ahead":{"mapping":"m","offset":90,"clock":8,"behind":[["AAAAAAAAAAAAAAAA",40,5,true]]}}"#;
        let metadata = METADATA.replace('}', ahead);
        let resume =
            |mapping| ResumePoint::new(Some((40, &metadata)), log("t1"), BOUNDS, "new", &versions(mapping));
        assert_eq!(resume("m").map(|it| (it.fetch_from.offset, it.behind.len())), Ok((90, 1)));
        assert_eq!(resume("other"), Err(Obstacle::NeverStored));
    }

    #[test]
    fn only_rules_that_name_other_workflows_must_be_at_hand_and_only_if_they_may_have_sent() {
        let stretches = |rules: &str, until: &str| {
            let metadata =
                METADATA.replace('}', &format!(r#","rules":"{rules}","read":60}}"#)).replace("20040", until);
            let resume = ResumePoint::new(Some((40, &metadata)), log("t1"), BOUNDS, "new", &versions("m"));
            resume.map(|resume| resume.earlier.from(40).to_vec())
        };
        assert_eq!(stretches("kept.rest", "50"), Ok(vec![crate::wire::Stretch("kept.rest".into(), 60, 60)]));
        assert_eq!(stretches("gone.rest", "50"), Err(Obstacle::Missing("gone.rest".into())));
        for (rules, until) in [("ids.rest", "50"), ("ids.other", "50"), ("gone.rest", "40")] {
            assert_eq!(stretches(rules, until), Ok(Vec::new()), "{rules}");
        }
    }

    #[test]
    fn retention_past_the_commit_is_a_loss() {
        let resume = ResumePoint::new(
            Some((40, METADATA)),
            log("t1"),
            Bounds { low: 60, high: 100 },
            "new",
            &versions("m"),
        )
        .unwrap();
        assert_eq!((resume.start, resume.lost), (60, 40..60));
    }
}
