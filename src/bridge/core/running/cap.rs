//! Keeps `max_running` over all replicas, through the claims in the group's commits.
//!
//! A replica commits a partition's claim, and then reads every partition's. It uses the claim only if all of them
//! together fit. Of two replicas that claim at once, the later to read sees both, so they cannot both be wrong.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::division::{Bid, fair_limits, shares};
use super::slots::Slots;
use crate::bridge::core::dispatch::Lanes;
use crate::bridge::core::ids::PartitionId;
use crate::bridge::core::offsets::Partitions;
use crate::bridge::core::settings::Settings;
use crate::now::Now;
use crate::wire::SlotClaim;

const PLAN_PAUSE: Duration = Duration::from_millis(10);
/// Between two readings of the claims while another replica may give a slot up, and at other times.
const SHORT_READ_PAUSE: Duration = Duration::from_millis(100);
const READ_PAUSE: Duration = Duration::from_millis(500);
/// Each this many claims add another such pause.
const CLAIMS_A_PAUSE: u32 = 200;
/// A commit lets this many more starts go than the partition has slots, so that not each needs one. The next owner
/// must read as far before it starts any.
const STARTS_AHEAD: usize = 4;
const MOST_STARTS_AHEAD: usize = 256;

/// Of all the route's partitions, each with its epoch.
pub type Claims = Vec<(String, SlotClaim)>;

pub struct Cap {
    max_running: u32,
    /// As they were last read.
    claims: Claims,
    /// Something has changed since the last plan.
    is_stale: bool,
    planned_at: Instant,
    read_at: Instant,
    read_pause: Option<Duration>,
}

impl Cap {
    pub fn new(max_running: u32, now: Instant) -> Self {
        Self {
            max_running,
            claims: Claims::new(),
            is_stale: false,
            planned_at: now,
            read_at: now,
            read_pause: None,
        }
    }

    pub fn note_change(&mut self) {
        self.is_stale = true;
    }

    pub fn next_wake(&self) -> Option<Instant> {
        self.is_stale.then_some(self.planned_at + PLAN_PAUSE)
    }

    /// Whether this replica has or wants any slot, so that each commit is followed by a reading.
    pub fn is_in_use(&self) -> bool {
        self.read_pause.is_some()
    }

    pub fn is_read_due(&self, now: Instant) -> bool {
        self.read_pause.is_some_and(|pause| now >= self.read_at + pause)
    }

    /// None where they could not be read.
    pub fn handle_claims(&mut self, claims: Option<Claims>, partitions: &mut Partitions, now: Instant) {
        (self.read_at, self.is_stale) = (now, true);
        let Some(claims) = claims else { return };
        let total: u64 = claims.iter().map(|(_, claim)| u64::from(claim.held)).sum();
        if total <= self.max_running.into() {
            let held: foldhash::HashMap<&str, u32> =
                claims.iter().map(|(it, claim)| (&**it, claim.held)).collect();
            for state in partitions.iter_mut().filter(|state| state.slots.inherited.is_none()) {
                let proven =
                    held.get(&*state.resume.epoch).map_or(0, |held| state.slots.planned.held.min(*held));
                state.slots.granted = state.slots.granted.max(proven);
            }
        }
        self.claims = claims;
    }

