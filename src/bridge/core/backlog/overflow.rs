//! What gives way as the buffer fills: groups are set aside, and open windows go ahead of their end.

use std::cmp::Reverse;

use crate::bridge::core::clock::EarlySend;
use crate::bridge::core::dispatch::Dispatcher;
use crate::bridge::core::ids::LaneId;
use crate::bridge::core::lane::{Chunk, Lane, absence};
use crate::bridge::core::settings::Settings;

/// The most that a replica has aside for one route, counted once for each partition of a group.
pub const MOST_ASIDE: usize = 10_000;

/// How calls to Temporal are going.
#[derive(Clone, Copy)]
pub struct Load {
    /// Some succeed, so a lane whose calls fail has trouble of its own.
    pub is_healthy: bool,
    /// For a while no lane has waited for a free call, so records further on could be sent at once.
    pub has_spare_calls: bool,
}

/// Enough to keep a lane's signals full.
fn least_share(settings: &Settings) -> usize {
    (2 * settings.max_bytes()).max(settings.buffer_bytes / MOST_ASIDE)
}

/// What each of `count` lanes that are aside may hold. Together they take a quarter of the buffer.
pub fn share(settings: &Settings, count: usize) -> usize {
    (settings.buffer_bytes / 4 / count.max(4)).max(least_share(settings))
}

/// Whether its starts go one at a time, each after a whole run, so that two in memory are enough.
pub fn takes_turns(lane: &Lane, settings: &Settings) -> bool {
    lane.queue.undelivered().next().is_some_and(|chunk| settings.takes_turns(chunk.case))
}

/// The same as [`share`], for such a lane.
pub fn queue_share(settings: &Settings, count: usize) -> usize {
    settings.buffer_bytes / 4 / count.max(4)
}

/// Trims the largest lanes that wait for their own sake, until the buffer holds `target` bytes. Returns them.
pub fn set_aside(dispatcher: &mut Dispatcher, load: Load, target: usize) -> Vec<LaneId> {
    let Dispatcher { lanes, partitions, settings, .. } = dispatcher;
    let is_stuck = |lane: &Lane| lane.is_stuck() && (load.is_healthy || !lane.may_be_in_outage());
    let mut candidates = Vec::new();
    let mut sharing = 0;
    let aside = partitions.aside_workflows();
    for (id, lane) in lanes.iter() {
        let bytes = lane.queue.bytes;
        let is_aside = aside.contains(&lane.hash());
        // Where every lane waits for Temporal, reading on would help none, and the log would be read twice.
        let is_hot = bytes > share(settings, 1) || (bytes > least_share(settings) && load.has_spare_calls);
        let is_queue = takes_turns(lane, settings) && lane.queue.queued().nth(2).is_some();
        if is_stuck(lane) || is_hot || is_aside || is_queue {
            candidates.push((Reverse(bytes), id, is_aside));
            sharing += usize::from(!is_stuck(lane));
        }
    }
    candidates.sort_unstable();
    let mut aside_count = partitions.aside_count();
    let mut trimmed = Vec::new();
    for (_, id, is_aside) in candidates {
        if partitions.used_bytes() <= target {
            break;
        }
        if !is_aside && aside_count >= MOST_ASIDE {
            continue;
        }
        let lane = &mut lanes[id];
        let mut kept_bytes = if takes_turns(lane, settings) { queue_share } else { share }(settings, sharing);
        if is_stuck(lane) {
            lane.shrink_head(partitions);
            kept_bytes = 0;
        }
        // A start that was left in Kafka would not be fetched for the signals that wait for it.
        let kept_chunks = absence::overtaker(&lane.queue, settings).map_or(2, |index| (index + 1).max(2));
        if lane.queue.set_aside_after(kept_chunks, kept_bytes, id, partitions) {
            aside_count += usize::from(!is_aside);
            trimmed.push(id);
        }
    }
    trimmed
}

/// Lanes that wait for reading must never be what stops it. This is for those that cannot be parked. Returns the lanes
/// that now send, and how. `is_held_up` says that reading has stopped, though calls are to spare.
pub fn send_windows_early(
    Dispatcher { lanes, settings, .. }: &mut Dispatcher,
    capacity: usize,
    is_held_up: bool,
) -> (Vec<LaneId>, EarlySend) {
    let open = || {
        lanes
            .iter()
            .filter(|(id, _)| lanes.waits_for_reading(*id))
            .filter_map(|(id, lane)| Some((id, lane.queue.head()?)))
    };
    let bytes: usize = open().map(|(id, _)| lanes[id].whole_footprint()).sum();
    if bytes <= capacity / 8 * if is_held_up { 1 } else { 5 } {
        return (Vec::new(), EarlySend::None);
    }
    let goes_ahead =
        |head: &Chunk| settings.windows_of(head).is_none_or(|it| it.sends_ahead() && head.len() > 1);
    let mut chosen: Vec<_> = open().filter(|(_, head)| goes_ahead(head)).collect();
    let mut early_send = EarlySend::HoldOne;
    chosen.sort_unstable_by_key(|(_, head)| Reverse(head.footprint()));
    if chosen.is_empty() && (bytes > capacity / 8 * 5 || !lanes.will_make_room()) {
        early_send = EarlySend::Release;
        chosen = open().collect();
        chosen.sort_unstable_by_key(|(_, head)| head.last_read_at());
    }
    let mut freed = 0;
    let mut ids = Vec::new();
    for (id, head) in chosen {
        ids.push(id);
        freed += head.footprint();
        if freed > capacity / 16 {
            break;
        }
    }
    ids.iter().for_each(|id| lanes[*id].send_early(early_send));
    (ids, early_send)
}
