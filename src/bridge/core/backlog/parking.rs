//! Parks groups that are too many for the buffer, and gives them to the second reader when they are due.
//!
//! To read a record twice takes microseconds, and a signal takes milliseconds. So open windows wait in Kafka, and a wide
//! backlog goes in several passes of full signals.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::overflow::Load;
use super::parked::Parked;
use super::survey::{Survey, choose};
use crate::bridge::core::dispatch::{Dispatcher, Wakeup};
use crate::bridge::core::ids::{LaneId, PartitionId};
use crate::bridge::core::lane::{Arrival, Chunk, Lane};
use crate::bridge::core::offsets::{Bookmark, LogFate, PartitionState};
use crate::bridge::core::settings::Settings;
use crate::wire::WorkflowHash;

/// On the arrival clock, reading runs at most this many buffers ahead. Each pass reads all of that again.
const BUFFERS_AHEAD: usize = 16;
const LEAST_SURVEY_PAUSE: Duration = Duration::from_millis(25);
const SURVEY_PAUSE_A_GROUP: Duration = Duration::from_nanos(1500);
/// Groups that are due wait this long for room enough to make a pass worth its reading.
const LONGEST_WAIT_FOR_ROOM: Duration = Duration::from_secs(10);

/// One partition's groups that are on their way back.
struct Unparking {
    footprint: usize,
    /// The sum of their offsets, which rises as they are read, and when it last did.
    progress: (i64, Instant),
}

impl Unparking {
    /// One that does not, as for want of a leader, must not hold up the other partitions.
    fn moves(&self, now: Instant) -> bool {
        now < self.progress.1 + LONGEST_WAIT_FOR_ROOM
    }

    /// Returns whether some of the partition's groups are still on their way back. One that is stuck, or has more than its
    /// lane takes, is from here on set aside like any other.
    fn review(&mut self, id: PartitionId, dispatcher: &mut Dispatcher, now: Instant) -> bool {
        let unparking =
            || dispatcher.partitions[id].asides().iter().filter(|(_, aside)| aside.is_unparking());
        let is_behind = |lane: &Lane| {
            lane.is_stuck()
                || lane.queue.bytes > 2 * dispatcher.settings.max_bytes() && lane.queue.second().is_some()
        };
        let with_lanes = unparking().filter_map(|(workflow, aside)| Some((workflow, aside.lane?)));
        let behind = Vec::from_iter(with_lanes.filter(|(_, lane)| is_behind(&dispatcher.lanes[*lane])));
        let progress = unparking().fold(0_i64, |sum, (_, aside)| sum.wrapping_add(aside.from.offset));
        if progress != self.progress.0 {
            self.progress = (progress, now);
        }
        let goes_on = unparking().count() > behind.len();
        for (workflow, lane) in behind {
            dispatcher.partitions[id]
                .watermark
                .asides
                .get_mut(workflow)
                .into_iter()
                .for_each(|aside| aside.parked_until = 0);
            dispatcher.reschedule(lane, now);
        }
        goes_on
    }
}

pub struct Parking {
    pub parked: Parked,
    pub survey: Survey,
    survey_at: Instant,
    unparking: BTreeMap<PartitionId, Unparking>,
    unparked_at: Instant,
    last_id: PartitionId,
    /// To read on would only make the wait of the parked groups longer.
    holds_reading: bool,
}

impl Parking {
    pub fn new(now: Instant) -> Self {
        Self {
            parked: Parked::new(now),
            survey: Survey::default(),
            survey_at: now,
            unparking: BTreeMap::new(),
            unparked_at: now,
            last_id: 0,
            holds_reading: false,
        }
    }

    #[inline]
    pub fn holds_reading(&self) -> bool {
        self.holds_reading
    }

    /// Whether [`take`](Self::take) could want a record of that partition.
    #[inline]
    pub fn is_in_use(&self, state: &PartitionState) -> bool {
        self.parked.len() > 0 || state.watermark.next_round().is_some()
    }

