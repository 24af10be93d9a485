//! What the core shows of itself, for reports.

use super::backlog::Survey;
use super::dispatch::{Dropped, Wakeup};
use super::ids::{LaneId, PartitionId};
use super::lane::{Chunk, Lane, Wait};
use super::offsets::PartitionState;
use super::state::Core;
use crate::wire::QueueCounts;

impl Core {
    pub fn call_limit(&self) -> usize {
        self.dispatcher.throttle.limit()
    }

    pub fn lane(&self, id: LaneId) -> Option<&Lane> {
        self.dispatcher.lanes.get(id)
    }

    /// Each lane, why it waits, and whether it is behind for its own sake: held or set aside, while the route goes on.
    pub fn waits(&self) -> impl Iterator<Item = (&Lane, &Wait, bool)> {
        let (lanes, aside) = (&self.dispatcher.lanes, self.dispatcher.partitions.aside_workflows());
        lanes.iter().map(move |(id, lane)| match (lanes.place(id), lane.wait()) {
            (_, wait @ Wait::Paused) => (lane, wait, true),
            (Wakeup::Paused, _) => (lane, &Wait::Paused, false),
            (Wakeup::Window { .. }, _) => (lane, &Wait::Window, false),
            (Wakeup::RunEnd | Wakeup::Slot { .. }, _) => (lane, &Wait::Queue, false),
            (Wakeup::Calling, Wait::Turn) if self.awaits_activity(lane) => (lane, &Wait::Activity, false),
            (_, wait @ Wait::Workflow) => (lane, wait, false),
            (_, wait) => (
                lane,
                wait,
                (lane.has_lasting_hold() || aside.contains(&lane.hash())) && !lane.may_be_in_outage(),
            ),
        })
    }

    fn awaits_activity(&self, lane: &Lane) -> bool {
        let applied = lane.queue.head().filter(|head| head.applied_in.is_some());
        applied.is_some_and(|head| self.dispatcher.settings.policy_of(head).is_activity())
    }

    /// Since when a chunk that is due has waited. A window does so only from its end.
    pub fn due_since(&self, chunk: &Chunk) -> i64 {
        let Some(windows) = self.dispatcher.settings.windows_of(chunk).filter(|_| !chunk.is_sealed) else {
            return chunk.timestamp;
        };
        chunk.last_clock.saturating_add(windows.left_after(Some(chunk.first_clock()), chunk.last_clock))
    }

    /// How many groups are parked, and what the last look at them found.
    pub fn parked(&self) -> (usize, &Survey) {
        (self.parking.parked.len(), &self.parking.survey)
    }

    pub fn most_parked(&self) -> usize {
        self.dispatcher.settings.most_parked()
    }

    /// Counts each partition's queue afresh, and returns their sum.
    pub fn count_queues(&mut self) -> QueueCounts {
        let unread =
            |(id, state): (PartitionId, &PartitionState)| (id, self.lag_from(id, state.next()) as u64);
        let unread = self
            .dispatcher
            .partitions
            .iter()
            .filter(|(id, _)| self.is_behind_queue(*id))
            .map(unread)
            .collect();
        super::running::count_queues(&mut self.dispatcher, unread)
    }

    /// Whether the rest of the partition is left unread until more of its queue has started.
    pub fn is_behind_queue(&self, id: PartitionId) -> bool {
        let has_queue = self.state_of(id).is_some_and(|state| state.queue.queued > 0);
        self.pauses.has_long_queue(id) || (has_queue && self.is_paused(id))
    }

    /// Whether the buffer is too small to find what a partition's last owner had running.
    pub fn cannot_recover_slots(&self) -> bool {
        let mut partitions = self.dispatcher.partitions.iter();
        partitions.any(|(id, state)| state.slots.inherited.is_some() && self.is_paused(id))
    }

    /// Windows that were left to their workflows' timers, since this was last asked.
    pub fn take_released_windows(&mut self) -> u64 {
        std::mem::take(&mut self.released_windows)
    }

    pub fn lanes_mut(&mut self) -> impl Iterator<Item = &mut Lane> {
        self.dispatcher.lanes.iter_mut()
    }

    /// Since this was last asked.
    pub fn take_dropped(&mut self) -> Dropped {
        std::mem::take(&mut self.dispatcher.dropped)
    }
}
