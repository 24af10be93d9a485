//! Which of a partition's records keep an earlier version of the route's rules.
//!
//! A record keeps the rules under which it may first have been read. Under others it could map to a workflow whose
//! history does not have it, and so be sent again, or leave a window that nothing closes.

use std::collections::BTreeSet;

use crate::wire::{CommitMetadata, Stretch};

/// Each takes about 45 bytes of a commit.
const MOST_STRETCHES: usize = 32;

/// The versions of a route's rules that a replica has.
#[derive(Clone, Default)]
pub struct Versions {
    /// Two hashes with a dot between them. The first is of the rules that name a record's workflow.
    pub current: String,
    /// The hash by which the commits of releases with no control topic know the current rules.
    pub mapping: String,
    pub earlier: BTreeSet<String>,
}

/// Why a partition cannot be read without the risk of repeating records.
#[derive(Clone, Debug, PartialEq)]
pub enum Obstacle {
    /// The control topic has not given this version.
    Missing(String),
    /// A release that stores no rules wrote the metadata, under other rules than these.
    NeverStored,
    TooManyChanges,
}

impl Versions {
    fn has(&self, version: &str) -> bool {
        version == self.current || self.earlier.contains(version)
    }

    fn names_the_same_workflows(&self, version: &str) -> bool {
        version.split('.').next() == self.current.split('.').next()
    }

    /// Whether this replica maps each record as the metadata's writer did.
    pub fn can_follow(&self, metadata: &CommitMetadata) -> bool {
        let has_all =
            metadata.rules.is_some() && metadata.stretches().iter().all(|Stretch(it, ..)| self.has(it));
        has_all || self.reads_alike(metadata)
    }

    /// Whether it also refuses the same records.
    pub fn reads_alike(&self, metadata: &CommitMetadata) -> bool {
        metadata.ahead.as_ref().is_some_and(|ahead| ahead.mapping == self.mapping)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Stretches {
    list: Vec<Stretch>,
    /// Where they were cut short. A commit that has them longer lets nothing be sent from here on.
    cut_at: Option<i64>,
}

impl Stretches {
    /// What is left of the metadata's stretches from `start` on, for its next owner.
    pub fn inherit(metadata: &CommitMetadata, start: i64, versions: &Versions) -> Result<Self, Obstacle> {
        let may_have_sent = metadata.until > start;
        if metadata.rules.is_none()
            && metadata.ahead.is_some()
            && may_have_sent
            && !versions.reads_alike(metadata)
        {
            return Err(Obstacle::NeverStored);
        }
        let mut list = metadata.stretches();
        list.retain(|Stretch(.., until)| *until > start);
        for Stretch(version, ..) in list.iter_mut().filter(|Stretch(version, ..)| !versions.has(version)) {
            if may_have_sent && !versions.names_the_same_workflows(version) {
                return Err(Obstacle::Missing(version.clone()));
            }
            version.clone_from(&versions.current);
        }
        while list.pop_if(|Stretch(version, ..)| *version == versions.current).is_some() {}
        if list.len() > MOST_STRETCHES {
            return Err(Obstacle::TooManyChanges);
        }
        Ok(Self { list, cut_at: None })
    }

    /// Those that have not ended before this offset, oldest first. The first is the offset's own.
    #[inline]
    pub fn from(&self, offset: i64) -> &[Stretch] {
        &self.list[self.list.partition_point(|Stretch(.., until)| *until <= offset)..]
    }

    /// Nobody has read anything from `end` on.
    pub fn cut(&mut self, end: i64) {
        for Stretch(.., until) in self.list.iter_mut().filter(|Stretch(.., until)| *until > end) {
            *until = end;
            self.cut_at = Some(end);
        }
    }

    /// The offset below which stored metadata agrees with these.
    pub fn agree_until(&self, metadata: &CommitMetadata) -> i64 {
        let is_stale = |end: &i64| metadata.earlier.iter().any(|Stretch(.., until)| until > end);
        self.cut_at.filter(is_stale).unwrap_or(i64::MAX)
    }
}

/// The version that decides a record, or none for the current one. `stretches` are [from](Stretches::from) its offset.
///
/// A record that gives no item has left no trace in Temporal, so later rules may have it: one that is refused, and
/// one that is skipped and may never have been read. A mended route would else wait for ever at `dead_letter_limit`.
pub fn deciding<E>(
    stretches: &[Stretch],
    offset: i64,
    mut fate_under: impl FnMut(&str) -> Result<Fate, E>,
) -> Result<Option<&str>, E> {
    for Stretch(version, read, _) in stretches {
        match fate_under(version)? {
            Fate::Item => return Ok(Some(version)),
            Fate::Skipped if offset < *read => return Ok(Some(version)),
            Fate::Skipped | Fate::Refused => {}
        }
    }
    Ok(None)
}

pub enum Fate {
    Item,
    Skipped,
    Refused,
}
