//! Drops the records whose item key their workflow has lately been sent.
//!
//! The keys are in memory, and in each call's header. So after a takeover a workflow's history gives them back.

use super::call::Call;
use crate::bridge::core::ids::PartitionId;
use crate::bridge::core::lane::{Chunk, ChunkKind, Lane};
use crate::bridge::core::offsets::Partitions;
use crate::config::Resends;
use crate::now::Now;
use crate::wire::ResendKey;

/// One workflow's history may fill this part of the memory, so that it does not push the others' keys out.
const HISTORY_SHARE: usize = 10;

/// Each start has a history of its own, so it also carries this many keys of its ID's earlier ones.
const CARRIED_KEYS: usize = 32;

/// What a workflow's history has, newest first, each with when it was delivered.
pub struct DeliveredKeys {
    /// As the question gave them.
    pub partitions: Vec<PartitionId>,
    pub keys: Vec<(ResendKey, i64)>,
}

pub struct RecentKeys {
    window_millis: i64,
    most: usize,
    /// With when each was delivered, in milliseconds since 1970. The older are forgotten when the newer are `most`.
    newer: foldhash::HashMap<ResendKey, i64>,
    older: foldhash::HashMap<ResendKey, i64>,
}

/// Stands among the keys for a workflow whose history has been read since the partition was taken over.
fn history_mark(lane: &Lane, partition: PartitionId) -> ResendKey {
    ResendKey::of([lane.destination.workflow_id.as_bytes(), &partition.to_be_bytes()])
}

impl RecentKeys {
    pub fn new(Resends { window, keys }: Resends) -> Self {
        let window_millis = window.as_millis().try_into().unwrap_or(i64::MAX);
        Self { window_millis, most: keys as usize, newer: Default::default(), older: Default::default() }
    }

    fn delivered_at(&self, key: ResendKey) -> Option<i64> {
        self.newer.get(&key).or_else(|| self.older.get(&key)).copied()
    }

    pub fn remember(&mut self, key: ResendKey, delivered_at: i64) {
        if self.newer.len() >= self.most {
            std::mem::swap(&mut self.newer, &mut self.older);
            self.newer.clear();
        }
        self.newer.insert(key, self.delivered_at(key).map_or(delivered_at, |at| at.max(delivered_at)));
    }

    /// For the lane's call, which Temporal has accepted.
    pub fn handle_accepted(&mut self, lane: &mut Lane, is_start: bool, now: Now) {
        let chunk = lane.queue.in_flight().expect("only a delivery is accepted");
        chunk.keys().for_each(|key| self.remember(key, now.wall_millis));
        let (carried, clock) = (&mut lane.carried_keys, chunk.first_clock());
        carried.extend(chunk.keys().filter(|_| is_start));
        carried.retain(|key| {
            self.delivered_at(*key).is_some_and(|at| clock <= at.saturating_add(self.window_millis))
        });
        carried.drain(..carried.len().saturating_sub(CARRIED_KEYS));
    }

    pub fn handle_history(
        &mut self,
        lane: &mut Lane,
        DeliveredKeys { partitions, keys }: DeliveredKeys,
        are_starts: bool,
    ) {
        if are_starts {
            lane.carried_keys = keys.iter().take(CARRIED_KEYS).rev().map(|(key, _)| *key).collect();
        }
        keys.into_iter().rev().for_each(|(key, at)| self.remember(key, at));
        partitions.into_iter().for_each(|partition| self.remember(history_mark(lane, partition), 0));
    }

    /// The question to the history, where an earlier owner may have delivered the first copy of one of the head's records.
    pub fn question(&self, lane: &Lane, partitions: &Partitions, now: Now) -> Option<Call<'static>> {
        let head = head_with_keys(lane)?;
        let produced_at = time_of(head.first_clock(), now);
        let is_in_doubt = |id: &PartitionId| {
            let state = &partitions[*id];
            state.resume.is_inherited()
                && produced_at <= now.wall_millis_at(state.grant.opens_at).saturating_add(self.window_millis)
                && self.delivered_at(history_mark(lane, *id)).is_none()
        };
        let partitions: Vec<_> = head.parts.iter().map(|part| part.partition).filter(is_in_doubt).collect();
        let (since, most) = (produced_at.saturating_sub(self.window_millis), self.most / HISTORY_SHARE);
        (!partitions.is_empty()).then_some(Call::Keys { partitions, since, most })
    }

    /// Returns how many of the head's records it has dropped, if any.
    pub fn drop_resends(&self, lane: &mut Lane, partitions: &mut Partitions, now: Now) -> Option<usize> {
        let (head, mut seen) = (head_with_keys(lane)?, foldhash::HashSet::default());
        let is_resend = |index: usize| {
            let Some(key) = head.key_of(index) else { return false };
            let produced_at = time_of(head.clock_of(index).unwrap_or(0), now);
            let was_delivered =
                self.delivered_at(key).is_some_and(|at| produced_at <= at.saturating_add(self.window_millis));
            was_delivered || !seen.insert(key)
        };
        let resends: Vec<bool> = (0..head.len()).map(is_resend).collect();
        let count = Some(resends.iter().filter(|it| **it).count()).filter(|count| *count > 0)?;
        lane.drop_from_head(|index| resends[index], partitions);
        Some(count)
    }
}

/// None also where the head must stay as it is.
fn head_with_keys(lane: &Lane) -> Option<&Chunk> {
    let head = lane.head();
    let may_change = head.kind == ChunkKind::Items && head.refusal.is_none() && !lane.state.may_land_late();
    (may_change && head.keys().next().is_some()).then_some(head)
}

/// In a log with no timestamps, a record is as new as it can be.
fn time_of(clock: i64, now: Now) -> i64 {
    if clock > 0 { clock } else { now.wall_millis }
}
