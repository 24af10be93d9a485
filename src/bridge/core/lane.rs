//! One workflow's queue, and the state of its one call.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use super::Slot;
use super::guard::Credit;
use super::parcel::Parcel;

/// The workflow that a lane feeds, and the first record's values, which fill its start arguments.
pub struct Destination {
    pub workflow_id: Arc<str>,
    pub group: String,
    pub topic: String,
    pub shard: u32,
    pub timestamp: i64,
}

/// Where a lane is. It is in exactly one of the core's sets, or calling.
#[derive(Clone, Copy, PartialEq)]
pub enum Place {
    /// Waits for its linger, rate or backoff. An empty lane is dropped at this time.
    Timer(Instant),
    /// Waits for a free call, in this order.
    Ready(Instant),
    /// Waits for a commit, or for a dead letter to be written.
    Blocked,
    Calling,
}

/// Why a lane cannot send.
#[derive(Clone)]
pub struct Hold {
    pub reason: &'static str,
    pub detail: String,
}

pub struct Lane {
    pub destination: Arc<Destination>,
    pub parcels: VecDeque<Parcel>,
    /// The parcel that the open call is about.
    pub away: Option<Parcel>,
    pub place: Place,
    pub not_before: Instant,
    pub failures: u32,
    pub hold: Option<Hold>,
    /// The first parcel was sent and no answer came: it may be in the history.
    pub unsure: bool,
    /// For each partition that was looked up, the last offset that the history holds, or -1.
    pub found: Vec<(Slot, i64)>,
    pub credit: Credit,
    /// Records since the last survey.
    pub arrivals: u64,
}

impl Lane {
    pub fn new(destination: Destination, credit: Credit, now: Instant) -> Self {
        Self {
            destination: destination.into(),
            parcels: VecDeque::with_capacity(1),
            away: None,
            place: Place::Calling,
            not_before: now,
            failures: 0,
            hold: None,
            unsure: false,
            found: Vec::new(),
            credit,
            arrivals: 0,
        }
    }

    /// The memory that it holds without its parcels, its entries in the core's maps included.
    pub fn footprint(&self) -> usize {
        let Destination { workflow_id, group, topic, .. } = &*self.destination;
        2 * size_of::<Self>() + size_of::<Destination>() + workflow_id.len() + group.len() + topic.len()
    }

    pub fn found(&self, slot: Slot) -> Option<i64> {
        self.found.iter().find(|(known, _)| *known == slot).map(|(_, last)| *last)
    }

    pub fn all_parcels(&self) -> impl Iterator<Item = &Parcel> {
        self.away.iter().chain(&self.parcels)
    }

    pub fn waiting(&self) -> usize {
        self.all_parcels().map(Parcel::len).sum()
    }
}
