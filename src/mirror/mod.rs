//! The mirror: copies Workflow Streams and workflows' outcomes to Kafka, each once.
//!
//! Workflow IDs are hashed onto the partitions of a checkpoint topic, and a consumer group shares those out.
//! A partition's owner writes events and checkpoints in one transaction, under the partition's own
//! transactional ID, so a new owner fences the old and starts from exactly what was committed.

mod clients;
mod context;
mod core;
mod discover;
mod ownership;
mod report;
mod scheduler;
mod write;

use std::sync::Arc;

use anyhow::Result;
use tokio_util::sync::CancellationToken;

use self::context::MirrorContext;
pub use self::context::{Parts, consumer_group};
pub use self::core::Encoder;
use self::ownership::{membership, topics};
use crate::config::Mirror;
use crate::kafka;

pub async fn run(name: &str, settings: &Mirror, parts: Parts, stop: CancellationToken) -> Result<()> {
    let context = Arc::new(MirrorContext::new(name, settings, parts));
    context.component.set_ready(false);
    let Some(partitions) = stop.run_until_cancelled(topics::ensure(&context)).await else {
        return Ok(());
    };
    let (owned, watched) = tokio::sync::watch::channel(Vec::new());
    let leave = CancellationToken::new();
    let member = {
        let (context, leave) = (context.clone(), leave.clone());
        kafka::blocking(move || {
            kafka::rejoining(&context.component, &leave, || {
                membership::follow_group(&context, &owned, &leave)
            })
        })
    };
    let copy = async {
        let _leave_when_done = leave.drop_guard();
        tokio::select! {
            () = stop.cancelled() => {}
            () = scheduler::run(context.clone(), partitions, watched) => {}
            () = topics::watch_checkpoint_topic(&context) => {}
        }
        context.component.set_ready(false);
    };
    tokio::join!(member, copy).0
}
