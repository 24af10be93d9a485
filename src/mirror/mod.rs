//! The mirror: copies Workflow Streams to Kafka, each event once.
//!
//! Workflow IDs are hashed onto the partitions of a checkpoint topic, and a consumer group shares those out.
//! A partition's owner writes events and checkpoints in one transaction, under the partition's own
//! transactional ID, so a new owner fences the old and starts from exactly what was committed.

mod ack;
mod chains;
mod discovery;
mod failures;
mod leftover;
mod membership;
mod roster;
mod scheduler;
mod shard;
mod transactor;
mod visit;
mod writer;

use std::collections::HashMap;
use std::num::NonZeroU32;
use std::sync::Arc;

use anyhow::Result;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use tokio_util::sync::CancellationToken;

use crate::config::Mirror;
use crate::kafka::{self, Cluster};
use crate::telemetry::metrics::{Counter, METRICS};
use crate::telemetry::problems::Component;
use crate::temporal::Temporal;

/// Turns an event's JSON into the bytes to write.
pub type Encoder = Box<dyn Fn(&[u8]) -> Result<Vec<u8>> + Send + Sync>;

/// What all of a mirror's tasks share.
struct Plan {
    name: String,
    settings: Mirror,
    checkpoint_topic: String,
    /// By stream topic.
    encoders: HashMap<String, Encoder>,
    cluster: Cluster,
    temporal: Temporal,
    limiter: DefaultDirectRateLimiter,
    list_limiter: DefaultDirectRateLimiter,
    calls: Counter,
    component: Component,
    failures: failures::Failures,
}

impl Plan {
    /// The client, once the call rate allows one more call.
    async fn temporal(&self) -> &Temporal {
        self.limiter.until_ready().await;
        self.calls.inc();
        &self.temporal
    }

    /// The same for a list, which the server limits apart from other calls.
    async fn visibility(&self) -> &Temporal {
        self.list_limiter.until_ready().await;
        self.calls.inc();
        &self.temporal
    }

    fn group(&self) -> String {
        consumer_group(&self.name)
    }
}

pub fn consumer_group(mirror_name: &str) -> String {
    // No route's name has a colon, so no route's group is this one.
    format!("weir-{mirror_name}:mirror")
}

pub async fn run(
    name: &str,
    settings: &Mirror,
    encoders: HashMap<String, Encoder>,
    cluster: Cluster,
    temporal: Temporal,
    stop: CancellationToken,
) -> Result<()> {
    let at_least_one = |count| NonZeroU32::new(count).unwrap_or(NonZeroU32::MIN);
    // Timers are too coarse to release calls one by one, so a fiftieth of a second's worth may go together.
    let quota = Quota::per_second(at_least_one(settings.max_calls_per_second))
        .allow_burst(at_least_one(settings.max_calls_per_second / 50));
    let component = Component::new(format!("mirror/{name}"));
    let plan = Arc::new(Plan {
        name: name.into(),
        settings: settings.clone(),
        checkpoint_topic: settings.checkpoint_topic(name),
        encoders,
        cluster,
        temporal,
        limiter: RateLimiter::direct(quota),
        list_limiter: RateLimiter::direct(
            Quota::per_second(at_least_one(settings.max_lists_per_second)).allow_burst(NonZeroU32::MIN),
        ),
        calls: METRICS.mirror_calls.with([name]),
        failures: failures::Failures::new(component.clone()),
        component,
    });
    plan.component.set_ready(false);
    let Some(partitions) = stop.run_until_cancelled(membership::ensure_topics(&plan)).await else {
        return Ok(());
    };
    let (owned, watched) = tokio::sync::watch::channel(Vec::new());
    let leave = CancellationToken::new();
    let member = {
        let (plan, leave) = (plan.clone(), leave.clone());
        kafka::blocking(move || {
            kafka::rejoining(&plan.component, &leave, || membership::follow_group(&plan, &owned, &leave))
        })
    };
    let copy = async {
        let _leave_when_done = leave.drop_guard();
        tokio::select! {
            () = stop.cancelled() => {}
            () = scheduler::run(plan.clone(), partitions, watched) => {}
            () = membership::watch_checkpoint_topic(&plan) => {}
        }
        plan.component.set_ready(false);
    };
    tokio::join!(member, copy).0
}
