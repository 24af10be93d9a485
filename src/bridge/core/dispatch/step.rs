//! The call that a lane's head needs next: a lookup, a measurement, or its delivery.

use std::time::Instant;

use super::call::{Call, Outgoing, Position};
use crate::bridge::core::clock::Ending;
use crate::bridge::core::lane::{Chunk, Lane, Part};
use crate::bridge::core::offsets::Partitions;
use crate::bridge::core::settings::{Lookup, Settings};
use crate::now::Now;
use crate::wire::Window;

pub enum NextCall {
    Send(Ending),
    DeadLetter,
    Ask(Call<'static>),
}

/// None where the head must wait for a commit or a dead letter.
pub fn step_to_send(
    lane: &mut Lane,
    ending: Ending,
    settings: &Settings,
    partitions: &mut Partitions,
    has_lease: bool,
) -> Option<NextCall> {
    let head = lane.head();
    let follows_dead_letter =
        |part: &Part| partitions[part.partition].refused.has_unwritten_before(part.last);
    if head.parts.iter().any(follows_dead_letter) {
        // A chunk that went on growing could always be behind some dead letter.
        lane.queue.seal_head();
        return None;
    }
    // The metadata covers the record that is held back too, so that the next owner looks its window up.
    let second = if ending.window == Window::Closed { None } else { lane.queue.second() };
    let held_back = second.and_then(|chunk| chunk.parts.first()).map(|part| (part.partition, part.first));
    let mut covered = head.parts.iter().map(|part| (part.partition, part.last)).chain(held_back);
    if !has_lease || !covered.all(|(id, offset)| offset < partitions[id].grant.until) {
        return None;
    }
    if settings.policy_of(head).is_guarded && !lane.has_credit_for(head) {
        return Some(NextCall::Ask(Call::Measure));
    }
    if let Some((id, offset)) = held_back {
        partitions[id].grant.mark_sent(offset);
    }
    Some(NextCall::Send(ending))
}

/// The question to the history, where the next signal's records may be in it.
pub fn lookup(lane: &Lane, settings: &Settings, partitions: &Partitions, now: Now) -> Option<Call<'static>> {
    let head = lane.queue.head().filter(|head| settings.policy_of(head).lookup != Lookup::Nowhere)?;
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

pub fn outgoing<'a>(
    chunk: &'a Chunk,
    ending: Ending,
    partitions: &mut Partitions,
    deadline: Instant,
) -> Outgoing<'a> {
    let position = |part: &Part| {
        let state = &mut partitions[part.partition];
        state.grant.mark_sent(part.last);
        Position { epoch: state.resume.epoch.clone(), first: part.first, last: part.last }
    };
    Outgoing { chunk, ending, positions: chunk.parts.iter().map(position).collect(), deadline }
}
