//! `weir flush`: closes a group's batch now.

use anyhow::Result;

use super::group::Group;
use crate::cli::{say, say_json};
use crate::telemetry::printable;
use crate::temporal::Cause;
use crate::wire::accumulator::FLUSH_SIGNAL;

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
    let (temporal, runs) = args.group.runs(&args.group.file.load()?).await?;
    for (workflow_id, _) in runs {
        let flushed = match temporal.signal(&workflow_id, "", FLUSH_SIGNAL, Vec::new()).await {
            Err(error) if error.cause != Cause::NotFound => return Err(error.into()),
            answer => answer.is_ok(),
        };
        if args.json {
            say_json(&serde_json::json!({"workflow_id": workflow_id, "flushed": flushed}))?;
        } else {
            let outcome = if flushed { "flushed" } else { "closed already" };
            say(format_args!("{}: {outcome}", printable(&workflow_id)))?;
        }
    }
    Ok(())
}
