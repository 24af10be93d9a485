//! With `copy: outcomes`: one workflow ID's runs that may have ended a chain. They are read oldest first.
//!
//! An open run costs no call. It is remembered only in case that the store lists a later run's end before its own.

use std::collections::HashMap;

use super::discovery::Listed;
use crate::wire::checkpoint::{Checkpoint, VERSION};

#[derive(Clone)]
pub struct Unread {
    pub run: Listed,
    /// The key of its chain's unfinished checkpoint, by which a next owner finds it with no list.
    pub stored_as: Option<String>,
    /// No list may have its end, so it is read once without one.
    needs_look: bool,
}

impl Unread {
    fn is_due(&self) -> bool {
        self.needs_look || self.run.closed_at.is_some()
    }
}

#[derive(Clone, Default)]
pub struct Ends {
    /// Oldest first.
    unread: Vec<Unread>,
    /// When each run closed that needs no more reading.
    read: HashMap<String, i64>,
    /// Those that are in Kafka. Finished ones stay until the horizon passes them.
    chains: Vec<Checkpoint>,
}

impl Ends {
    /// An unfinished chain may have ended before the horizon, where no list would find it.
    pub fn restore(&mut self, chain: Checkpoint) {
        match chain.finished_at {
            Some(closed_at) => self.pass(&chain.run_id, closed_at),
            None => self.insert(Unread {
                run: Listed::of_chain(&chain),
                stored_as: Some(chain.first_run_id.clone()),
                needs_look: true,
            }),
        }
        self.chains.push(chain);
    }

    fn insert(&mut self, new: Unread) {
        let rank = |unread: &Unread| (unread.run.started_at, unread.run.closed_at.unwrap_or(i64::MAX));
        let index = self.unread.partition_point(|known| rank(known) <= rank(&new));
        self.unread.insert(index, new);
    }

    fn find(&self, run_id: &str) -> Option<&Unread> {
        self.unread.iter().rfind(|known| known.run.run_id == run_id)
    }

    pub fn is_news(&self, run: &Listed) -> bool {
        match self.find(&run.run_id) {
            Some(known) => known.run.closed_at.is_none() && run.closed_at.is_some(),
            None => !run.has_continued && !self.read.contains_key(&run.run_id),
        }
    }

    pub fn add_listed(&mut self, run: Listed) {
        if !self.is_news(&run) {
            return;
        }
        let stored_as = self.remove(&run.run_id).and_then(|known| known.stored_as);
        if !run.has_continued {
            self.insert(Unread { run, stored_as, needs_look: false });
        }
    }

    /// An ID has one open run at most, so one that is listed as open before a closed one has closed too.
    pub fn due(&self) -> &[Unread] {
        let last = self.unread.iter().rposition(Unread::is_due);
        &self.unread[..last.map_or(0, |index| index + 1)]
    }

    /// One that is open behind a closed run tells nothing of order, and is forgotten until a list has it again.
    pub fn note_open(&mut self, run_id: &str) {
        if let Some(known) = self.remove(run_id).filter(|known| known.needs_look) {
            self.insert(Unread { needs_look: false, ..known });
        }
    }

    fn remove(&mut self, run_id: &str) -> Option<Unread> {
        let index = self.unread.iter().position(|known| known.run.run_id == run_id)?;
        Some(self.unread.remove(index))
    }

    /// The run needs no more reading.
    pub fn pass(&mut self, run_id: &str, closed_at: i64) {
        self.remove(run_id);
        self.read.insert(run_id.into(), closed_at);
    }

    /// A stored chain's next run is read at once, since no list may have it. Any other waits until it is listed.
    pub fn follow(&mut self, before: Unread, run_id: &str) {
        if before.stored_as.is_some() && !self.read.contains_key(run_id) && self.find(run_id).is_none() {
            let run = Listed { run_id: run_id.into(), closed_at: None, ..before.run };
            self.insert(Unread { run, needs_look: true, ..before });
        }
    }

    /// The stored checkpoint of a run's chain, or else a new one.
    pub fn chain_of(&self, run: &Listed, first_run_id: &str) -> Checkpoint {
        let stored = self.chains.iter().rfind(|chain| chain.first_run_id == first_run_id);
        stored.cloned().unwrap_or_else(|| Checkpoint {
            version: VERSION,
            workflow_id: run.workflow_id.clone(),
            first_run_id: first_run_id.into(),
            started_at: run.started_at,
            run_id: run.run_id.clone(),
            ..Checkpoint::default()
        })
    }

    /// Takes a checkpoint that is in Kafka.
    pub fn note_stored(&mut self, stored: &Checkpoint) {
        if let Some(closed_at) = stored.finished_at {
            self.pass(&stored.run_id, closed_at);
        } else if let Some(known) = self.unread.iter_mut().find(|known| known.run.run_id == stored.run_id) {
            known.stored_as = Some(stored.first_run_id.clone());
        }
        match self.chains.iter_mut().rfind(|chain| chain.first_run_id == stored.first_run_id) {
            Some(chain) => chain.clone_from(stored),
            None => self.chains.push(stored.clone()),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.unread.is_empty() && self.read.is_empty() && self.chains.is_empty()
    }

    /// The earliest end of which Kafka knows nothing.
    pub fn earliest_unstored(&self) -> Option<i64> {
        self.unread.iter().filter(|it| it.stored_as.is_none()).filter_map(|it| it.run.closed_at).min()
    }

    /// Forgets chains that finished before the horizon, and returns their checkpoints' keys.
    pub fn forget_before(&mut self, horizon: i64) -> Vec<String> {
        self.unread.retain(|it| it.is_due() || it.stored_as.is_some() || it.run.started_at >= horizon);
        self.read.retain(|_, closed_at| *closed_at >= horizon);
        let finished = self.chains.extract_if(.., |chain| chain.finished_at.is_some_and(|at| at < horizon));
        finished.map(|chain| chain.first_run_id).collect()
    }
}
