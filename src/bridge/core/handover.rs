//! The steps by which a replica gives partitions up.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::ids::PartitionId;
use super::lane::{Chunk, ChunkKind, Lane, Wait};
use super::offsets::{Commit, Phase};
use super::state::Core;
use crate::now::Now;

const FINAL_COMMIT_TRIES: u32 = 3;

#[derive(Clone, Copy)]
enum Stage {
    /// The partitions' items go out as soon as the rate allows.
    Draining {
        until: Instant,
    },
    /// Nothing more of them is sent.
    Abandoned,
    CommitDue,
    Committing,
    Done,
}

pub struct Handover {
    partition_ids: Vec<PartitionId>,
    stage: Stage,
    commit_tries: u32,
}

impl Handover {
    /// Takes the next step, unless it must wait. Returns whether it did.
    fn advance(&mut self, core: &mut Core, now: Instant) -> bool {
        self.stage = match self.stage {
            Stage::Draining { until } if now < until && self.has_work(core) => return false,
            Stage::Draining { .. } => {
                self.abandon(core, now);
                Stage::Abandoned
            }
            // A call or commit that landed after the next owner began would undo its work.
            Stage::Abandoned | Stage::Committing
                if self.is_calling(core) || core.committer.is_committing() =>
            {
                return false;
            }
            Stage::Committing if !core.committer.has_failed() => Stage::Done,
            Stage::Abandoned | Stage::Committing if self.commit_tries == 0 => Stage::Done,
            Stage::Abandoned | Stage::Committing => Stage::CommitDue,
            Stage::CommitDue | Stage::Done => return false,
        };
        true
    }

    /// It sends what it can in `drain`. Without `commits` the partitions are lost, or their logs were replaced.
    pub fn begin(
        core: &mut Core,
        partition_ids: &[PartitionId],
        drain: Option<Duration>,
        commits: bool,
        now: Instant,
    ) -> Self {
        core.end_refetch(now);
        core.dispatcher.partitions.set_phase(partition_ids, Phase::Draining);
        core.dispatcher.reschedule_all(now);
        let commit_tries = if commits { FINAL_COMMIT_TRIES } else { 0 };
        let mut handover = Self {
            partition_ids: partition_ids.into(),
            stage: Stage::Draining { until: now + drain.unwrap_or_default() },
            commit_tries,
        };
        // Before another call can begin.
        if drain.is_none() {
            handover.advance(core, now);
        }
        handover
    }

    /// Moves on as far as it can, and gives the commit that is due. None is, between the drain and the last commit.
    pub fn poll(&mut self, core: &mut Core, now: Now) -> Option<Commit> {
        while self.advance(core, now.instant) {}
        match self.stage {
            Stage::Draining { .. } => core.poll_routine_commit(now),
            Stage::CommitDue => {
                let commit = core.committer.begin(&self.partition_ids, &mut core.dispatcher.partitions, now);
                self.commit_tries -= 1;
                self.stage = if commit.is_some() { Stage::Committing } else { Stage::Done };
                commit.map(Commit::into_last)
            }
            Stage::Abandoned | Stage::Committing | Stage::Done => None,
        }
    }

    /// The partitions to forget, once it is done.
    pub fn released(&self) -> Option<&[PartitionId]> {
        matches!(self.stage, Stage::Done).then_some(&self.partition_ids)
    }

    /// Whether waiting longer would settle more. Holds, pauses, queues, missing workflows and open windows are not waited for.
    fn has_work(&self, Core { dispatcher, .. }: &Core) -> bool {
        let lanes = &dispatcher.lanes;
        let is_free = |id, lane: &Lane| {
            matches!(lane.wait(), Wait::Turn)
                && !dispatcher.orders.pause(lane)
                && !lanes.waits_for_reading(id)
                && !lanes.is_queued(id)
        };
        let mut free = dispatcher.lanes.iter().filter(|(id, lane)| is_free(*id, lane));
        free.any(|(_, lane)| lane.queue.undelivered().any(|chunk| chunk.touches(&self.partition_ids)))
            || dispatcher.partitions.iter().any(|(_, state)| state.refused.has_unwritten_before(i64::MAX))
    }

    fn is_calling(&self, core: &Core) -> bool {
        let mut in_flight = core.dispatcher.lanes.iter().filter_map(|(_, lane)| lane.queue.in_flight());
        in_flight.any(|chunk| chunk.touches(&self.partition_ids))
    }

    /// Forgets the partitions' queued items. Their next owner reads them again, unless the log has lost them.
    fn abandon(&self, core: &mut Core, now: Instant) {
        let lost_from =
            |id: &PartitionId| Some((*id, core.dispatcher.partitions.get(*id)?.fate.lost_from()?));
        let lost = undelivered(core, &self.partition_ids.iter().filter_map(lost_from).collect());
        core.lost.extend(lost.into_iter().filter(|(_, count)| *count > 0));
        core.dispatcher.partitions.set_phase(&self.partition_ids, Phase::Abandoned);
        core.dispatcher
            .lanes
            .iter_mut()
            .for_each(|lane| lane.forget_given_up(&mut core.dispatcher.partitions));
        core.dispatcher.runs.forget_given_up(&core.dispatcher.partitions);
        core.dispatcher.reschedule_all(now);
    }
}

/// For each of these partitions: at most how many records are undelivered, from its offset on.
fn undelivered(core: &Core, from: &BTreeMap<PartitionId, i64>) -> BTreeMap<PartitionId, i64> {
    let unread = |(&id, &from): (&PartitionId, &i64)| {
        let state = &core.dispatcher.partitions[id];
        (id, core.lag_from(id, state.watermark.lowest_in_kafka().max(from)).max(0))
    };
    let mut counts: BTreeMap<_, _> = from.iter().map(unread).collect();
    let chunks = core.dispatcher.lanes.iter().flat_map(|(_, lane)| lane.queue.undelivered());
    for (id, offset) in chunks.filter(|it| it.kind != ChunkKind::Placeholder).flat_map(Chunk::offsets) {
        counts.entry(id).and_modify(|count| *count += i64::from(offset >= from[&id]));
    }
    counts
}
