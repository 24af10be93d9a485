//! The bridge: one consumer group and one thread for each route.

mod caller;
pub mod core;
mod dead_letters;
mod driver;
mod handover;
mod intake;
mod lookup;
mod reading;
mod report;
mod request;

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, Result};
use tokio_util::sync::CancellationToken;

pub use dead_letters::original;
pub use intake::{Intake, Origin, Taken};

use crate::config::{Config, Route};
use crate::kafka::{self, Cluster};
use crate::record::Registry;
use crate::telemetry::problems::Component;
use crate::temporal::Temporal;

/// What a route reads.
#[derive(Clone)]
pub enum Source {
    Topics,
    /// Its own dead letters, up to these offsets by partition. The bridge stops when it has passed them all.
    DeadLetters(HashMap<i32, i64>),
}

/// What a route's thread and its tasks share.
struct Plan {
    name: String,
    route: Route,
    source: Source,
    topics: Vec<String>,
    group: String,
    buffer_bytes: usize,
    drain: std::time::Duration,
    temporal: Temporal,
    cluster: Cluster,
    registry: Option<Registry>,
    dead_letters: dead_letters::Writer,
    component: Component,
}

pub fn consumer_group(route_name: &str) -> String {
    format!("weir-{route_name}")
}

pub fn replay_group(route_name: &str) -> String {
    // No route's name has a colon, so no route's group is this one.
    format!("weir-{route_name}:replay")
}

/// Runs one route until `stop`, then drains and commits.
pub async fn run(
    config: &Config,
    name: &str,
    source: Source,
    cluster: Cluster,
    temporal: Temporal,
    stop: CancellationToken,
) -> Result<()> {
    let mut route = config.routes.get(name).context("no such route")?.clone();
    let component = Component::new(format!("route/{name}"));
    let dead_letter_topic = route.dead_letter_topic(name);
    let (topics, group) = match source {
        Source::Topics => (route.topics.to_vec(), consumer_group(name)),
        Source::DeadLetters(_) => {
            // The running bridge has the route's rate already, and Temporal's advice leaves room for one more.
            route.signal.rate = route.signal.rate.min(1.0);
            route.dead_letter_limit.share = 1.0;
            (vec![dead_letter_topic.clone()], replay_group(name))
        }
    };
    let plan = Arc::new(Plan {
        name: name.into(),
        route,
        source,
        topics,
        group,
        buffer_bytes: config.buffer.0 / config.routes.len(),
        drain: config.drain.0,
        temporal,
        registry: config.schema_registry.as_ref().map(Registry::new).transpose()?,
        dead_letters: dead_letters::Writer::new(cluster.clone(), name, dead_letter_topic, component.clone()),
        cluster,
        component,
    });
    let (runtime, (finished, outcome)) = (tokio::runtime::Handle::current(), tokio::sync::oneshot::channel());
    std::thread::Builder::new().name("weir-route".into()).spawn(move || {
        let _inside_runtime = runtime.enter();
        let drive = || driver::Driver::new(plan.clone())?.run(&stop);
        // `dlq replay` has someone to tell.
        let outcome = match plan.source {
            Source::Topics => kafka::rejoining(&plan.component, &stop, drive),
            Source::DeadLetters(_) => drive(),
        };
        let _ = finished.send(outcome);
    })?;
    outcome.await.context("the route's thread panicked")?.with_context(|| format!("route {name}"))
}
