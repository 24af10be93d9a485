//! Walks over all parked groups: which are due, and which of those are fetched next.
//!
//! A walk over a million takes some tens of milliseconds. An index by deadline would double their memory.

use std::collections::{BTreeSet, BinaryHeap};
use std::time::Instant;

use super::parked::{Key, Parked, ParkedGroup};
use crate::bridge::core::clock::Windows;
use crate::bridge::core::ids::PartitionId;
use crate::bridge::core::offsets::{Bookmark, PartitionState, Partitions};
use crate::bridge::core::settings::Settings;

/// On the arrival clock, the longest that a group waits for reading to bring more of its records.
const LONGEST_LOOK_AHEAD_MILLIS: i64 = 5000;
/// Windows that end within this part of `inactivity` are fetched with those that are due, which saves passes.
const AHEAD_PART: i64 = 16;
const MOST_CHOSEN: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Urgency {
    Due,
    Soon,
    Later,
}

/// What decides whether a partition's groups are due. Real times are in [`Ticks::millis`](super::parked::Ticks::millis).
struct Moment {
    now: i64,
    clock: i64,
    read_to_end_at: Option<i64>,
    has_unread: bool,
    /// An earlier owner has read the records below this offset.
    inherited_until: i64,
}

impl Moment {
    fn of_each(
        parked: &Parked,
        partitions: &Partitions,
        now: Instant,
    ) -> foldhash::HashMap<PartitionId, Self> {
        let of = |state: &PartitionState| Self {
            now: parked.ticks.millis(now),
            clock: state.clock.millis(),
            read_to_end_at: state.read_to_end_at().map(|at| parked.ticks.millis(at)),
            has_unread: state.has_unread(),
            inherited_until: if state.committed.offset < state.resume.read { state.resume.read } else { 0 },
        };
        partitions
            .iter()
            .filter(|(id, _)| parked.len_in(*id) > 0)
            .map(|(id, state)| (id, of(state)))
            .collect()
    }

    fn urgency(&self, group: &ParkedGroup, windows: Option<Windows>) -> Urgency {
        if group.is_due {
            return Urgency::Due;
        }
        let Some(windows) = windows else {
            let has_waited = self.now >= group.first_read_millis() + LONGEST_LOOK_AHEAD_MILLIS;
            return if has_waited || !self.has_unread { Urgency::Due } else { Urgency::Later };
        };
        let by_clock = group.end_clock(windows).saturating_sub(self.clock).saturating_add(1);
        let by_idle = self.read_to_end_at.map_or(i64::MAX, |at| group.idle_end(windows) - at);
        let by_hold = group.send_at(windows).map_or(i64::MAX, |at| at - self.now);
        match by_clock.min(by_idle).min(by_hold) {
            ..=0 => Urgency::Due,
            left if left <= windows.inactivity().as_millis() as i64 / AHEAD_PART => Urgency::Soon,
            _ => Urgency::Later,
        }
    }
}

/// One partition's parked groups.
#[derive(Clone, Copy)]
pub struct PartitionSurvey {
    pub groups: usize,
    pub lowest: Bookmark,
    pub lowest_read_at: Instant,
    /// Of those that wait for the route, and not for their window.
    pub lowest_due: Option<Bookmark>,
    /// Since when the first of those has waited, on the log's clock.
    pub due_since: i64,
    /// The items' bytes of its groups on the arrival clock.
    pub waiting_bytes: usize,
    /// Of its windows that are due, but for those that an earlier owner may have sent.
    pub closed_footprint: usize,
}

#[derive(Default)]
pub struct Survey {
    pub partitions: foldhash::HashMap<PartitionId, PartitionSurvey>,
    /// What all would take in lanes.
    pub footprint: usize,
    pub due: usize,
    pub closed_windows: usize,
    /// The groups on the arrival clock.
    pub waiting: usize,
}

