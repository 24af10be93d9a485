//! Walks over all parked groups: which are due, and which of those are fetched next.
//!
//! A walk over a million takes some tens of milliseconds. An index by deadline would double their memory.

use std::collections::{BTreeSet, BinaryHeap};
use std::time::{Duration, Instant};

use super::parked::{Key, Parked, ParkedGroup};
use crate::bridge::core::ids::PartitionId;
use crate::bridge::core::offsets::{Bookmark, PartitionState, Partitions};
use crate::bridge::core::settings::Settings;

/// On the arrival clock, the longest that a group waits for reading to bring more of its records.
const LONGEST_LOOK_AHEAD: Duration = Duration::from_secs(5);
/// Windows that end within this part of `inactivity` are fetched with those that are due, which saves passes.
const AHEAD_PART: u32 = 16;
const MOST_CHOSEN: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Urgency {
    Due,
    Soon,
    Later,
}

fn urgency(
    group: &ParkedGroup,
    state: &PartitionState,
    parked: &Parked,
    settings: &Settings,
    now: Instant,
) -> Urgency {
    if group.is_due || group.from.offset < state.low {
        return Urgency::Due;
    }
    let Some(windows) = group.windows(settings) else {
        let has_waited = now >= parked.ticks.instant(group.first_read) + LONGEST_LOOK_AHEAD;
        return if has_waited || !state.has_unread() { Urgency::Due } else { Urgency::Later };
    };
    let (end_clock, idle_end) = (group.end_clock(windows), group.idle_end(windows, parked.ticks));
    let is_due_within = |lead: Duration| {
        state.clock.millis().saturating_add(lead.as_millis() as i64) > end_clock
            || state.read_to_end_at().is_some_and(|at| at + lead >= idle_end)
            || group.send_at(windows, parked.ticks).is_some_and(|at| now + lead >= at)
    };
    match is_due_within(windows.inactivity() / AHEAD_PART) {
        true if is_due_within(Duration::ZERO) => Urgency::Due,
        true => Urgency::Soon,
        false => Urgency::Later,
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
}

#[derive(Default)]
pub struct Survey {
    pub partitions: foldhash::HashMap<PartitionId, PartitionSurvey>,
    /// What all would take in lanes.
    pub footprint: usize,
    pub due: usize,
    /// Of the windows that are due, but for those that an earlier owner may have sent.
    pub closed_footprint: usize,
    pub closed_windows: usize,
    /// The groups on the arrival clock, and their items' bytes.
    pub waiting: usize,
    pub waiting_bytes: usize,
}

impl Survey {
    pub fn take(parked: &Parked, partitions: &Partitions, settings: &Settings, now: Instant) -> Self {
        let mut survey = Self::default();
        for ((_, id), group) in parked.iter() {
            let (state, footprint, windows) =
                (&partitions[id], group.footprint(settings), group.windows(settings));
            let is_due = urgency(group, state, parked, settings, now) == Urgency::Due;
            survey.footprint += footprint;
            survey.due += usize::from(is_due);
            if windows.is_none() {
                survey.waiting += 1;
                survey.waiting_bytes += group.bytes as usize;
            } else if is_due {
                survey.closed_windows += 1;
                survey.closed_footprint += if group.from.offset < state.resume.read { 0 } else { footprint };
            }
            let lowest = Bookmark { offset: i64::MAX, clock: 0 };
            let none = PartitionSurvey {
                groups: 0,
                lowest,
                lowest_read_at: now,
                lowest_due: None,
                due_since: i64::MAX,
            };
            let own = survey.partitions.entry(id).or_insert(none);
            own.groups += 1;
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
    for (key, group) in parked.iter() {
        let state = &partitions[key.1];
        let urgency = urgency(group, state, parked, settings, now);
        let Some(turn) = Some(key.1).filter(|_| urgency != Urgency::Later).and_then(&turn_of) else {
            continue;
        };
        let footprint = group.footprint(settings);
        in_order.offer((urgency, turn, group.from.offset, key, footprint));
        if let (Some(windows), Urgency::Due, true) =
            (group.windows(settings), urgency, state.committed.offset < state.resume.read)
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
    for (urgency, _, _, key, footprint) in in_order.0.into_sorted_vec() {
        if !take(
            key,
            footprint,
            if urgency == Urgency::Due { room } else { room.min(settings.buffer_bytes / 16) },
        ) {
            break;
        }
    }
    chosen
}
