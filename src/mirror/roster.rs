//! What one shard knows of its workflows, with no I/O: which are due, which are done, and what may be forgotten.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use super::discovery::Listed;
use crate::temporal::{PageSize, backoff};
use crate::wire::checkpoint::Checkpoint;

const IDLE_SLOWDOWN: u32 = 8;
const LONGEST_BACKOFF: Duration = Duration::from_secs(10);
const PARKED_PAUSE: Duration = Duration::from_secs(10);
/// The reason of a closed run that is pinned to a worker version which has no workers and will get none.
pub const DRAINED: &str = "version_drained";

#[derive(Clone, Debug)]
pub struct Stuck {
    pub reason: &'static str,
    pub detail: String,
}

/// What is remembered of the run that is being read. None of it is stored.
#[derive(Clone, Default)]
pub struct Reading {
    /// The history's length when all was last read. While that stands there is nothing new.
    pub read_at_length: Option<i64>,
    /// The stream's head when it was last asked for.
    pub head: u64,
    /// Kafka refused an event below this offset, so events go one at a time to find it.
    pub singly_until: u64,
    /// The run is known to go on with the stream of the run before it.
    pub inherits: bool,
    /// A query showed less than has been copied, so the last event must be compared before any more is.
    pub went_back: bool,
    pub page_size: PageSize,
    pub acked: u64,
    pub acked_at: Option<Instant>,
}

impl Reading {
    /// Whether the run is known to have the stream that the checkpoint counts, and not a fresh one.
    pub fn has_stream_of(&self, chain: &Checkpoint) -> bool {
        self.inherits || chain.run_id == chain.first_run_id
    }

    pub fn note_going_back(&mut self, head: u64, copied: u64) -> Stuck {
        self.went_back = true;
        let detail =
            format!("its worker says that the stream ends at offset {head}, but {copied} events were copied");
        Stuck { reason: "went_back", detail }
    }
}

/// A chain whose last run cannot be read until an operator acts. Later chains go before it.
#[derive(Clone)]
pub struct Parked {
    first_run_id: String,
    pub stuck: Stuck,
    retry_at: Instant,
}

/// One workflow ID. Its chains of runs are copied one after another, oldest first.
#[derive(Clone, Default)]
pub struct Followed {
    /// Listed runs whose chain is not known yet.
    pub unplaced: Vec<Listed>,
    /// Finished ones stay until the horizon passes them.
    pub chains: Vec<Checkpoint>,
    /// The chains that have no checkpoint in Kafka yet.
    pub unstored: Vec<String>,
    /// The runs that have been placed: their chain, and when they started.
    pub runs: HashMap<String, (String, i64)>,
    pub reading: Reading,
    pub stuck: Option<Stuck>,
    /// For whichever reasons.
    pub stuck_since: Option<Instant>,
    pub parked: Vec<Parked>,
}

impl Followed {
    pub fn current(&self) -> Option<usize> {
        self.chains
            .iter()
            .enumerate()
            .filter(|(_, chain)| chain.finished_at.is_none())
            .filter(|(_, chain)| self.parked.iter().all(|parked| parked.first_run_id != chain.first_run_id))
            .min_by_key(|(_, chain)| chain.started_at)
            .map(|(index, _)| index)
    }

    pub fn park(&mut self, index: usize, stuck: Stuck, now: Instant) {
        let first_run_id = self.chains[index].first_run_id.clone();
        self.parked.push(Parked { first_run_id, stuck, retry_at: now + PARKED_PAUSE });
        self.reading = Reading::default();
    }

    /// The index of a parked chain whose turn has come. It stays parked.
    pub fn parked_to_retry(&mut self, now: Instant) -> Option<usize> {
        let parked = self
            .parked
            .iter_mut()
            .filter(|parked| parked.retry_at <= now)
            .min_by_key(|parked| parked.retry_at)?;
        parked.retry_at = now + PARKED_PAUSE;
        self.chains.iter().position(|chain| chain.first_run_id == parked.first_run_id)
    }

    pub fn unpark(&mut self, index: usize) {
        self.parked.retain(|parked| parked.first_run_id != self.chains[index].first_run_id);
        self.reading = Reading::default();
    }

