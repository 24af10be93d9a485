//! The call that a lane's head needs next: a lookup, a measurement, or its delivery.
//!
//! Before a chunk is sent: what the history is known to hold is dropped; a chunk that may be there is looked
//! up; resends are dropped; a start waits for its turn;
//! the lease must cover every offset; and the history is measured if the lane's credit is spent.

use std::time::Instant;

use super::call::{Call, Outgoing, Position};
use super::lanes::Wakeup;
use super::orders::Ends;
use super::resends::RecentKeys;
use crate::bridge::core::clock::{Cut, Ending};
use crate::bridge::core::lane::{ChunkKind, Lane, Part};
use crate::bridge::core::offsets::{PartitionState, Partitions};
use crate::bridge::core::settings::{Lookup, Settings};
use crate::now::Now;
use crate::wire::Window;

pub enum NextCall {
    Send(Ending),
    Reply,
    DeadLetter,
    Ask(Call<'static>),
}

/// Why a lane that was ready makes no call now.
pub enum NoCall {
    NotDue,
    /// It waits for a commit or a dead letter.
    Blocked,
    /// This many items were dropped, since the history has them.
    Delivered(usize),
    /// This many were dropped as starts whose ID is taken, or as resends.
    Duplicates(usize),
    /// Its head is a start that waits for its turn.
    Queued(Wakeup),
    GivenUp {
        skipped: usize,
        was_waiting: bool,
    },
}

/// `turn` is where a start must wait first, and `abandoned` is given where an operator has given the head up.
pub fn next_call(
    lane: &mut Lane,
    settings: &Settings,
    partitions: &mut Partitions,
    keys: &mut RecentKeys,
    (has_lease, turn, abandoned): (bool, Option<Wakeup>, Option<&Ends>),
    now: Now,
) -> Result<NextCall, NoCall> {
    // A record of a partition that was just taken over may have joined while the lane waited for a call.
    if lane.opens_at(settings, partitions) > Some(now.instant) {
        return Err(NoCall::NotDue);
    } else if lane.head().applied_in.is_some() {
        return Ok(NextCall::Reply);
    } else if let Some(dropped) =
        lane.drop_delivered(settings, partitions, |key| keys.remember(key, now.wall_millis))
    {
        return Err(NoCall::Delivered(dropped));
    } else if lane.drop_duplicate(settings, partitions) {
        return Err(NoCall::Duplicates(1));
    } else if let Some(ends) = abandoned {
        if let Some(question) = lookup(lane, settings, partitions, now) {
            return Ok(NextCall::Ask(question));
        }
        return match has_lease.then(|| lane.abandon(ends, partitions)) {
            Some(true) => Ok(NextCall::DeadLetter),
            Some(false) => Err(NoCall::NotDue),
            None => Err(NoCall::Blocked),
        };
    } else if let Some(place @ Wakeup::Slot { .. }) = turn.filter(|_| !may_be_running(lane, partitions)) {
        return Err(NoCall::Queued(place));
    } else if let Some(question) =
        lookup(lane, settings, partitions, now).or_else(|| keys.question(lane, partitions, now))
    {
        return Ok(NextCall::Ask(question));
    } else if let Some(dropped) = keys.drop_resends(lane, partitions, now) {
        return Err(NoCall::Duplicates(dropped));
    } else if let Some(place) = turn {
        return Err(NoCall::Queued(place));
    } else if lane.head().refusal.is_some() || (lane.head().is_given_up() && has_lease) {
        return Ok(NextCall::DeadLetter);
    }
    if lane.head().kind == ChunkKind::Abandoned {
        return Err(NoCall::Blocked);
    }
    let was_waiting = lane.waits_for_workflow();
    if has_lease && let Some(skipped) = lane.give_up(settings, partitions) {
        return Err(NoCall::GivenUp { skipped, was_waiting });
    }
    let ending = match lane.cut(settings, partitions, now.instant) {
        Cut::Send { count, ending } => {
            lane.queue.split_at(0, count, partitions);
            ending
        }
        Cut::Discard => {
            lane.queue.replace_at(0, Vec::new(), partitions);
            return Err(NoCall::NotDue);
        }
        Cut::Wait { .. } | Cut::WaitForRefetch => return Err(NoCall::NotDue),
    };
    let head = lane.head();
    let follows_dead_letter =
        |part: &Part| partitions[part.partition].refused.has_unwritten_before(part.last);
    if head.parts.iter().any(follows_dead_letter) {
        // A chunk that went on growing could always be behind some dead letter.
        lane.queue.seal_head();
        return Err(NoCall::Blocked);
    }
    // The metadata covers the record that is held back too, so that the next owner looks its window up.
    let second = if ending.window == Window::Closed { None } else { lane.queue.second() };
    let held_back = second.and_then(|chunk| chunk.parts.first()).map(|part| (part.partition, part.first));
    let mut covered = head.parts.iter().map(|part| (part.partition, part.last)).chain(held_back);
    if !has_lease || !covered.all(|(id, offset)| offset < partitions[id].grant.until) {
        return Err(NoCall::Blocked);
    }
    if settings.policy_of(head).is_guarded && !lane.has_credit_for(head) {
        return Ok(NextCall::Ask(Call::Measure));
    }
    if let Some((id, offset)) = held_back {
        partitions[id].grant.mark_sent(offset);
    }
    Ok(NextCall::Send(ending))
}

/// Whether the head may have been started. Thousands of others may wait for slots, and are looked up at their turn.
fn may_be_running(lane: &Lane, partitions: &Partitions) -> bool {
    let Part { partition, first, .. } = lane.head().parts[0];
    lane.state.needs_lookup() || first < partitions[partition].slots.inherited_until
}

/// The question to the history, where the next signal's records may be in it.
fn lookup(lane: &Lane, settings: &Settings, partitions: &Partitions, now: Now) -> Option<Call<'static>> {
    let head = lane.queue.head().filter(|head| settings.policy_of(head).lookup != Lookup::WorkflowId)?;
    let mut epochs = Vec::new();
    let mut since = now.wall_millis_at(head.opened_at);
    for part in lane.deciding(settings).flat_map(|chunk| &chunk.parts) {
        let resume = &partitions[part.partition].resume;
        let is_suspect = lane.suspects(part, partitions);
        if is_suspect {
            since = since.min(resume.suspect_since);
        }
        let is_unsure = lane.state.needs_lookup() && head.touches(&[part.partition]);
        if (is_suspect || is_unsure) && epochs.iter().all(|(id, _)| *id != part.partition) {
            epochs.push((part.partition, resume.epoch.clone()));
        }
    }
    let runs_again = settings.policy_of(head).lookup == Lookup::AllRuns;
    (!epochs.is_empty()).then_some(Call::Lookup { epochs, since, runs_again })
}

/// For the lane's first chunk, which may be in flight.
pub fn outgoing<'a>(
    lane: &'a Lane,
    ending: Ending,
    partitions: &mut Partitions,
    deadline: Instant,
    now: Now,
) -> Outgoing<'a> {
    let chunk = lane.queue.undelivered().next().expect("the call is about a chunk");
    let mut sent_since = lane.unanswered_since.map(|at| now.wall_millis_at(at));
    let position = |part: &Part| {
        let PartitionState { resume, grant, .. } = &mut partitions[part.partition];
        if part.first < resume.suspect_until {
            sent_since = Some(resume.suspect_since);
        }
        if chunk.applied_in.is_none() {
            grant.mark_sent(part.last);
        }
        Position { epoch: resume.epoch.clone(), first: part.first, last: part.last }
    };
    let positions = chunk.parts.iter().map(position).collect();
    Outgoing {
        chunk,
        ending,
        window: lane.window(),
        can_gather: lane.can_gather(),
        positions,
        deadline,
        sent_since,
        open_run: lane.open_run.clone(),
        carried_keys: &lane.carried_keys,
    }
}