    /// Returns whether the record stays in Kafka. Its workflow is not aside in its partition.
    pub fn take(
        &mut self,
        (workflow, lane): (WorkflowHash, Option<LaneId>),
        arrival: &Arrival,
        times: (i64, Instant),
        Dispatcher { lanes, partitions, settings, orders, .. }: &mut Dispatcher,
    ) -> bool {
        let (id, lane) = (arrival.partition, lane.map(|id| &lanes[id]));
        if self.parked.add(workflow, arrival, times, settings) {
            return true;
        } else if partitions[id].watermark.next_round().is_some() {
            return !lane.is_some_and(|lane| lane.queue.has_records_of(id));
        }
        // While many are parked, a new group would only fill the buffer that they need.
        let is_crowded = self.survey.footprint > settings.buffer_bytes / 8 && settings.parks(arrival.case);
        let is_parked = (is_crowded || self.parked.partitions_of(workflow).next().is_some())
            && lane.is_none_or(|lane| lane.queue.undelivered().next().is_none())
            && !orders.abandoned.contains_key(arrival.target.group)
            && !partitions.has_aside(workflow);
        if !is_parked {
            return false;
        }
        // Windows close only as reading goes on, so that must not stop. A partition with few of them keeps its turn.
        let (most, own) = (settings.most_parked(), self.parked.len_in(id));
        if self.parked.len() >= most && own > most / 8 / partitions.len() && settings.windows().is_some() {
            partitions[id].watermark.end_round(Bookmark { offset: arrival.offset, clock: times.0 }, times.1);
        } else {
            self.parked.begin(workflow, arrival, times, settings, partitions);
        }
        true
    }

    /// For a buffer that fills: parks the open windows, and the signals that are far from full, where they take much of it.
    pub fn park_lanes(&mut self, dispatcher: &mut Dispatcher, load: Load, capacity: usize, now: Instant) {
        let Dispatcher { lanes, partitions, settings, orders, .. } = &*dispatcher;
        let has_unread = |chunk: &Chunk| partitions.of(chunk).any(PartitionState::has_unread);
        let (mut windows, mut signals) = (Vec::new(), Vec::new());
        for (id, lane) in lanes.iter() {
            let Some(head) = lane.queue.head().filter(|head| settings.parks(head.case)) else { continue };
            let has_windows = settings.windows_of(head).is_some();
            let gains = match lanes.place(id) {
                Wakeup::Window { .. } => true,
                Wakeup::Timer(_) | Wakeup::Ready(_) | Wakeup::Blocked if lane.was_parked() => false,
                // After a takeover each waits for its lookup, which it needs only when its window ends.
                Wakeup::Timer(_) | Wakeup::Ready(_) | Wakeup::Blocked if has_windows => {
                    lane.must_filter(settings, partitions)
                }
                Wakeup::Timer(_) | Wakeup::Ready(_) | Wakeup::Blocked => {
                    load.is_healthy
                        && !head.is_sealed
                        && head.bytes() < settings.cases[head.case].max_bytes / 2
                        && has_unread(head)
                }
                _ => false,
            };
            if gains
                && !orders.abandoned.contains_key(&lane.destination.group)
                && lane.can_be_parked(partitions)
            {
                if has_windows { &mut windows } else { &mut signals }.push(id);
            }
        }
        let take_more_than = |ids: &Vec<LaneId>, bytes| {
            ids.iter().map(|id| lanes[*id].whole_footprint()).sum::<usize>() > bytes
        };
        let chosen = [
            Some(windows).filter(|ids| take_more_than(ids, capacity / 8)),
            Some(signals).filter(|ids| take_more_than(ids, capacity / 2)),
        ];
        for id in chosen.into_iter().flatten().flatten() {
            self.parked.take_lane(&mut dispatcher.lanes[id], &mut dispatcher.partitions);
            dispatcher.reschedule(id, now);
            self.survey_at = now;
        }
    }

    pub fn review(&mut self, dispatcher: &mut Dispatcher, now: Instant) {
        let is_unused = self.parked.len() == 0 && self.survey.footprint == 0 && self.unparking.is_empty();
        if now < self.survey_at || (is_unused && !self.holds_reading) {
            return;
        }
        self.survey_at = now + LEAST_SURVEY_PAUSE + SURVEY_PAUSE_A_GROUP * self.parked.len() as u32;
        self.unparking.retain(|id, unparking| unparking.review(*id, dispatcher, now));
        self.take_survey(dispatcher, now);
        self.holds_reading = self.is_far_ahead(&dispatcher.settings, now)
            || (self.holds_reading && self.unparking.values().any(|it| it.moves(now)));
        if let Some(room) = self.room(dispatcher, now).filter(|_| self.survey.due > 0) {
            self.unpark(room, dispatcher, now);
            self.take_survey(dispatcher, now);
        }
    }