    /// Says what each partition claims with its next commit.
    pub fn plan(&mut self, lanes: &Lanes, settings: &Settings, partitions: &mut Partitions, now: Now) {
        if !self.is_stale || now.instant < self.planned_at + PLAN_PAUSE {
            return;
        }
        (self.is_stale, self.planned_at) = (false, now.instant);
        let mut ids: Vec<PartitionId> = partitions.iter().map(|(id, _)| id).collect();
        ids.sort_unstable();
        for id in &ids {
            if has_found_running(*id, lanes, settings, partitions) {
                partitions[*id].slots.inherited = None;
                self.ask(*id, &mut partitions[*id].slots, lanes);
            }
        }
        let epochs: Vec<_> = ids.iter().map(|id| partitions[*id].resume.epoch.clone()).collect();
        let own: BTreeSet<&str> = epochs.iter().map(|epoch| &**epoch).collect();
        let others = self.claims.iter().map(|(epoch, claim)| (&**epoch, *claim));
        let others: Vec<Bid> = others.filter(|(epoch, _)| !own.contains(epoch)).collect();
        let mut bids: Vec<Bid> =
            ids.iter().zip(&epochs).map(|(id, epoch)| (&**epoch, partitions[*id].slots.planned)).collect();
        bids.extend(&others);
        let shares = shares(self.max_running, &bids);
        let limits = fair_limits(&bids, &shares, now.wall_millis);

        let mut room =
            others.iter().fold(self.max_running, |room, (_, claim)| room.saturating_sub(claim.held));
        let others_hold_any = room < self.max_running;
        for (index, id) in ids.iter().enumerate() {
            let slots = &mut partitions[*id].slots;
            (slots.fair_limit, slots.granted) = (limits[index], slots.granted.min(shares[index]));
            slots.planned.held = slots.granted.max(slots.planned.running);
            room = room.saturating_sub(slots.planned.held);
        }
        let mut by_need: Vec<usize> = (0..ids.len()).collect();
        by_need.sort_by_key(|index| (bids[*index].1.running, bids[*index].1.last_taken_at));
        for index in by_need {
            let planned = &mut partitions[ids[index]].slots.planned;
            let more = (shares[index] - planned.held).min(room);
            (planned.held, room) = (planned.held + more, room - more);
        }

        let wants_more = partitions.iter().any(|(_, state)| state.slots.planned.wanted > state.slots.granted);
        let pause = if wants_more && others_hold_any { SHORT_READ_PAUSE } else { READ_PAUSE };
        let is_in_use = partitions.iter().any(|(_, state)| state.slots.planned.wanted > 0);
        self.read_pause = is_in_use.then(|| pause * (1 + self.claims.len() as u32 / CLAIMS_A_PAUSE));
    }

    /// Plans all of a partition's claim but what it holds.
    fn ask(&self, id: PartitionId, slots: &mut Slots, lanes: &Lanes) {
        let waiting = u32::try_from(lanes.slot_line_length(id)).unwrap_or(u32::MAX);
        slots.planned = SlotClaim {
            running: slots.taken,
            wanted: slots.taken.saturating_add(waiting).min(self.max_running).max(slots.taken),
            last_taken_at: slots.last_taken_at,
            ..slots.planned
        };
        let mut offsets = lanes.slot_line(id).map(|lane| lanes[lane].head().parts[0].first).peekable();
        if offsets.peek().is_some_and(|first| slots.lacks_commit_for(*first)) {
            let ahead = (slots.planned.wanted as usize).min(MOST_STARTS_AHEAD) + STARTS_AHEAD;
            slots.asked_until = offsets.take(ahead).fold(slots.asked_until, |until, it| until.max(it + 1));
        }
    }
}

/// Whether every record that the partition's last owner may have started has been read again.
fn has_found_running(id: PartitionId, lanes: &Lanes, settings: &Settings, partitions: &Partitions) -> bool {
    let state = &partitions[id];
    let Some(claim) = state.slots.inherited else { return true };
    // Its lanes may be gone, and the claim goes on to the next owner as it is.
    if partitions.is_given_up(id) {
        return false;
    }
    // A lane keeps its order, so nothing was started behind a record that has not been delivered.
    let is_at_undelivered = |lane| {
        lanes[lane].queue.has_records_of(id)
            && (lanes.is_queued(lane) || !lanes[lane].must_filter(settings, partitions))
    };
    let mut unread =
        state.asides().iter().filter(|(_, aside)| aside.is_inherited && aside.from.offset < claim.until);
    state.next() >= claim.until && unread.all(|(_, aside)| aside.lane.is_some_and(is_at_undelivered))
}
