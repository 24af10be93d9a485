//! A route's lanes, and what each waits for.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Index, IndexMut};
use std::sync::Arc;
use std::time::Instant;

use crate::bridge::core::clock::Deadline;
use crate::bridge::core::ids::{LaneId, PartitionId};
use crate::bridge::core::lane::Lane;
use crate::bridge::core::offsets::Partitions;

const IS_OPEN: &str = "the lane is open";

#[derive(Clone, Copy, PartialEq)]
pub enum Wakeup {
    /// Waits for its linger, rate or backoff. An empty lane is dropped at this time.
    Timer(Instant),
    /// Waits for a free call, in this order.
    Ready(Instant),
    /// Waits for a commit, or for a dead letter to be written.
    Blocked,
    /// Waits for its window to end in that partition, or for the time to send ahead of that.
    Window {
        partition: PartitionId,
        deadline: Deadline,
        send_at: Option<Instant>,
    },
    /// Can send nothing until records that it has aside are fetched again.
    Refetch,
    /// Waits for its ID's run to end, or has no records and keeps that run's slot.
    RunEnd,
    /// Waits for a slot of that partition, in this order.
    Slot {
        partition: PartitionId,
        turn: u64,
    },
    /// Waits for an operator to resume it.
    Paused,
    Calling,
}

/// To index it asserts that the lane is there.
#[derive(Default)]
pub struct Lanes {
    entries: Vec<Option<(Lane, Wakeup)>>,
    free_ids: Vec<LaneId>,
    by_workflow_id: foldhash::HashMap<Arc<str>, LaneId>,
    timers: BTreeSet<(Instant, LaneId)>,
    ready: BTreeSet<(Instant, LaneId)>,
    blocked: BTreeSet<LaneId>,
    slot_lines: BTreeMap<PartitionId, BTreeSet<(u64, LaneId)>>,
    windows_by_clock: BTreeMap<PartitionId, BTreeSet<(i64, LaneId)>>,
    windows_by_idle: BTreeMap<PartitionId, BTreeSet<(Instant, LaneId)>>,
}

impl Lanes {
    #[inline]
    pub fn find(&self, workflow_id: &str) -> Option<LaneId> {
        self.by_workflow_id.get(workflow_id).copied()
    }

    pub fn get(&self, id: LaneId) -> Option<&Lane> {
        self.entries.get(id)?.as_ref().map(|(lane, _)| lane)
    }

    pub fn place(&self, id: LaneId) -> Wakeup {
        self.entries[id].as_ref().expect(IS_OPEN).1
    }