    fn take_survey(&mut self, Dispatcher { partitions, settings, .. }: &mut Dispatcher, now: Instant) {
        let before =
            std::mem::replace(&mut self.survey, Survey::take(&self.parked, partitions, settings, now));
        before.partitions.keys().for_each(|id| partitions[*id].watermark.set_parked(None));
        for (id, own) in &self.survey.partitions {
            partitions[*id].watermark.set_parked(Some((own.lowest, own.lowest_read_at)));
        }
    }

    fn is_far_ahead(&self, settings: &Settings, now: Instant) -> bool {
        let Survey { waiting, due, .. } = self.survey;
        let moving = self
            .survey
            .partitions
            .iter()
            .filter(|(id, _)| self.unparking.get(id).is_none_or(|it| it.moves(now)));
        let (waiting_bytes, closed_footprint) =
            moving.fold((0, 0), |sum, (_, own)| (sum.0 + own.waiting_bytes, sum.1 + own.closed_footprint));
        let (buffer, most) = (settings.buffer_bytes, settings.most_parked());
        let enough_to_fill_signals =
            (waiting * settings.max_bytes() / 4 * 3).clamp(buffer / 2, BUFFERS_AHEAD * buffer);
        waiting > most / 4
            || waiting_bytes > enough_to_fill_signals
            || closed_footprint > buffer / 2
            || (self.parked.len() > most / 8 * 7 && due > most / 8)
    }

    /// What the next groups may fill of the buffer. None where it is better to wait for more.
    fn room(
        &self,
        Dispatcher { lanes, partitions, settings, .. }: &Dispatcher,
        now: Instant,
    ) -> Option<usize> {
        let buffer = settings.buffer_bytes;
        let promised: usize = self.unparking.values().map(|it| it.footprint).sum();
        let free = buffer.saturating_sub(partitions.used_bytes() + promised);
        let room = free.saturating_sub(buffer / 4);
        let is_idle = !self.unparking.values().any(|it| it.moves(now)) && lanes.first_ready().is_none();
        let is_time = room >= buffer / 2 || is_idle || now >= self.unparked_at + LONGEST_WAIT_FOR_ROOM;
        (is_time && free > buffer / 32).then(|| room.max(free / 4))
    }

    fn unpark(
        &mut self,
        room: usize,
        Dispatcher { partitions, settings, .. }: &mut Dispatcher,
        now: Instant,
    ) {
        let turn_of = |id: PartitionId| {
            let is_free = partitions[id].fate == LogFate::Whole && !self.unparking.contains_key(&id);
            is_free.then(|| id.wrapping_sub(self.last_id + 1))
        };
        let chosen = choose(&self.parked, (partitions, settings), turn_of, room, now);
        let last_id = chosen.iter().map(|(_, id)| *id).max_by_key(|id| turn_of(*id));
        self.last_id = last_id.unwrap_or(self.last_id);
        for (workflow, _) in chosen {
            for id in Vec::from_iter(self.parked.partitions_of(workflow)) {
                self.unparking
                    .entry(id)
                    .or_insert(Unparking { footprint: 0, progress: (0, now) })
                    .footprint += self.parked.unpark((workflow, id), settings, partitions);
            }
            self.unparked_at = now;
        }
    }

    pub fn forget_partitions(&mut self, ids: &[PartitionId]) {
        self.parked.forget_partitions(ids);
        self.survey.partitions.retain(|id, _| !ids.contains(id));
        self.unparking.retain(|id, _| !ids.contains(id));
    }

    pub fn is_unparking(&self, id: PartitionId) -> bool {
        self.unparking.contains_key(&id)
    }

    /// Gives up the parked records that retention has deleted, and returns their offsets.
    pub fn forget_deleted(
        &mut self,
        id: PartitionId,
        dispatcher: &mut Dispatcher,
        now: Instant,
    ) -> Range<i64> {
        let state = &dispatcher.partitions[id];
        if state.watermark.parked_from().is_none_or(|from| from >= state.low) {
            return 0..0;
        }
        let lost = self.parked.forget_below(id, state.low);
        dispatcher.partitions[id].watermark.set_parked(None);
        self.take_survey(dispatcher, now);
        lost
    }
}
