//! Which accumulators stay in memory, with no I/O.
//!
//! A backlog comes round to each group in turn, so to drop the least recently used would drop each just before its
//! next signal. Here those that came first stay. The others take turns in the room that is left, and their signals
//! gather in Temporal meanwhile: one replay then serves them all.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::time::{Duration, Instant};

/// The marks, in sixteenths of the memory. Runs are kept up to the first, in the order in which they came.
const KEPT: usize = 8;
/// Above this, the others leave when they have had their turn.
const CROWDED: usize = 10;
/// Above this no more are taken in.
const FULL: usize = 11;
/// Runs that have grown past this leave at once. What lies above it is for tasks in progress.
const OVERFULL: usize = 13;
const TURN: Duration = Duration::from_secs(2);
/// A run that has been unused for this long has no claim to stay.
const COLD: Duration = Duration::from_secs(10);
/// What the SDK holds for a run.
const RUN_BYTES: usize = 48 << 10;
/// From this size a run weighs at least its share of `cached_workflows`, so that the SDK's own limit, which drops the
/// least recently used, is not reached first. Smaller ones are cheaper to replay than to make wait.
const COSTLY_BYTES: usize = 64 << 10;

struct Resident {
    bytes: usize,
    weight: usize,
    loaded_at: Instant,
    used_at: Instant,
    is_leaving: bool,
}

pub struct Cache {
    sixteenth: usize,
    least_costly_weight: usize,
    runs: HashMap<String, Resident>,
    bytes: usize,
    weight: usize,
}

impl Cache {
    pub fn new(memory: usize, most_runs: usize) -> Self {
        let sixteenth = memory / 16;
        let least_costly_weight = FULL * sixteenth / most_runs.max(1);
        Self { sixteenth, least_costly_weight, runs: HashMap::new(), bytes: 0, weight: 0 }
    }

    pub fn len(&self) -> usize {
        self.runs.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn has(&self, run_id: &str) -> bool {
        self.runs.contains_key(run_id)
    }

    pub fn hold(&mut self, run_id: &str, state_bytes: usize, now: Instant) {
        let new = Resident { bytes: 0, weight: 0, loaded_at: now, used_at: now, is_leaving: false };
        let run = self.runs.entry(run_id.into()).or_insert(new);
        self.bytes -= run.bytes;
        self.weight -= run.weight;
        // The allocator rounds sizes up, and keeps pages that are partly free.
        run.bytes = RUN_BYTES + state_bytes + state_bytes / 4;
        run.weight =
            if state_bytes < COSTLY_BYTES { run.bytes } else { run.bytes.max(self.least_costly_weight) };
        run.used_at = now;
        self.bytes += run.bytes;
        self.weight += run.weight;
    }

    /// Returns whether it was asked to leave.
    pub fn release(&mut self, run_id: &str) -> bool {
        let Some(run) = self.runs.remove(run_id) else { return false };
        self.bytes -= run.bytes;
        self.weight -= run.weight;
        run.is_leaving
    }

    pub fn has_room_for_a_run(&self) -> bool {
        self.weight <= FULL * self.sixteenth
    }

    pub fn has_room_for_a_task(&self, task_bytes: usize) -> bool {
        task_bytes <= (16 - OVERFULL) * self.sixteenth
    }

    /// The runs to evict. Each is named once, and counts until it is released.
    pub fn poll_evictions(&mut self, is_in_task: impl Fn(&str) -> bool, now: Instant) -> Vec<String> {
        let sixteenth = self.sixteenth;
        if self.weight <= CROWDED * sixteenth {
            return Vec::new();
        }
        let mut staying: Vec<_> = self.runs.iter_mut().filter(|(_, run)| !run.is_leaving).collect();
        let mut weight: usize = staying.iter().map(|(_, run)| run.weight).sum();
        staying.sort_by_key(|(_, run)| run.loaded_at);
        let mut kept_weight = 0;
        let mut candidates = Vec::new();
        for (run_id, run) in staying {
            let claim = if now - run.used_at >= COLD {
                Standing::Cold
            } else if kept_weight + run.weight <= KEPT * sixteenth {
                kept_weight += run.weight;
                continue;
            } else if now - run.loaded_at >= TURN {
                Standing::HadItsTurn
            } else {
                Standing::HasItsTurn
            };
            if !is_in_task(run_id) {
                candidates.push((claim, run_id, run));
            }
        }
        candidates.sort_by_key(|(claim, _, run)| (*claim, Reverse(run.bytes)));
        let mut leaving = Vec::new();
        for (claim, run_id, run) in candidates {
            let mark = if claim == Standing::HasItsTurn { OVERFULL } else { CROWDED };
            if weight <= mark * sixteenth {
                break;
            }
            weight -= run.weight;
            run.is_leaving = true;
            leaving.push(run_id.clone());
        }
        leaving
    }
}

/// The weakest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Standing {
    Cold,
    HadItsTurn,
    HasItsTurn,
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    #[test]
    fn a_backlog_that_comes_round_to_each_group_is_taken_in_with_few_replays() {
        take_in_backlog(128 << 20, 1000);
    }

    #[test]
    fn so_it_is_where_the_count_of_runs_is_the_limit() {
        take_in_backlog(8 << 30, 50);
    }

    fn take_in_backlog(memory: usize, most_runs: usize) {
        let (groups, rounds, signal_bytes) = (300, 12, 256 << 10);
        let (mut cache, mut now) = (Cache::new(memory, most_runs), Instant::now());
        let (mut histories, mut waiting, mut loads) = (vec![0; groups], VecDeque::new(), 0);
        for step in 0.. {
            now += Duration::from_millis(10);
            if step < groups * rounds {
                let group = step % groups;
                histories[group] += signal_bytes;
                if cache.has(&group.to_string()) {
                    cache.hold(&group.to_string(), histories[group], now);
                } else if !waiting.contains(&group) {
                    waiting.push_back(group);
                }
            } else if waiting.is_empty() {
                break;
            }
            while cache.has_room_for_a_run()
                && let Some(group) = waiting.pop_front()
            {
                cache.hold(&group.to_string(), histories[group], now);
                loads += 1;
            }
            assert!(cache.bytes() <= memory * 14 / 16 && cache.len() <= most_runs + 1);
            for run_id in cache.poll_evictions(|_| false, now) {
                assert!(cache.release(&run_id));
            }
            assert!(step < 20_000, "some groups never get their turn");
        }
        assert!(loads < groups * rounds / 3, "{loads} loads");
    }

    #[test]
    fn a_run_larger_than_the_memory_leaves_once_its_task_has_ended() {
        let (mut cache, now) = (Cache::new(1 << 20, 1000), Instant::now());
        cache.hold("large", 2 << 20, now);
        assert!(cache.poll_evictions(|_| true, now).is_empty());
        assert_eq!(cache.poll_evictions(|_| false, now), ["large"]);
        assert!(cache.poll_evictions(|_| false, now).is_empty() && !cache.has_room_for_a_run());
        cache.release("large");
        assert!(cache.has_room_for_a_run());
    }
}
