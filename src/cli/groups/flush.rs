//! `weir flush`: closes a group's batch now.

use anyhow::{Result, bail, ensure};

use super::group::Group;
use crate::cli::{say, say_json};
use crate::config::Clock;
use crate::telemetry::printable;
use crate::temporal::{Cause, Description, Temporal};
use crate::wire::accumulator::{FLUSH_SIGNAL, STATUS_QUERY, Status};

/// Close one group's batch now
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  weir flush -c weir.yaml order-17\n  weir flush -c weir.yaml --route orders order-17 --json"
)]
pub struct FlushArgs {
    #[command(flatten)]
    group: Group,
    /// Print a line of JSON for each workflow
    #[arg(long)]
    json: bool,
}

pub async fn run(args: FlushArgs) -> Result<()> {
    let config = args.group.file.load()?;
    let (temporal, runs) = args.group.runs(&config).await?;
    let route = args.group.route_name(&config).map(|name| &config.routes[name]);
    for (workflow_id, run) in runs {
        let pending = pending(&temporal, &workflow_id, &run).await;
        // Also where nothing was pending, since an item may have come meanwhile.
        let is_sent = match temporal.signal(&workflow_id, "", FLUSH_SIGNAL, Vec::new()).await {
            Err(error) if error.cause != Cause::NotFound => return Err(error.into()),
            answer => answer.is_ok(),
        };
        let outcome = match &pending {
            _ if !is_sent => "closed already".into(),
            Ok(0) if route.is_some_and(|route| route.accumulator.clock == Clock::Log) => {
                "nothing was pending; with `clock: log` the bridge may hold items until their window closes"
                    .into()
            }
            Ok(0) => "nothing was pending".into(),
            Ok(1) => "flushed 1 item".into(),
            Ok(count) => format!("flushed {count} items"),
            Err(why) => format!("sent the signal `flush`, but cannot tell what is pending: {why}"),
        };
        if args.json {
            let pending = pending.ok();
            let flushed = is_sent && pending != Some(0);
            say_json(
                &serde_json::json!({"workflow_id": workflow_id, "flushed": flushed, "pending": pending}),
            )?;
        } else {
            say(printable(&format!("{workflow_id}: {outcome}")))?;
        }
    }
    Ok(())
}

/// The items that wait for a batch.
async fn pending(temporal: &Temporal, workflow_id: &str, run: &Description) -> Result<usize> {
    if !run.is_open() {
        return Ok(0);
    }
    ensure!(run.is_accumulator(), "it is not weir's accumulator");
    // A query would only time out.
    if let Some(stall) = temporal.stalls(run).await?.into_iter().find(|stall| stall.activity.is_none()) {
        bail!("{stall}");
    }
    let status: Status = temporal.query(workflow_id, "", STATUS_QUERY, Vec::new()).await?;
    Ok(status.pending)
}
