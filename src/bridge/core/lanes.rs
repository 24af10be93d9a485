//! A route's lanes, and what each waits for.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use super::ids::LaneId;
use super::lane::Lane;
use super::ledgers::Ledgers;

#[derive(Clone, Copy, PartialEq)]
pub enum Place {
    /// Waits for its linger, rate or backoff. An empty lane is dropped at this time.
    Timer(Instant),
    /// Waits for a free call, in this order.
    Ready(Instant),
    /// Waits for a commit, or for a dead letter to be written.
    Blocked,
    /// Is empty, and waits for records that it has aside.
    Empty,
    Calling,
}

#[derive(Default)]
pub struct Lanes {
    entries: Vec<Option<(Lane, Place)>>,
    free_ids: Vec<LaneId>,
    by_workflow_id: foldhash::HashMap<Arc<str>, LaneId>,
    timers: BTreeSet<(Instant, LaneId)>,
    ready: BTreeSet<(Instant, LaneId)>,
    blocked: BTreeSet<LaneId>,
}

impl Lanes {
    #[inline]
    pub fn find(&self, workflow_id: &str) -> Option<LaneId> {
        self.by_workflow_id.get(workflow_id).copied()
    }

    pub fn get(&self, id: LaneId) -> Option<&Lane> {
        self.entries.get(id)?.as_ref().map(|(lane, _)| lane)
    }

    #[inline]
    pub fn get_mut(&mut self, id: LaneId) -> Option<&mut Lane> {
        self.entries.get_mut(id)?.as_mut().map(|(lane, _)| lane)
    }

    pub fn place(&self, id: LaneId) -> Option<Place> {
        self.entries.get(id)?.as_ref().map(|(_, place)| *place)
    }

    pub fn iter(&self) -> impl Iterator<Item = (LaneId, &Lane)> {
        self.entries.iter().enumerate().filter_map(|(id, entry)| Some((id, &entry.as_ref()?.0)))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Lane> {
        self.entries.iter_mut().flatten().map(|(lane, _)| lane)
    }

    pub fn insert(&mut self, lane: Lane, ledgers: &mut Ledgers) -> LaneId {
        ledgers.charge(lane.footprint());
        let id = self.free_ids.pop().unwrap_or_else(|| {
            self.entries.push(None);
            self.entries.len() - 1
        });
        let due = lane.not_before();
        self.by_workflow_id.insert(lane.destination.workflow_id.clone(), id);
        self.entries[id] = Some((lane, Place::Calling));
        self.move_to(id, Place::Timer(due));
        id
    }

    pub fn remove(&mut self, id: LaneId, ledgers: &mut Ledgers) {
        self.move_to(id, Place::Calling);
        if let Some((lane, _)) = self.entries[id].take() {
            self.by_workflow_id.remove(&lane.destination.workflow_id);
            self.free_ids.push(id);
            ledgers.refund(lane.footprint());
        }
    }

    pub fn move_to(&mut self, id: LaneId, place: Place) {
        let Some((_, known)) = &mut self.entries[id] else { return };
        match std::mem::replace(known, place) {
            Place::Timer(at) => self.timers.remove(&(at, id)),
            Place::Ready(turn) => self.ready.remove(&(turn, id)),
            Place::Blocked => self.blocked.remove(&id),
            Place::Empty | Place::Calling => false,
        };
        match place {
            Place::Timer(at) => self.timers.insert((at, id)),
            Place::Ready(turn) => self.ready.insert((turn, id)),
            Place::Blocked => self.blocked.insert(id),
            Place::Empty | Place::Calling => false,
        };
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
