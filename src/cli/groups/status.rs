//! `weir status`: one group's workflow, and what keeps it waiting.

use anyhow::{Result, anyhow};
use clap::builder::Resettable;
use reqwest::Url;
use serde::Serialize;

use super::backlog::{self, Backlog, Backlogs};
use super::group::Group;
use crate::cli::{overview, say, say_json};
use crate::kafka::in_words;
use crate::telemetry::printable;
use crate::temporal::{Description, Stall, Temporal};
use crate::wire::accumulator::{STATUS_QUERY, Status};
use crate::wire::{QueueCounts, WorkflowHash};

/// Show all replicas, routes, mirrors and workers, with what is wrong first; or one group's workflow
#[derive(clap::Args)]
#[command(
    mut_arg("group", |group| group.required_unless_present(Resettable::Reset)),
    after_help = "Examples:\n  weir status -c weir.yaml\n  weir status -c weir.yaml order-17\n  weir status -c weir.yaml --workflow-id accumulator-order-17 --json"
)]
pub struct StatusArgs {
    #[command(flatten)]
    group: Group,
    /// Replicas' pages to read [default: where `http.listen` puts them on the hosts that Kafka names]
    #[arg(long, value_name = "URL", value_delimiter = ',', conflicts_with_all = ["group", "workflow_id"])]
    page: Vec<Url>,
    /// Print JSON: a line for each workflow, or one for the whole picture
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct GroupReport {
    workflow_id: String,
    run_id: String,
    state: String,
    history_events: i64,
    history_bytes: i64,
    /// What keeps it from going on.
    problems: Vec<String>,
    /// None for another workflow type, or where no worker answers.
    status: Option<Status>,
    /// Where it is behind its neighbours in Kafka.
    set_aside: Vec<Backlog>,
    /// Of its whole route, where that has one.
    queue: Option<QueueCounts>,
}

pub async fn run(args: StatusArgs) -> Result<()> {
    let config = args.group.file.load()?;
    if !args.group.is_named()? {
        return overview::run(config, &args.group.route, &args.page, args.json).await;
    }
    let (found, backlogs) = tokio::join!(args.group.runs(&config), backlog::read(&config));
    let backlogs = backlogs.unwrap_or_else(|error| {
        tracing::warn!("cannot tell whether the group is set aside: {}", in_words(&error));
        Backlogs::default()
    });
    let of_workflow = |id: &str| {
        backlogs
            .set_aside
            .iter()
            .filter(|it| it.workflow == WorkflowHash::of(id))
            .cloned()
            .collect::<Vec<_>>()
    };
    let queue = args.group.route_name(&config).and_then(|name| backlogs.queues.get(name)).copied();
    let (temporal, runs) = match found {
        Ok(found) => found,
        // A group can be stuck before its workflow has started.
        Err(error) => {
            let backlog = args.group.workflow_ids(&config)?.1.iter().flat_map(|id| of_workflow(id)).next();
            let reasons =
                backlog.map(|it| format!("it is set aside: {it}")).into_iter().chain(queue.map(in_figures));
            return Err(reasons.fold(error, |error, reason| anyhow!("{error:#}; {reason}")));
        }
    };
    for (workflow_id, run) in runs {
        let set_aside = of_workflow(&workflow_id);
        let report = GroupReport { set_aside, queue, ..examine(&temporal, workflow_id, &run).await? };
        if args.json { say_json(&report)? } else { print(&report)? }
    }
    Ok(())
}

async fn examine(temporal: &Temporal, workflow_id: String, run: &Description) -> Result<GroupReport> {
    let stalls = temporal.stalls(run).await?;
    let (mut problems, mut status) = (Vec::from_iter(stalls.iter().map(Stall::to_string)), None);
    if run.is_accumulator() && stalls.iter().all(|stall| stall.activity.is_some()) {
        match temporal.query(&workflow_id, run.run_id(), STATUS_QUERY, Vec::new()).await {
            Ok(answer @ Status { .. }) => {
                problems
                    .extend(answer.last_malformed.iter().map(|why| format!("it dropped the signal {why}")));
                status = Some(answer);
            }
            Err(error) => problems.push(format!("the query `status` failed: {error}")),
        }
    }
    Ok(GroupReport {
        workflow_id,
        run_id: run.run_id().into(),
        state: run.state(),
        history_events: run.info.history_length,
        history_bytes: run.info.history_size_bytes,
        problems,
        status,
        set_aside: Vec::new(),
        queue: None,
    })
}

fn print(report: &GroupReport) -> Result<()> {
    let row = |name: &str, value: String| say(format_args!("{name:<11}{}", printable(&value)));
    row("workflow", format!("{} ({}, run {})", report.workflow_id, report.state, report.run_id))?;
    row("history", format!("{} events, {} KiB", report.history_events, report.history_bytes >> 10))?;
    if let Some(Status { group, pending, processing, counts, next_deadline, last_batch, .. }) = &report.status
    {
        row("group", group.clone())?;
        let handed_on = counts.handed_on;
        row("items", format!("{pending} pending, {processing} with the activity, {handed_on} handed on"))?;
        row("dropped", format!("{} duplicates, {} malformed", counts.duplicates, counts.malformed))?;
        row("batches", format!("{} ({} failed)", counts.batches, counts.failed_batches))?;
        if let Some(time) = next_deadline.and_then(|at| chrono::DateTime::from_timestamp_millis(at as i64)) {
            row("next batch", format!("by {}", time.format("%F %T UTC")))?;
        }
        if let Some(batch) = last_batch {
            let error = batch.error.as_ref().map_or(String::new(), |error| format!(", failed: {error}"));
            row("last batch", format!("{} with {} items{error}", batch.batch_id, batch.items))?;
        }
    }
    report.set_aside.iter().try_for_each(|backlog| row("set aside", backlog.to_string()))?;
    report.queue.into_iter().try_for_each(|queue| row("queue", in_figures(queue)))?;
    report.problems.iter().try_for_each(|problem| row("problem", problem.clone()))
}

fn in_figures(QueueCounts { running, queued }: QueueCounts) -> String {
    format!("its route has {running} running, {queued} queued")
}
