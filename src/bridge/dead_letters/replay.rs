//! Sends a route's dead letters through it again: the bridge itself, with the dead-letter topic as its source.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Result;
use tokio_util::sync::CancellationToken;

use crate::bridge::consume::FirstOffsets;
use crate::bridge::driver::Driver;
use crate::bridge::on_own_thread;
use crate::bridge::route_context::RouteContext;
use crate::config::{Config, Inputs, StartFrom};
use crate::kafka::Cluster;
use crate::record::Record;
use crate::temporal::Clients;
use crate::wire::dead_letter::{ROUTE, original};

pub fn replay_group(route_name: &str) -> String {
    // No route's name has a colon, so no route's group is this one.
    format!("weir-{route_name}:replay")
}

/// Runs until `stop`, or until the dead letters below `ends`, which are by partition, are settled.
pub async fn replay(
    config: &Config,
    name: &str,
    ends: HashMap<i32, i64>,
    cluster: Cluster,
    clients: Clients,
    stop: CancellationToken,
) -> Result<()> {
    let mut context = RouteContext::new(config, name, cluster, clients)?;
    context.replay = Some(Replay { route: name.into(), ends });
    context.inputs = Inputs::Named(vec![context.route.dead_letter_topic(name)]);
    context.group = replay_group(name);
    context.first_offsets = FirstOffsets::new(StartFrom::Earliest);
    // The running bridge has the route's rate already, and Temporal's advice leaves room for one more.
    context.settings.rate = context.settings.rate.min(1.0);

    context.settings.cases.iter_mut().for_each(|case| case.windows = None);
    context.shares_rate = false;
    context.route.dead_letter_limit.share = 1.0;
    on_own_thread(name, move || Driver::new(Arc::new(context))?.run(&stop)).await
}

/// What a fetched record stands for.
pub enum Unwrapped<'a> {
    /// The record to deliver. With an `epoch`, that makes its offset unique in place of the partition's.
    Record { record: Record<'a>, epoch: Option<String> },
    /// It is not this route's, and is skipped.
    Foreign,
    /// It is past what is to be read, and its partition stops here.
    PastEnd,
}

pub struct Replay {
    route: String,
    ends: HashMap<i32, i64>,
}

impl Replay {
    pub fn unwrap<'a>(&self, letter: &Record<'a>) -> Unwrapped<'a> {
        if self.ends.get(&letter.partition).is_none_or(|end| letter.offset >= *end) {
            return Unwrapped::PastEnd;
        }
        match original(letter) {
            Some(record) if letter.header_text(ROUTE) == Some(&self.route) => {
                // A crash can write one record's dead letter twice. Both get one item key.
                let epoch = format!("{}-{}-{}", record.topic, record.partition, record.timestamp);
                Unwrapped::Record { record, epoch: Some(epoch) }
            }
            _ => Unwrapped::Foreign,
        }
    }

    /// `watermark` takes a partition's index.
    pub fn is_finished(&self, watermark: impl Fn(i32) -> Option<i64>) -> bool {
        self.ends.iter().all(|(index, end)| watermark(*index) >= Some(*end))
    }
}