    pub fn iter(&self) -> impl Iterator<Item = (LaneId, &Lane)> {
        self.entries.iter().enumerate().filter_map(|(id, entry)| Some((id, &entry.as_ref()?.0)))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Lane> {
        self.entries.iter_mut().flatten().map(|(lane, _)| lane)
    }

    pub fn insert(&mut self, lane: Lane, partitions: &mut Partitions) -> LaneId {
        partitions.charge(lane.footprint());
        let id = self.free_ids.pop().unwrap_or_else(|| {
            self.entries.push(None);
            self.entries.len() - 1
        });
        let due = lane.not_before;
        self.by_workflow_id.insert(lane.destination.workflow_id.clone(), id);
        self.entries[id] = Some((lane, Wakeup::Calling));
        self.move_to(id, Wakeup::Timer(due));
        id
    }

    pub fn remove(&mut self, id: LaneId, partitions: &mut Partitions) {
        self.move_to(id, Wakeup::Calling);
        let (lane, _) = self.entries[id].take().expect(IS_OPEN);
        self.by_workflow_id.remove(&lane.destination.workflow_id);
        self.free_ids.push(id);
        partitions.refund(lane.footprint());
    }

    pub fn move_to(&mut self, id: LaneId, place: Wakeup) {
        let before = std::mem::replace(&mut self.entries[id].as_mut().expect(IS_OPEN).1, place);
        self.list(id, before, false);
        self.list(id, place, true);
    }

    /// Enters a lane in the sets of a place, or takes it out.
    fn list(&mut self, id: LaneId, place: Wakeup, is_there: bool) {
        match place {
            Wakeup::Timer(at) => set(&mut self.timers, (at, id), is_there),
            Wakeup::Ready(turn) => set(&mut self.ready, (turn, id), is_there),
            Wakeup::Blocked => set(&mut self.blocked, id, is_there),
            Wakeup::Window { partition, deadline, send_at } => {
                set(self.windows_by_clock.entry(partition).or_default(), (deadline.clock, id), is_there);
                set(self.windows_by_idle.entry(partition).or_default(), (deadline.idle_at, id), is_there);
                if let Some(at) = send_at {
                    set(&mut self.timers, (at, id), is_there);
                }
            }
            Wakeup::Slot { partition, turn } => {
                let line = self.slot_lines.entry(partition).or_default();
                set(line, (turn, id), is_there);
                if line.is_empty() {
                    self.slot_lines.remove(&partition);
                }
            }
            Wakeup::Refetch | Wakeup::RunEnd | Wakeup::Paused | Wakeup::Calling => {}
        }
    }

    /// For partitions that have no items left.
    pub fn forget_partitions(&mut self, ids: &[PartitionId]) {
        self.windows_by_clock.retain(|id, _| !ids.contains(id));
        self.windows_by_idle.retain(|id, _| !ids.contains(id));
    }

    /// A lane whose window may have ended, by its partition's clock or by when that was last read to its end.
    pub fn window_passed_by(
        &self,
        partition: PartitionId,
        clock: i64,
        read_to_end_at: Option<Instant>,
    ) -> Option<LaneId> {
        let by_clock =
            self.windows_by_clock.get(&partition)?.first().filter(|(deadline, _)| *deadline < clock);
        let by_idle =
            self.windows_by_idle.get(&partition)?.first().filter(|(at, _)| Some(*at) <= read_to_end_at);
        by_clock.map(|(_, id)| *id).or(by_idle.map(|(_, id)| *id))
    }

    /// When the first window ends if the partition gets no more records.
    pub fn first_idle_end(&self, id: PartitionId) -> Option<Instant> {
        self.windows_by_idle.get(&id)?.first().map(|(at, _)| *at)
    }

    /// Whether it can send nothing until more is read, by either reader.
    pub fn waits_for_reading(&self, id: LaneId) -> bool {
        matches!(self.place(id), Wakeup::Window { .. } | Wakeup::Refetch)
    }

    /// Whether some lane will give memory back without any more being read.
    pub fn will_make_room(&self) -> bool {
        self.iter().any(|(id, lane)| lane.queue.bytes > 0 && !lane.is_stuck() && !self.waits_for_reading(id))
    }

    pub fn is_queued(&self, id: LaneId) -> bool {
        matches!(self.place(id), Wakeup::RunEnd | Wakeup::Slot { .. })
    }

    pub fn partitions_with_slot_lines(&self) -> Vec<PartitionId> {
        self.slot_lines.keys().copied().collect()
    }

    pub fn slot_line(&self, id: PartitionId) -> impl Iterator<Item = LaneId> {
        self.slot_lines.get(&id).into_iter().flatten().map(|(_, lane)| *lane)
    }

    pub fn slot_line_length(&self, id: PartitionId) -> usize {
        self.slot_lines.get(&id).map_or(0, BTreeSet::len)
    }

    pub fn first_timer(&self) -> Option<(Instant, LaneId)> {
        self.timers.first().copied()
    }

    pub fn first_ready(&self) -> Option<(Instant, LaneId)> {
        self.ready.first().copied()
    }

    pub fn first_blocked(&self) -> Option<LaneId> {
        self.blocked.first().copied()
    }
}

impl Index<LaneId> for Lanes {
    type Output = Lane;

    fn index(&self, id: LaneId) -> &Lane {
        self.get(id).expect(IS_OPEN)
    }
}

impl IndexMut<LaneId> for Lanes {
    #[inline]
    fn index_mut(&mut self, id: LaneId) -> &mut Lane {
        &mut self.entries[id].as_mut().expect(IS_OPEN).0
    }
}

fn set<T: Ord>(members: &mut BTreeSet<T>, member: T, is_there: bool) {
    if is_there {
        members.insert(member);
    } else {
        members.remove(&member);
    }
}
