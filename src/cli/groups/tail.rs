//! `weir tail`: follows a stream by query, which leaves the workflow's history as it is.

use std::time::Duration;

use anyhow::{Result, anyhow};
use base64::prelude::*;
use serde_json::value::RawValue;

use super::group::Group;
use crate::cli::{say, say_json, stop_on_signal};
use crate::record::json::write_compact;
use crate::telemetry::printable;
use crate::temporal::{PageSize, Temporal};
use crate::wire::stream::{self, Event};

const POLL_INTERVAL: Duration = Duration::from_millis(300);

/// Follow a workflow's stream until the workflow ends
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  weir tail -c weir.yaml order-17\n  weir tail -c weir.yaml --workflow-id chat-4 --topic tokens --from 120 --json"
)]
pub struct TailArgs {
    #[command(flatten)]
    group: Group,
    /// The stream topics to print [default: all]
    #[arg(short, long, value_delimiter = ',')]
    topic: Vec<String>,
    /// The first offset [default: the first that the latest run holds]
    #[arg(long, value_name = "OFFSET", default_value_t = 0, hide_default_value = true)]
    from: u64,
    /// Print a line of JSON for each event
    #[arg(long)]
    json: bool,
}

pub async fn run(args: TailArgs) -> Result<()> {
    let (stop, (temporal, ids)) = (stop_on_signal()?, args.group.workflow_ids(&args.group.file.load()?)?);
    temporal.ping().await?;
    let all = futures::future::try_join_all(ids.iter().map(|id| follow(&args, &temporal, id)));
    stop.run_until_cancelled(all).await.transpose().map(drop)
}

async fn follow(args: &TailArgs, temporal: &Temporal, workflow_id: &str) -> Result<()> {
    let (mut run_id, mut offset) = (String::new(), args.from);
    let mut began_at = None;
    if temporal.describe(workflow_id, "").await?.is_none() {
        tracing::warn!("waiting for the workflow {} to start", printable(workflow_id));
    }
    loop {
        let run = temporal.describe(workflow_id, &run_id).await?;
        if let Some(run) = &run {
            run_id = run.run_id().into();
        }
        let Some(run) = run.filter(|run| !run.awaits_its_start()) else {
            tokio::time::sleep(POLL_INTERVAL).await;
            continue;
        };
        let page = temporal.stream_page(workflow_id, &run, offset, &mut PageSize::Usual).await;
        let page = page.map_err(|error| {
            anyhow!("cannot read the stream of {workflow_id}; is its worker running? {error}")
        })?;
        if let Some(first) = page.items.first().filter(|first| first.offset > offset) {
            tracing::warn!("the run has dropped offsets {offset} to {}", first.offset - 1);
        }
        for event in
            page.items.iter().filter(|event| args.topic.is_empty() || args.topic.contains(&event.topic))
        {
            print(args, temporal, workflow_id, event).await?;
        }
        offset = offset.max(page.next_offset);
        match (page.more_ready, run.is_open()) {
            (true, _) => {}
            (false, true) => tokio::time::sleep(POLL_INTERVAL).await,
            (false, false) => match temporal.successor(workflow_id, &run).await? {
                Some(next) => {
                    run_id = next.run_id;
                    (began_at, offset) = next.inheritance.offsets(began_at, offset);
                }
                None => return Ok(()),
            },
        }
    }
}

async fn print(args: &TailArgs, temporal: &Temporal, workflow_id: &str, event: &Event) -> Result<()> {
    #[derive(serde::Serialize)]
    struct TailLine<'a> {
        workflow_id: &'a str,
        offset: u64,
        topic: &'a str,
        encoding: &'a str,
        /// The payload's JSON, or else its base64.
        data: &'a RawValue,
    }
    let payload = stream::decode_data(&event.data)
        .map_err(|why| anyhow!("the event at offset {}: {why}", event.offset))?;
    let payload = temporal.event_payload(payload).await?;
    let mut json = Vec::new();
    match serde_json::from_slice::<&RawValue>(&payload.data) {
        Ok(value) => write_compact(&mut json, value.get().as_bytes()),
        Err(_) => serde_json::to_writer(&mut json, &BASE64_STANDARD.encode(&payload.data))?,
    }
    let encoding = &String::from_utf8_lossy(payload.metadata.get("encoding").map_or(&[][..], Vec::as_slice));
    let (offset, topic, data) = (event.offset, &event.topic, serde_json::from_slice::<&RawValue>(&json)?);
    if args.json {
        say_json(&TailLine { workflow_id, offset, topic, encoding, data })
    } else {
        say(printable(&format!("{offset} {topic} {data}")))
    }
}
