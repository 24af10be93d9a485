//! One workflow ID's chains of runs. They are copied one after another, oldest first.

use std::collections::HashMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::discovery::Listed;
use super::ends::Ends;
use super::stuck::Stuck;
use crate::config::Copying;
use crate::temporal::{Description, PageSize};
use crate::wire::checkpoint::{Checkpoint, VERSION};

pub const PARKED_PAUSE: Duration = Duration::from_secs(10);

/// A chain whose last run cannot be read until an operator acts. Later chains go before it.
#[derive(Clone)]
struct Parked {
    first_run_id: String,
    stuck: Stuck,
    retry_at: Instant,
}

#[derive(Clone, Default)]
pub struct Followed {
    /// Listed runs whose chain is not known yet.
    unplaced: Vec<Listed>,
    /// Finished ones stay until the horizon passes them.
    chains: Vec<Checkpoint>,
    /// The chains that have no checkpoint in Kafka yet.
    unstored: Vec<String>,
    /// The runs that have been placed: their chain, and when they started.
    runs: HashMap<String, (String, i64)>,
    parked: Vec<Parked>,
    /// Of the current chain's run.
    pub reading: Reading,
    /// Where only outcomes are copied, this stands in for all the rest.
    pub ends: Option<Box<Ends>>,
}

impl Followed {
    pub fn new(copy: Copying) -> Self {
        Self { ends: (!copy.has_streams()).then(Box::default), ..Self::default() }
    }

    pub fn restore(&mut self, chain: Checkpoint) {
        if let Some(ends) = &mut self.ends {
            return ends.restore(chain);
        }
        for run_id in [&chain.first_run_id, &chain.run_id] {
            self.runs.insert(run_id.clone(), (chain.first_run_id.clone(), chain.started_at));
        }
        self.chains.push(chain);
    }

    pub fn is_news(&self, run: &Listed) -> bool {
        match &self.ends {
            Some(ends) => ends.is_news(run),
            None => {
                !self.runs.contains_key(&run.run_id)
                    && self.unplaced.iter().all(|known| known.run_id != run.run_id)
            }
        }
    }

    pub fn knows_chain(&self, first_run_id: &str) -> bool {
        self.chains.iter().any(|chain| chain.first_run_id == first_run_id)
    }

    pub fn add_listed(&mut self, run: Listed) {
        match &mut self.ends {
            Some(ends) => ends.add_listed(run),
            None => self.unplaced.push(run),
        }
    }

    pub fn next_unplaced(&self) -> Option<&Listed> {
        self.unplaced.last()
    }

    /// Puts [`next_unplaced`](Self::next_unplaced) in its chain.
    pub fn place(&mut self, first_run_id: String) {
        let Some(Listed { workflow_id, run_id, started_at, .. }) = self.unplaced.pop() else { return };
        self.runs.insert(run_id, (first_run_id.clone(), started_at));
        if self.knows_chain(&first_run_id) {
            return;
        }
        self.unstored.push(first_run_id.clone());
        self.chains.push(Checkpoint {
            version: VERSION,
            workflow_id,
            run_id: first_run_id.clone(),
            first_run_id,
            started_at,
            run_offset: Some(0),
            ..Checkpoint::default()
        });
        self.reading = Reading::default();
    }

    pub fn unstored(&self) -> impl Iterator<Item = &Checkpoint> {
        self.chains.iter().filter(|chain| self.unstored.contains(&chain.first_run_id))
    }

    /// Takes a checkpoint that is in Kafka.
    pub fn note_stored(&mut self, stored: &Checkpoint) {
        if let Some(ends) = &mut self.ends {
            return ends.note_stored(stored);
        }
        self.unstored.retain(|first_run_id| *first_run_id != stored.first_run_id);
        if let Some(chain) = self.chains.iter_mut().find(|chain| chain.first_run_id == stored.first_run_id) {
            chain.clone_from(stored);
        }
    }

    pub fn current(&self) -> Option<&Checkpoint> {
        self.chains
            .iter()
            .filter(|chain| chain.finished_at.is_none())
            .filter(|chain| self.parked.iter().all(|parked| parked.first_run_id != chain.first_run_id))
            .min_by_key(|chain| chain.started_at)
    }

