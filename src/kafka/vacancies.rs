//! Finds partitions that a group has left to no member.
//!
//! librdkafka joins again when the topics that it sees change, but assigns what the coordinator sees. A coordinator
//! that hears of a topic or partition a moment later leaves it out until the next rebalance, which may never come.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::Result;
use futures::FutureExt;
use tokio::task::JoinHandle;

use super::{Cluster, Partition};

/// A new partition is vacant for up to one refresh of the metadata, which is shorter than this.
const LOOK_INTERVAL: Duration = Duration::from_secs(12);
const FEWEST_LOOKS: u32 = 2;
const MOST_LOOKS: u32 = 64;

enum Look {
    AllOwned,
    Vacant(Partition),
    /// The group is in a rebalance, or Kafka did not answer.
    Unknown,
}

pub struct Vacancies {
    cluster: Cluster,
    group: String,
    look: Option<JoinHandle<Look>>,
    look_at: Instant,
    streak: Streak,
}

impl Vacancies {
    pub fn new(cluster: &Cluster, group: &str) -> Self {
        Self {
            cluster: cluster.clone(),
            group: group.into(),
            look: None,
            look_at: Instant::now() + LOOK_INTERVAL,
            streak: Streak { looks: 0, needed: FEWEST_LOOKS },
        }
    }

    /// Whether this member, which owns so many of the topics' partitions, must join anew. It never blocks.
    pub fn need_a_rebalance(&mut self, topics: &[String], owned: usize) -> bool {
        if self.look.is_none() && Instant::now() >= self.look_at {
            let (cluster, group, topics) = (self.cluster.clone(), self.group.clone(), topics.to_vec());
            let look = move || look(&cluster, &group, &topics, owned).unwrap_or(Look::Unknown);
            self.look = Some(tokio::task::spawn_blocking(look));
        }
        let finished = self.look.take_if(|look| look.is_finished());
        let Some(Ok(look)) = finished.and_then(FutureExt::now_or_never) else { return false };
        self.look_at = Instant::now() + LOOK_INTERVAL;
        let Some(partition) = self.streak.add(look) else { return false };
        tracing::warn!(group = self.group, "{partition} seems to have no owner; joining the group again");
        true
    }
}

/// It blocks.
fn look(cluster: &Cluster, group: &str, topics: &[String], owned: usize) -> Result<Look> {
    let mut partitions = Vec::new();
    for topic in topics {
        let count = cluster.describe(topic)?.map_or(0, |info| info.partitions as i32);
        partitions.extend((0..count).map(|index| Partition { topic: topic.clone(), index }));
    }
    if owned >= partitions.len() {
        return Ok(Look::AllOwned);
    }
    let assigned = match cluster.assigned_partitions(group) {
        Ok(Some(assigned)) => assigned,
        // A member with nothing to give up loses little by asking again.
        Err(_) if owned == 0 => BTreeSet::new(),
        _ => return Ok(Look::Unknown),
    };
    let vacant = partitions.into_iter().find(|partition| !assigned.contains(partition));
    Ok(vacant.map_or(Look::AllOwned, Look::Vacant))
}

/// Looks in a row that found a vacancy. Where a rebalance does not end it, the next one waits twice as long.
struct Streak {
    looks: u32,
    needed: u32,
}

impl Streak {
    /// Returns the partition when it has been vacant for long enough.
    fn add(&mut self, look: Look) -> Option<Partition> {
        let looks = std::mem::take(&mut self.looks) + 1;
        match look {
            Look::AllOwned => self.needed = FEWEST_LOOKS,
            Look::Unknown => {}
            Look::Vacant(_) if looks < self.needed => self.looks = looks,
            Look::Vacant(partition) => {
                self.needed = MOST_LOOKS.min(2 * self.needed);
                return Some(partition);
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The places of the looks that call for a rebalance.
    fn rebalances(looks: &str) -> Vec<usize> {
        let mut streak = Streak { looks: 0, needed: FEWEST_LOOKS };
        let look = |letter| match letter {
            'v' => Look::Vacant(Partition { topic: "orders".into(), index: 0 }),
            'o' => Look::AllOwned,
            _ => Look::Unknown,
        };
        looks.char_indices().filter_map(|(at, letter)| streak.add(look(letter)).map(|_| at)).collect()
    }

    #[test]
    fn a_vacancy_that_passes_calls_for_nothing() {
        assert_eq!(rebalances("vov?vo"), [0; 0]);
    }

    #[test]
    fn one_that_lasts_calls_for_rebalances_ever_more_seldom_until_it_ends() {
        assert_eq!(rebalances(&"v".repeat(200)), [1, 5, 13, 29, 61, 125, 189]);
        assert_eq!(rebalances("vv?vvvvovv"), [1, 6, 9]);
    }
}