    fn has_work(&self) -> bool {
        !self.unplaced.is_empty() || !self.parked.is_empty() || self.current().is_some()
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Pace {
    /// More is ready.
    AtOnce,
    Busy,
    Idle,
}

struct Entry {
    followed: Followed,
    /// Listed while a visit was out.
    late: Vec<Listed>,
    turn: Turn,
    /// Visits in a row that found nothing, or that failed.
    fruitless: u32,
}

#[derive(PartialEq)]
enum Turn {
    Due(Instant),
    Visiting,
    Resting,
}

pub struct Roster {
    /// Runs that closed before this are finished, unless a checkpoint says otherwise.
    pub horizon: i64,
    interval: Duration,
    entries: HashMap<String, Entry>,
    /// Stuck workflows queue apart, as their visits can take a whole timeout each.
    queues: [BTreeSet<(Instant, String)>; 2],
    random: fastrand::Rng,
}

impl Roster {
    pub fn new(checkpoints: Vec<Checkpoint>, horizon: i64, interval: Duration, now: Instant) -> Self {
        let mut roster = Self {
            horizon,
            interval,
            entries: HashMap::new(),
            queues: Default::default(),
            random: fastrand::Rng::new(),
        };
        for checkpoint in checkpoints {
            let workflow_id = checkpoint.workflow_id.clone();
            let followed = &mut roster.entry(&workflow_id).followed;
            for run_id in [&checkpoint.first_run_id, &checkpoint.run_id] {
                followed
                    .runs
                    .insert(run_id.clone(), (checkpoint.first_run_id.clone(), checkpoint.started_at));
            }
            followed.chains.push(checkpoint);
            roster.wake(&workflow_id, now);
        }
        roster
    }

    fn entry(&mut self, workflow_id: &str) -> &mut Entry {
        self.entries.entry(workflow_id.into()).or_insert_with(|| Entry {
            followed: Followed::default(),
            late: Vec::new(),
            turn: Turn::Resting,
            fruitless: 0,
        })
    }

    fn wake(&mut self, workflow_id: &str, at: Instant) {
        if let Some(entry) = self
            .entries
            .get_mut(workflow_id)
            .filter(|entry| entry.turn == Turn::Resting && entry.followed.has_work())
        {
            entry.turn = Turn::Due(at);
            self.queues[usize::from(entry.followed.stuck.is_some())].insert((at, workflow_id.into()));
        }
    }

    pub fn is_new(&self, run: &Listed) -> bool {
        let is_known = |entry: &Entry| {
            entry.followed.runs.contains_key(&run.run_id)
                || entry.followed.unplaced.iter().chain(&entry.late).any(|known| known.run_id == run.run_id)
        };
        run.closed_at.is_none_or(|at| at >= self.horizon)
            && !self.entries.get(&run.workflow_id).is_some_and(is_known)
    }

    pub fn add(&mut self, run: Listed, now: Instant) {
        if self.is_new(&run) {
            let workflow_id = run.workflow_id.clone();
            let entry = self.entry(&workflow_id);
            if entry.turn == Turn::Visiting { &mut entry.late } else { &mut entry.followed.unplaced }
                .push(run);
            self.wake(&workflow_id, now);
        }
    }

    pub fn next_due(&self, stuck: bool) -> Option<Instant> {
        self.queues[usize::from(stuck)].first().map(|(at, _)| *at)
    }

    /// Lends out the workflow that is due first. [`Roster::end_visit`] takes it back.
    pub fn begin_visit(&mut self, stuck: bool) -> Option<(String, Followed)> {
        let (_, workflow_id) = self.queues[usize::from(stuck)].pop_first()?;
        let entry = self.entries.get_mut(&workflow_id)?;
        entry.turn = Turn::Visiting;
        Some((workflow_id, entry.followed.clone()))
    }

    pub fn end_visit(
        &mut self,
        workflow_id: &str,
        mut followed: Followed,
        outcome: Result<Pace, Stuck>,
        now: Instant,
    ) {
        let Some(entry) = self.entries.get_mut(workflow_id) else { return };
        followed.unplaced.append(&mut entry.late);
        let is_fruitful = matches!(outcome, Ok(Pace::AtOnce | Pace::Busy));
        entry.fruitless = if is_fruitful { 0 } else { entry.fruitless.saturating_add(1) };
        let pause = match &outcome {
            Ok(Pace::AtOnce) => Duration::ZERO,
            Ok(_) => self.interval * entry.fruitless.clamp(1, IDLE_SLOWDOWN),
            Err(_) => self.interval + backoff(entry.fruitless, LONGEST_BACKOFF, &mut self.random),
        };
        followed.stuck_since = outcome.is_err().then(|| followed.stuck_since.unwrap_or(now));
        followed.stuck = outcome.err();
        (entry.followed, entry.turn) = (followed, Turn::Resting);
        self.wake(workflow_id, now + pause);
    }

    /// The latest horizon, up to `wanted`, that passes no run which a restart would then overlook.
    pub fn safe_horizon(&self, wanted: i64) -> i64 {
        let unfinished = self.entries.values().flat_map(|entry| {
            let unplaced = entry.followed.unplaced.iter().chain(&entry.late).map(|run| run.started_at);
            let unstored = entry
                .followed
                .chains
                .iter()
                .filter(|chain| entry.followed.unstored.contains(&chain.first_run_id))
                .map(|chain| chain.started_at);
            unplaced.chain(unstored)
        });
        unfinished.fold(wanted, i64::min).max(self.horizon)
    }

    /// Forgets chains that finished before the horizon, and returns their checkpoints' keys.
    pub fn forget_before(&mut self, horizon: i64) -> Vec<String> {
        self.horizon = horizon;
        let mut keys = Vec::new();
        for entry in self.entries.values_mut().filter(|entry| entry.turn != Turn::Visiting) {
            let Followed { chains, runs, .. } = &mut entry.followed;
            keys.extend(
                chains
                    .extract_if(.., |chain| chain.finished_at.is_some_and(|at| at < horizon))
                    .map(|chain| chain.first_run_id),
            );
            // An entity's old runs go too. One that is listed again costs a call to place.
            runs.retain(|run_id, (first_run_id, started_at)| {
                chains.iter().any(|chain| {
                    chain.first_run_id == *first_run_id && (*started_at >= horizon || chain.run_id == *run_id)
                })
            });
        }
        self.entries.retain(|_, entry| entry.turn != Turn::Resting || !entry.followed.chains.is_empty());
        keys
    }

    /// The workflows that have something left to copy.
    pub fn unfinished(&self) -> impl Iterator<Item = (&String, &Followed)> {
        self.entries
            .iter()
            .filter(|(_, entry)| entry.turn != Turn::Resting)
            .map(|(workflow_id, entry)| (workflow_id, &entry.followed))
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }
}
