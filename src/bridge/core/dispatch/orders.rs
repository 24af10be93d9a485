//! What operators have paused or abandoned, and what that means for a lane.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use super::dispatcher::Dispatcher;
use super::lanes::Wakeup;
use crate::bridge::core::ids::{LaneId, PartitionId};
use crate::bridge::core::lane::Lane;

/// A group's records below these offsets are given up.
pub type Ends = BTreeMap<PartitionId, i64>;

#[derive(Clone, Default, PartialEq)]
pub struct Orders {
    /// The offset after the route's last order in the control topic.
    pub read_to: i64,
    pub is_route_paused: bool,
    pub paused_groups: BTreeSet<String>,
    pub abandoned: BTreeMap<String, Ends>,
}

impl Orders {
    /// Where the lane's next records are abandoned.
    #[inline]
    pub fn abandoning(&self, lane: &Lane) -> Option<&Ends> {
        self.abandoned.get(&lane.destination.group).filter(|ends| lane.has_abandoned_head(ends))
    }

    /// An update that was applied still gets its reply.
    #[inline]
    pub fn pause(&self, lane: &Lane) -> bool {
        (self.is_route_paused || self.paused_groups.contains(&lane.destination.group))
            && lane.queue.head().is_none_or(|head| head.applied_in.is_none())
            && self.abandoning(lane).is_none()
    }
}

impl Dispatcher {
    pub fn handle_orders(&mut self, orders: Orders, now: Instant) {
        let before = std::mem::replace(&mut self.orders, orders);
        for lane in self.lanes.iter_mut() {
            let group = &lane.destination.group;
            if self.orders.abandoned.get(group).is_some_and(|ends| before.abandoned.get(group) != Some(ends))
            {
                lane.end_backoff(now);
            }
        }
        self.reschedule_all(now);
    }

    /// Whether no delivery is under way that the orders forbid.
    pub fn obeys(&self) -> bool {
        self.lanes.iter().all(|(_, lane)| !lane.is_delivering() || !self.orders.pause(lane))
    }

    /// For a lane with no call open. None where no order is about its next records.
    pub(super) fn place_by_orders(&mut self, id: LaneId, now: Instant) -> Option<Wakeup> {
        let lane = &mut self.lanes[id];
        let is_paused = self.orders.pause(lane);
        if !is_paused || lane.queue.head().is_some() {
            // A whole route that waits is like an outage: to read on would help no group.
            lane.set_paused(is_paused && !self.orders.is_route_paused, is_paused);
        }
        lane.queue.head()?;
        let may_hide_abandoned = self.orders.abandoned.contains_key(&lane.destination.group)
            && lane.has_no_records()
            && self.partitions.has_aside(lane.hash());
        let place = if may_hide_abandoned && (is_paused || lane.is_stuck()) {
            Wakeup::Refetch
        } else if is_paused {
            Wakeup::Paused
        } else {
            self.orders.abandoning(lane)?;
            let due = lane.opens_at(&self.settings, &self.partitions).unwrap_or(now).max(lane.not_before);
            if due > now { Wakeup::Timer(due) } else { Wakeup::Ready(now) }
        };
        if self.runs.starting(id).is_some() {
            self.runs.handle_not_started(id, &mut self.partitions, now);
            self.note_turns_changed();
        }
        Some(place)
    }
}
