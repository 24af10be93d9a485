//! Chains that hints have named, and that the visibility store may not list yet.
//!
//! Nothing in Temporal links a reused ID's chains, and the store can list a later one first.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::wire::hint::RunNews;

/// A chain that is not listed by then is taken not to match the mirror's query.
const PATIENCE: Duration = Duration::from_secs(60);
const MAX_WORKFLOWS: usize = 50_000;
const MAX_CHAINS: usize = 16;

#[derive(Clone)]
pub struct AnnouncedChain {
    pub first_run_id: String,
    pub started_at: i64,
    heard_at: Instant,
}

/// By workflow ID.
#[derive(Default)]
pub struct Announced(HashMap<String, Vec<AnnouncedChain>>);

impl Announced {
    pub fn add(&mut self, run: &RunNews, now: Instant) {
        if run.first_run_id.is_empty()
            || (self.0.len() >= MAX_WORKFLOWS && !self.0.contains_key(&run.workflow_id))
        {
            return;
        }
        let chains = self.0.entry(run.workflow_id.clone()).or_default();
        if let Some(chain) = chains.iter_mut().find(|chain| chain.first_run_id == run.first_run_id) {
            chain.heard_at = now;
        } else if chains.len() < MAX_CHAINS {
            let first_run_id = run.first_run_id.clone();
            chains.push(AnnouncedChain { first_run_id, started_at: run.started_at, heard_at: now });
        }
    }

    pub fn of(&self, workflow_id: &str) -> Vec<AnnouncedChain> {
        self.0.get(workflow_id).cloned().unwrap_or_default()
    }

    pub fn drop_known(&mut self, workflow_id: &str, is_known: impl Fn(&str) -> bool) {
        let Some(chains) = self.0.get_mut(workflow_id) else { return };
        chains.retain(|chain| !is_known(&chain.first_run_id));
        if chains.is_empty() {
            self.0.remove(workflow_id);
        }
    }

    pub fn drop_old(&mut self, now: Instant) {
        self.0.retain(|_, chains| {
            chains.retain(|chain| now - chain.heard_at < PATIENCE);
            !chains.is_empty()
        });
    }
}
