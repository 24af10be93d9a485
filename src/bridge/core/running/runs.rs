//! The lanes whose workflow ID has an open run that matters: it has a slot, or a queued start waits for it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use crate::bridge::core::ids::{CaseId, LaneId, PartitionId};
use crate::bridge::core::lane::Chunk;
use crate::bridge::core::offsets::{Bookmark, Partitions};
use crate::wire::WorkflowHash;

/// A run's entries here, and the task that watches it.
const RUN_BYTES: usize = 1024;

/// One wait for the end of a lane's run. A start makes the answer to an earlier one void.
#[derive(Clone, Copy, PartialEq)]
pub struct Watch {
    pub lane: LaneId,
    number: u64,
}

pub enum WatchOrder {
    /// Answer once the ID has no open run. It takes the place of the lane's earlier watch.
    Begin {
        watch: Watch,
        workflow_id: Arc<str>,
        case: CaseId,
    },
    Stop(LaneId),
}

#[derive(Clone, Copy, PartialEq)]
enum RunState {
    /// The lane's head, at this offset, is about to start it. With `is_new`, no earlier run can need its slot.
    Starting {
        partition: PartitionId,
        offset: i64,
        is_new: bool,
    },
    /// It is watched from then on, when no start can land any more.
    Due(Instant),
    Watched(Watch),
}

struct Run {
    workflow: WorkflowHash,
    case: CaseId,
    state: RunState,
    /// The offset that it keeps open, in each partition where it has a slot. It has several only while it is not
    /// known which record started it.
    slots: Vec<(PartitionId, i64)>,
    /// Until then, a start that an earlier owner sent may still land.
    doubtful_until: Instant,
}

#[derive(Default)]
pub struct Runs {
    by_lane: foldhash::HashMap<LaneId, Run>,
    due: BTreeSet<(Instant, LaneId)>,
    stopped: Vec<LaneId>,
    watches: u64,
}

impl Runs {
    #[inline]
    pub fn has(&self, id: LaneId) -> bool {
        !self.by_lane.is_empty() && self.by_lane.contains_key(&id)
    }

    pub fn has_slot(&self, id: LaneId, partition: PartitionId) -> bool {
        self.by_lane.get(&id).is_some_and(|run| run.slots.iter().any(|(known, _)| *known == partition))
    }

    /// The record for which the lane has been given a slot, until its call is answered.
    pub fn starting(&self, id: LaneId) -> Option<(PartitionId, i64)> {
        let RunState::Starting { partition, offset, .. } = self.by_lane.get(&id)?.state else { return None };
        Some((partition, offset))
    }

    /// Each lane, with a partition in which it has a slot.
    pub fn iter(&self) -> impl Iterator<Item = (LaneId, Option<PartitionId>)> {
        self.by_lane.iter().map(|(id, run)| (*id, run.slots.first().map(|(partition, _)| *partition)))
    }

    pub fn next_wake(&self) -> Option<Instant> {
        self.due.first().map(|(at, _)| *at)
    }

    fn enter(
        &mut self,
        id: LaneId,
        (workflow, case): (WorkflowHash, CaseId),
        partitions: &mut Partitions,
        now: Instant,
    ) -> &mut Run {
        self.by_lane.entry(id).or_insert_with(|| {
            partitions.charge(RUN_BYTES);
            self.due.insert((now, id));
            Run { workflow, case, state: RunState::Due(now), slots: Vec::new(), doubtful_until: now }
        })
    }

    fn leave_state(&mut self, id: LaneId, state: RunState) {
        match state {
            RunState::Starting { .. } => {}
            RunState::Due(at) => _ = self.due.remove(&(at, id)),
            RunState::Watched(_) => self.stopped.push(id),
        }
    }

    fn set_state(&mut self, id: LaneId, state: RunState) {
        let run = self.by_lane.get_mut(&id).expect("the lane has a run");
        let before = std::mem::replace(&mut run.state, state);
        self.leave_state(id, before);
        if let RunState::Due(at) = state {
            self.due.insert((at, id));
        }
    }

    /// Watches the lane's run from that time on. Any slots stay until the answer.
    pub fn watch(
        &mut self,
        id: LaneId,
        of: (WorkflowHash, CaseId),
        at: Instant,
        partitions: &mut Partitions,
    ) {
        let at = self.enter(id, of, partitions, at).doubtful_until.max(at);
        self.set_state(id, RunState::Due(at));
    }

    /// Gives a lane's head a slot, or lets it use the one that the lane has.
    pub fn reserve(
        &mut self,
        id: LaneId,
        workflow: WorkflowHash,
        head: &Chunk,
        partitions: &mut Partitions,
        now: Instant,
    ) {
        let (partition, place) = (head.parts[0].partition, head.parts[0].start());
        let is_new = !self.has_slot(id, partition);
        let run = self.enter(id, (workflow, head.case), partitions, now);
        if is_new {
            run.take_slot(partition, place, head.opened_at, partitions);
        }
        self.set_state(id, RunState::Starting { partition, offset: place.offset, is_new });
    }