    pub fn has_work(&self) -> bool {
        if let Some(ends) = &self.ends {
            return !ends.due().is_empty();
        }
        !self.unplaced.is_empty() || !self.parked.is_empty() || self.current().is_some()
    }

    pub fn is_worth_keeping(&self) -> bool {
        self.ends.as_ref().map_or(!self.chains.is_empty(), |ends| !ends.is_empty())
    }

    pub fn park(&mut self, first_run_id: String, stuck: Stuck, now: Instant) {
        self.parked.push(Parked { first_run_id, stuck, retry_at: now + PARKED_PAUSE });
        self.reading = Reading::default();
    }

    pub fn why_parked(&self) -> Option<&Stuck> {
        self.parked.first().map(|parked| &parked.stuck)
    }

    /// A parked chain whose turn has come. It stays parked.
    pub fn parked_to_retry(&mut self, now: Instant) -> Option<Checkpoint> {
        let due = self.parked.iter_mut().filter(|parked| parked.retry_at <= now);
        let parked = due.min_by_key(|parked| parked.retry_at)?;
        parked.retry_at = now + PARKED_PAUSE;
        self.chains.iter().find(|chain| chain.first_run_id == parked.first_run_id).cloned()
    }

    pub fn unpark(&mut self, first_run_id: &str) {
        self.parked.retain(|parked| parked.first_run_id != first_run_id);
        self.reading = Reading::default();
    }

    /// The start of the earliest run of which Kafka knows nothing.
    pub fn earliest_unstored(&self) -> Option<i64> {
        if let Some(ends) = &self.ends {
            return ends.earliest_unstored();
        }
        let unplaced = self.unplaced.iter().map(|run| run.started_at);
        unplaced.chain(self.unstored().map(|chain| chain.started_at)).min()
    }

    /// Forgets chains that finished before the horizon, and returns their checkpoints' keys.
    pub fn forget_before(&mut self, horizon: i64) -> Vec<String> {
        if let Some(ends) = &mut self.ends {
            return ends.forget_before(horizon);
        }
        let Self { chains, runs, .. } = self;
        let finished = chains.extract_if(.., |chain| chain.finished_at.is_some_and(|at| at < horizon));
        let keys = finished.map(|chain| chain.first_run_id).collect();
        // An entity's old runs go too. One that is listed again costs a call to place.
        runs.retain(|run_id, (first_run_id, started_at)| {
            chains.iter().any(|chain| {
                chain.first_run_id == *first_run_id && (*started_at >= horizon || chain.run_id == *run_id)
            })
        });
        keys
    }
}

/// What is remembered of the run that is being read. None of it is stored.
#[derive(Clone, Default)]
pub struct Reading {
    /// As it was last described, while it is open.
    pub open_run: Option<OpenRun>,
    /// The stream's head when it was last learnt.
    pub head: u64,
    /// Kafka refused an event below this offset, so events go one at a time to find it.
    pub singly_until: u64,
    /// The run is known to go on with the stream of the run before it.
    pub inherits: bool,
    /// A query showed less than has been copied, so the last event must be compared before any more is.
    pub went_back: bool,
    /// Its history could not be replayed here, so it is queried.
    pub defies_replay: bool,
    /// Its host answers the offset query and not the poll query, so it is polled by update.
    pub lacks_poll_query: bool,
    /// The run and the offsets of the last page that an update gave.
    pub last_update: Option<(String, Range<u64>)>,
    pub page_size: PageSize,
    pub acked_at: Option<Instant>,
}

impl Reading {
    /// Whether the run is known to have the stream that the checkpoint counts, and not a fresh one.
    pub fn has_stream_of(&self, chain: &Checkpoint) -> bool {
        self.inherits || chain.run_id == chain.first_run_id
    }
}

#[derive(Clone)]
pub struct OpenRun {
    pub run_id: String,
    pub history_length: i64,
    pub history_bytes: i64,
    /// Only for an accumulator, whose workers may send hints.
    pub accumulator_queue: Option<String>,
}

impl OpenRun {
    pub fn of(run: &Description) -> Option<Self> {
        run.is_open().then(|| Self {
            run_id: run.run_id().into(),
            history_length: run.info.history_length,
            history_bytes: run.info.history_size_bytes,
            accumulator_queue: run.is_accumulator().then(|| run.info.task_queue.clone()),
        })
    }
}
