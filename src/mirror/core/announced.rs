//! Chains that hints have named, and that the visibility store may not list yet.
//!
//! Nothing in Temporal links a reused ID's chains, and the store can list a later one first.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::wire::hint::RunNews;

/// Between two questions to the store about a chain that holds up a later one.
const CHECK_PAUSE: Duration = Duration::from_secs(30);
/// Chains that the mirror's query does not match are never listed. Past this many, only recent ones are kept.
const MANY_CHAINS: usize = 10_000;
const RECENT: Duration = Duration::from_secs(60);
const MAX_CHAINS: usize = 50_000;

#[derive(Clone, Copy, PartialEq)]
pub enum AnnouncedState {
    Unlisted,
    /// The store has it, or it is deleted. If it matches the query, the next scans find it.
    Listed,
    /// They did not.
    Unmatched,
}

#[derive(Clone)]
pub struct AnnouncedChain {
    pub first_run_id: String,
    /// Of its run that was heard of first.
    pub run_id: String,
    pub started_at: i64,
    pub standing: AnnouncedState,
    pub check_at: Instant,
    heard_at: Instant,
}

impl AnnouncedChain {
    pub fn note_check(&mut self, is_listed: bool, now: Instant) {
        self.check_at = now + CHECK_PAUSE;
        self.standing = match self.standing {
            AnnouncedState::Unlisted if is_listed => AnnouncedState::Listed,
            AnnouncedState::Unlisted => AnnouncedState::Unlisted,
            AnnouncedState::Listed | AnnouncedState::Unmatched => AnnouncedState::Unmatched,
        };
    }
}

#[derive(Default)]
pub struct Announced {
    by_workflow: HashMap<String, Vec<AnnouncedChain>>,
    count: usize,
}

impl Announced {
    pub fn add(&mut self, run: &RunNews, now: Instant) {
        if run.first_run_id.is_empty() || self.count >= MAX_CHAINS {
            return;
        }
        let chains = self.by_workflow.entry(run.workflow_id.clone()).or_default();
        if let Some(chain) = chains.iter_mut().rfind(|chain| chain.first_run_id == run.first_run_id) {
            chain.heard_at = now;
            return;
        }
        // Most IDs have one.
        chains.reserve_exact(usize::from(chains.is_empty()));
        chains.push(AnnouncedChain {
            first_run_id: run.first_run_id.clone(),
            run_id: run.run_id.clone(),
            started_at: run.started_at,
            standing: AnnouncedState::Unlisted,
            check_at: now + CHECK_PAUSE,
            heard_at: now,
        });
        self.count += 1;
    }

    pub fn of(&self, workflow_id: &str) -> Vec<AnnouncedChain> {
        self.by_workflow.get(workflow_id).cloned().unwrap_or_default()
    }

    /// Takes back what a visit has learnt of the chains that it was lent.
    pub fn update(&mut self, workflow_id: &str, lent: Vec<AnnouncedChain>, is_known: impl Fn(&str) -> bool) {
        let Some(chains) = self.by_workflow.get_mut(workflow_id) else { return };
        let mut lent: HashMap<_, _> = lent.into_iter().map(|it| (it.first_run_id.clone(), it)).collect();
        self.count -= chains.len();
        chains.retain_mut(|chain| {
            if let Some(checked) = lent.remove(&chain.first_run_id) {
                *chain = checked;
            }
            chain.standing != AnnouncedState::Unmatched && !is_known(&chain.first_run_id)
        });
        self.count += chains.len();
        if chains.is_empty() {
            self.by_workflow.remove(workflow_id);
        }
    }

    /// Those of a workflow that `is_followed` stay: they may be holding up its later chains.
    pub fn drop_old(&mut self, is_followed: impl Fn(&str) -> bool, now: Instant) {
        if self.count <= MANY_CHAINS {
            return;
        }
        self.by_workflow.retain(|workflow_id, chains| {
            if !is_followed(workflow_id) {
                chains.retain(|chain| now - chain.heard_at < RECENT);
            }
            !chains.is_empty()
        });
        self.count = self.by_workflow.values().map(Vec::len).sum();
    }
}
