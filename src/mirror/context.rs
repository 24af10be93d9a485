//! What all of a mirror's tasks share.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Result;
use tokio::sync::Semaphore;

use super::core::{CopyRules, Encoder};
use super::write::Failures;
use crate::config::Mirror;
use crate::kafka::Cluster;
use crate::telemetry::actions::Action;
use crate::telemetry::metrics::METRICS;
use crate::telemetry::problems::Component;
use crate::temporal::api::history::v1::HistoryEvent;
use crate::temporal::{Counters, Meter, Temporal, Turn};
use crate::wire::stream::Page;

/// Of histories that are being replayed, or whose events are being written. Each is in memory several times.
pub const REPLAY_BYTES: usize = 16 << 20;

/// From an accumulator's ID, its history and an offset, to its stream from there on. It blocks.
pub type Replay = fn(&Temporal, &str, Vec<HistoryEvent>, u64) -> Result<Page>;

/// What a mirror is given to work with.
pub struct Parts {
    /// By stream topic.
    pub encoders: HashMap<String, Encoder>,
    pub replay: Replay,
    pub cluster: Cluster,
    pub temporal: Temporal,
}

pub struct MirrorContext {
    pub name: String,
    pub rules: CopyRules,
    pub checkpoint_topic: String,
    pub cluster: Cluster,
    /// Its calls keep to the mirror's rates.
    pub temporal: Temporal,
    pub replay: Replay,
    pub replay_bytes: Arc<Semaphore>,
    /// One visit at a time holds a large payload from external storage.
    large_turns: Arc<Semaphore>,
    pub component: Component,
    pub failures: Failures,
}

impl MirrorContext {
    pub fn new(name: &str, settings: &Mirror, Parts { encoders, replay, cluster, temporal }: Parts) -> Self {
        let counters = Counters {
            calls: METRICS.mirror_calls.with([name]),
            queries: Action::Query.of_mirror(name),
            signals: Action::Signal.of_mirror(name),
            updates: Action::Update.of_mirror(name),
        };
        let meter = Meter::new(settings.max_calls_per_second, settings.max_lists_per_second, counters);
        let component = Component::new(format!("mirror/{name}"));
        Self {
            name: name.into(),
            rules: CopyRules { settings: settings.clone(), encoders },
            checkpoint_topic: settings.checkpoint_topic(name),
            cluster,
            temporal: temporal.metered(meter),
            replay,
            replay_bytes: Semaphore::new(REPLAY_BYTES).into(),
            large_turns: Semaphore::new(1).into(),
            failures: Failures::new(component.clone()),
            component,
        }
    }

    /// It keeps its turn at large payloads until it is dropped.
    pub fn temporal_for_visit(&self) -> Temporal {
        self.temporal.with_turn(Turn::among(self.large_turns.clone()))
    }

    pub fn settings(&self) -> &Mirror {
        &self.rules.settings
    }

    pub fn group(&self) -> String {
        consumer_group(&self.name)
    }
}

pub fn consumer_group(mirror_name: &str) -> String {
    // No route's name has a colon, so no route's group is this one.
    format!("weir-{mirror_name}:mirror")
}