    /// For a record that the partition's last owner may have started. It has a slot until its ID is seen to be closed.
    pub fn suspect(
        &mut self,
        id: LaneId,
        of: (WorkflowHash, CaseId),
        (partition, place): (PartitionId, Bookmark),
        partitions: &mut Partitions,
        now: Instant,
    ) {
        let run = self.enter(id, of, partitions, now);
        if run.slots.iter().any(|(known, offset)| *known == partition && *offset <= place.offset) {
            return;
        }
        run.free_slot(partition, partitions);
        run.take_slot(partition, place, now, partitions);
        run.doubtful_until = run.doubtful_until.max(partitions[partition].grant.opens_at);
        match run.state {
            RunState::Starting { .. } => {}
            RunState::Due(at) => self.watch(id, of, at, partitions),
            RunState::Watched(_) => self.watch(id, of, now, partitions),
        }
    }

    /// The start has made a run, so the earlier record of its partition need not be read again. A slot in another
    /// partition stays until this run ends.
    pub fn handle_started(&mut self, id: LaneId, start: &Chunk, partitions: &mut Partitions, now: Instant) {
        let (run, part) = (self.by_lane.get_mut(&id).expect("it was given a slot"), &start.parts[0]);
        if !partitions.is_given_up(part.partition) {
            run.free_slot(part.partition, partitions);
            run.take_slot(part.partition, part.start(), start.opened_at, partitions);
        }
        run.case = start.case;
        self.watch(id, (self.by_lane[&id].workflow, start.case), now, partitions);
    }

    /// The record that was given a slot is sure to have started nothing with it.
    pub fn handle_not_started(&mut self, id: LaneId, partitions: &mut Partitions, now: Instant) {
        let Some(run) = self.by_lane.get_mut(&id) else { return };
        let RunState::Starting { partition, is_new, .. } = run.state else { return };
        if is_new {
            run.free_slot(partition, partitions);
        }
        let of = (run.workflow, run.case);
        if run.slots.is_empty() { self.remove(id, partitions) } else { self.watch(id, of, now, partitions) }
    }

    /// The record that was given a slot is gone from its lane. The history may have had it, with its run still open.
    pub fn handle_dropped(&mut self, id: LaneId, partitions: &mut Partitions, now: Instant) {
        let Run { workflow, case, .. } = self.by_lane[&id];
        self.watch(id, (workflow, case), now, partitions);
    }

    /// Returns false where a start has made the answer void.
    pub fn handle_ended(&mut self, watch: Watch, partitions: &mut Partitions) -> bool {
        let is_awaited =
            self.by_lane.get(&watch.lane).is_some_and(|run| run.state == RunState::Watched(watch));
        if is_awaited {
            self.remove(watch.lane, partitions);
        }
        is_awaited
    }

    /// For a lane that has no records. Without a slot, its run matters no more.
    pub fn forget_if_needless(&mut self, id: LaneId, partitions: &mut Partitions) {
        if self.by_lane.get(&id).is_some_and(|run| run.slots.is_empty()) {
            self.remove(id, partitions);
        }
    }

    fn remove(&mut self, id: LaneId, partitions: &mut Partitions) {
        let mut run = self.by_lane.remove(&id).expect("the lane has a run");
        while let Some(&(partition, _)) = run.slots.first() {
            run.free_slot(partition, partitions);
        }
        partitions.refund(RUN_BYTES);
        self.leave_state(id, run.state);
    }

    /// The slots of partitions that were given up stay taken, and their offsets open, for the next owner.
    pub fn forget_given_up(&mut self, partitions: &Partitions) {
        for run in self.by_lane.values_mut() {
            run.slots.retain(|(partition, _)| !partitions.is_given_up(*partition));
        }
    }

    pub fn poll(&mut self, workflow_id: impl FnOnce(LaneId) -> Arc<str>, now: Instant) -> Option<WatchOrder> {
        if let Some(id) = self.stopped.pop() {
            return Some(WatchOrder::Stop(id));
        }
        let &(_, lane) = self.due.first().filter(|(at, _)| *at <= now)?;
        self.watches += 1;
        let watch = Watch { lane, number: self.watches };
        self.set_state(lane, RunState::Watched(watch));
        Some(WatchOrder::Begin { watch, workflow_id: workflow_id(lane), case: self.by_lane[&lane].case })
    }
}

impl Run {
    fn take_slot(
        &mut self,
        partition: PartitionId,
        place: Bookmark,
        read_at: Instant,
        partitions: &mut Partitions,
    ) {
        let state = &mut partitions[partition];
        state.slots.taken += 1;
        state.watermark.open_run(place, self.workflow, read_at);
        self.slots.push((partition, place.offset));
    }

    fn free_slot(&mut self, partition: PartitionId, partitions: &mut Partitions) {
        for (_, offset) in self.slots.extract_if(.., |(known, _)| *known == partition) {
            let state = &mut partitions[partition];
            state.slots.taken -= 1;
            state.watermark.close_run(offset, self.workflow);
        }
    }
}
