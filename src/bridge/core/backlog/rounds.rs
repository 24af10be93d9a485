//! A partition with more open windows than may be parked is read in rounds. Each is handed over like an owner's turn.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::parking::Parking;
use crate::bridge::core::dispatch::Dispatcher;
use crate::bridge::core::ids::PartitionId;
use crate::bridge::core::lane::Lane;
use crate::bridge::core::offsets::{Bookmark, PartitionState, Phase, ResumePoint};
use crate::wire::Behind;

/// By epoch, where the rounds ended that were last handed over.
///
/// A commit names only some of the workflows that are behind, and from the next of them a round would never get further.
#[derive(Default)]
pub struct Rounds(BTreeMap<Arc<str>, (Bookmark, Vec<Behind>)>);

impl Rounds {
    /// The partitions whose windows from before their next round have all been sent.
    pub fn finished(
        parking: &Parking,
        Dispatcher { lanes, partitions, .. }: &Dispatcher,
    ) -> Vec<PartitionId> {
        let is_finished = |(id, state): &(PartitionId, &PartitionState)| {
            let Some(end) = state.watermark.next_round() else { return false };
            let has_earlier = |lane: &Lane| {
                let mut parts = lane.queue.undelivered().flat_map(|chunk| &chunk.parts);
                parts.any(|part| part.partition == *id && part.first < end)
            };
            state.phase == Phase::Reading
                && state.watermark.parked_from().is_none_or(|lowest| lowest >= end)
                && !parking.is_unparking(*id)
                && lanes.iter().all(|(_, lane)| lane.is_stuck() || !has_earlier(lane))
        };
        partitions.iter().filter(is_finished).map(|(id, _)| id).collect()
    }

    pub fn remember<'a>(&mut self, released: impl Iterator<Item = &'a PartitionState>) {
        for state in released.filter(|state| state.watermark.next_round().is_some()) {
            let next = Bookmark { offset: state.next(), clock: state.clock.millis() };
            let end = state.watermark.split_off_lagging(|_, _| true, |_| false, next, usize::MAX);
            self.0.insert(state.resume.epoch.clone(), end);
        }
    }

    /// What was settled stays so, but another owner may have read under other rules since.
    pub fn resume(&mut self, resume: &mut ResumePoint) {
        if let Some((rest, behind)) = self.0.remove(&resume.epoch)
            && rest.offset > resume.fetch_from.offset
            && resume.earlier.from(resume.start).is_empty()
        {
            resume.skip_to(rest, behind);
        }
    }
}
