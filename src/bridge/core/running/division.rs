//! Divides `max_running` among a route's partitions. Replicas that see the same claims agree.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::wire::SlotClaim;

/// Partitions with equally many slots pass an odd one on only to one that has had none for this long.
const TURN_MILLIS: i64 = 500;

/// A partition, by its epoch.
pub type Bid<'a> = (&'a str, SlotClaim);

/// How many slots each should have. It keeps those that run. A free one goes to the partition with the fewest, and
/// among those to the one that has gone longest without.
pub fn shares(max_running: u32, bids: &[Bid]) -> Vec<u32> {
    let mut shares: Vec<u32> = bids.iter().map(|(_, claim)| claim.running).collect();
    let free = shares.iter().fold(max_running, |free, running| free.saturating_sub(*running));
    let place = |index: usize, share: u32| {
        let (epoch, claim) = bids[index];
        (share < claim.wanted).then_some(Reverse((share, claim.last_taken_at, epoch, index)))
    };
    let mut line: BinaryHeap<_> = (0..bids.len()).filter_map(|index| place(index, shares[index])).collect();
    for _ in 0..free {
        let Some(Reverse((.., index))) = line.pop() else { break };
        shares[index] += 1;
        line.extend(place(index, shares[index]));
    }
    shares
}

/// For each, the most slots that it may take while others go short of theirs. Without that, a partition would use
/// each of its slots again as it came free.
pub fn fair_limits(bids: &[Bid], shares: &[u32], now_millis: i64) -> Vec<u32> {
    let short = bids.iter().zip(shares).filter(|((_, claim), share)| claim.wanted > **share);
    let neediest = short.map(|((epoch, claim), share)| (*share, claim.last_taken_at, *epoch)).min();
    let limit = |(epoch, claim): &Bid| match neediest {
        None => u32::MAX,
        Some((share, at, its_epoch)) => {
            let goes_first = (at, its_epoch) < (claim.last_taken_at, *epoch);
            let is_its_turn = goes_first && now_millis.abs_diff(at) > TURN_MILLIS as u64;
            share.saturating_add(u32::from(!is_its_turn))
        }
    };
    bids.iter().map(limit).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bid(epoch: &str, running: u32, wanted: u32, last_taken_at: i64) -> Bid<'_> {
        (epoch, SlotClaim { held: running, running, wanted, last_taken_at, until: 0 })
    }

    #[test]
    fn free_slots_go_to_those_with_the_fewest_and_no_further_than_they_are_wanted() {
        let bids = [bid("a", 90, 100, 0), bid("b", 0, 100, 0), bid("c", 0, 2, 0), bid("d", 1, 100, 0)];
        assert_eq!(shares(100, &bids), [90, 4, 2, 4]);
        assert_eq!(shares(50, &bids), [90, 0, 0, 1]);
    }

    #[test]
    fn one_slot_goes_round_partitions_in_turn() {
        let bids = [bid("a", 1, 1, 9000), bid("b", 0, 1, 2000), bid("c", 0, 1, 1000)];
        assert_eq!(fair_limits(&bids, &shares(1, &bids), 9000), [0, 0, 1]);
        let ended = [bid("a", 0, 1, 9000), bids[1], bids[2]];
        assert_eq!(shares(1, &ended), [0, 0, 1]);
    }
}