impl Survey {
    pub fn take(parked: &Parked, partitions: &Partitions, settings: &Settings, now: Instant) -> Self {
        let (mut survey, moments) = (Self::default(), Moment::of_each(parked, partitions, now));
        for ((_, id), group) in parked.iter() {
            let (moment, footprint, windows) =
                (&moments[&id], group.footprint(settings), group.windows(settings));
            let is_due = moment.urgency(group, windows) == Urgency::Due;
            survey.footprint += footprint;
            survey.due += usize::from(is_due);
            let lowest = Bookmark { offset: i64::MAX, clock: 0 };
            let none = PartitionSurvey {
                groups: 0,
                lowest,
                lowest_read_at: now,
                lowest_due: None,
                due_since: i64::MAX,
                waiting_bytes: 0,
                closed_footprint: 0,
            };
            let own = survey.partitions.entry(id).or_insert(none);
            own.groups += 1;
            if windows.is_none() {
                survey.waiting += 1;
                own.waiting_bytes += group.bytes as usize;
            } else if is_due {
                survey.closed_windows += 1;
                own.closed_footprint +=
                    if group.from.offset < moment.inherited_until { 0 } else { footprint };
            }
            if group.from.offset < own.lowest.offset {
                (own.lowest, own.lowest_read_at) = (group.from, parked.ticks.instant(group.first_read));
            }
            if is_due || windows.is_none() {
                own.lowest_due =
                    own.lowest_due.filter(|it| it.offset < group.from.offset).or(Some(group.from));
                own.due_since = own.due_since.min(windows.map_or(group.from.clock, |it| group.end_clock(it)));
            }
        }
        survey
    }
}

/// The lowest of many.
struct Lowest<T>(BinaryHeap<T>);

impl<T: Ord> Lowest<T> {
    fn offer(&mut self, candidate: T) {
        if self.0.len() < MOST_CHOSEN {
            self.0.push(candidate);
        } else if let Some(mut highest) = self.0.peek_mut().filter(|highest| candidate < **highest) {
            *highest = candidate;
        }
    }
}

/// The groups to fetch next, whose lanes fit into `room`. `turn_of` orders the partitions, and is none for those that
/// must wait. Each gives its lowest offsets, so that one pass has them and the commit moves on.
pub fn choose(
    parked: &Parked,
    (partitions, settings): (&Partitions, &Settings),
    turn_of: impl Fn(PartitionId) -> Option<u32>,
    room: usize,
    now: Instant,
) -> BTreeSet<Key> {
    let (mut in_order, mut inherited) = (Lowest(BinaryHeap::new()), Lowest(BinaryHeap::new()));
    let moments = Moment::of_each(parked, partitions, now);
    for (key, group) in parked.iter() {
        let moment = &moments[&key.1];
        let urgency = moment.urgency(group, group.windows(settings));
        let Some(turn) = Some(key.1).filter(|_| urgency != Urgency::Later).and_then(&turn_of) else {
            continue;
        };
        let footprint = group.footprint(settings);
        in_order.offer((urgency, turn, group.from.offset, key, footprint));
        if let (Some(windows), Urgency::Due, true) =
            (group.windows(settings), urgency, moment.inherited_until > 0)
        {
            inherited.offer((-group.end_clock(windows), key, footprint));
        }
    }
    let (mut chosen, mut used) = (BTreeSet::new(), 0);
    let mut take = |key: Key, footprint: usize, room: usize| {
        let fits = used + footprint <= room || chosen.is_empty();
        if fits && chosen.insert(key) {
            used += footprint;
        }
        fits && chosen.len() < MOST_CHOSEN
    };
    // After a takeover, the windows that ended long ago have mostly been sent. Their lookups must not hold up the rest.
    for (_, key, footprint) in inherited.0.into_sorted_vec().into_iter().take(MOST_CHOSEN / 4) {
        if !take(key, footprint, room / 4) {
            break;
        }
    }
    let (in_order, mut filled) = (in_order.0.into_sorted_vec(), 0);
    for of_partition in in_order.chunk_by(|one, next| (one.0, one.1) == (next.0, next.1)) {
        let room =
            if of_partition[0].0 == Urgency::Due { room } else { room.min(settings.buffer_bytes / 16) };
        let footprint: usize = of_partition.iter().map(|(.., footprint)| footprint).sum();
        // A pass for a few of a partition's groups reads as much as one for many.
        let is_worth_a_pass = filled + footprint <= room || filled < room / 2;
        if !is_worth_a_pass || !of_partition.iter().all(|(.., key, footprint)| take(*key, *footprint, room)) {
            break;
        }
        filled += footprint;
    }
    chosen
}
