//! The overview as text.

use anyhow::Result;

use super::Overview;
use super::replicas::Page;
use crate::cli::say;
use crate::telemetry::board::TaskQueueView;
use crate::telemetry::concerns::{Concern, Level};
use crate::telemetry::printable;

/// Of each list but the routes and mirrors, so that all fits a screen.
const MOST_ROWS: usize = 10;
const UNKNOWN: &str = "?";

pub fn print(overview: &Overview) -> Result<()> {
    let Overview { concerns, hosts, pages, routes, mirrors, task_queues, .. } = overview;
    if concerns.is_empty() {
        say("nothing is wrong")?;
    }
    concerns.iter().take(MOST_ROWS).try_for_each(|concern| say(printable(&line_of(concern))))?;
    say_rest(concerns.len(), MOST_ROWS)?;
    let routes = routes.iter().map(|route| {
        let figures = route.figures.as_ref().map(|it| {
            let counts = [it.replicas.len(), it.partitions, it.lag as usize, it.set_aside.len()];
            let counts = counts.into_iter().chain([it.queue.running as usize, it.queue.queued as usize]);
            let dead_letters = it.dead_letters.map_or(UNKNOWN.into(), |count| count.to_string());
            counts.map(|count| count.to_string()).chain([dead_letters]).collect()
        });
        [vec![route.name.clone()], figures.unwrap_or(vec![UNKNOWN.into(); 7])].concat()
    });
    table("ROUTE,REPLICAS,PARTITIONS,LAG,BEHIND,RUNNING,QUEUED,DEAD LETTERS", routes, usize::MAX)?;
    let mirrors = mirrors.iter().map(|mirror| {
        let figures =
            mirror.figures.as_ref().map(|it| vec![it.replicas.len().to_string(), it.shards.to_string()]);
        [vec![mirror.name.clone()], figures.unwrap_or(vec![UNKNOWN.into(); 2])].concat()
    });
    table("MIRROR,REPLICAS,SHARDS", mirrors, usize::MAX)?;
    table(
        "TASK QUEUE,NAMESPACE,FOR,WORKERS,LAST POLL,BACKLOG",
        task_queues.iter().map(row_of_queue),
        MOST_ROWS,
    )?;
    let host_rows = hosts.iter().map(|host| {
        let counts = [host.replicas, host.partitions, host.shards].map(|count| count.to_string());
        [&[host.address.clone()][..], &counts].concat()
    });
    table("HOST,REPLICAS,PARTITIONS,SHARDS", host_rows, MOST_ROWS)?;
    table("PAGE,VERSION,STATE", pages.iter().map(row_of_page), MOST_ROWS)?;
    let unread =
        hosts.iter().map(|host| host.replicas).sum::<usize>() > pages.iter().flat_map(|it| &it.shown).count();
    if unread {
        say(
            "\nSome replicas' pages were not read, so their own problems are not shown. Name them with --page.",
        )?;
    }
    Ok(())
}

fn line_of(Concern { level, component, message, runbook, .. }: &Concern) -> String {
    let level = match level {
        Level::Loss => "loss",
        Level::Problem => "problem",
        Level::Paused => "paused",
        Level::Warning => "warning",
    };
    let place = if component.is_empty() { "a replica" } else { component };
    let runbook = runbook.as_ref().map_or(String::new(), |section| format!(" (runbook: {section})"));
    format!("{level:<9}{place}: {message}{runbook}")
}

fn row_of_queue(queue: &TaskQueueView) -> Vec<String> {
    let last_poll = queue.last_poll_seconds().map_or("-".into(), |seconds| format!("{seconds} s ago"));
    let (workers, backlog) = (queue.workers.len().to_string(), queue.backlog.to_string());
    vec![queue.name.clone(), queue.namespace.clone(), queue.tasks.into(), workers, last_poll, backlog]
}

fn row_of_page(page: &Page) -> Vec<String> {
    let Some(shown) = &page.shown else {
        return vec![page.url.clone(), UNKNOWN.into(), page.error.clone().unwrap_or_default()];
    };
    let readiness = if shown.unready.is_empty() { "ready" } else { "not ready" };
    let state = match shown.concerns.as_deref() {
        None => format!("{readiness}; open the page for its problems"),
        Some([]) => readiness.into(),
        Some([worst, ..]) if worst.cause == "unready" => {
            format!("not ready; it waits for {}", shown.unready.join(", "))
        }
        Some([worst, ..]) => format!("{readiness}; {} reports {}", worst.component, worst.cause),
    };
    vec![page.url.clone(), shown.version.clone(), state]
}

/// It prints nothing where there are no rows.
fn table(headings: &str, rows: impl ExactSizeIterator<Item = Vec<String>>, most: usize) -> Result<()> {
    let count = rows.len();
    if count == 0 {
        return Ok(());
    }
    let mut lines = vec![Vec::from_iter(headings.split(',').map(String::from))];
    lines.extend(rows.take(most).map(|row| row.iter().map(|cell| printable(cell)).collect()));
    let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
    let widths = Vec::from_iter((0..lines[0].len()).map(width));
    say("")?;
    for line in &lines {
        // A width in a format has a limit, and a page's text has none.
        let padded =
            |(cell, width): (&String, &usize)| cell.clone() + &" ".repeat(width + 2 - cell.chars().count());
        say(String::from_iter(line.iter().zip(&widths).map(padded)).trim_end())?;
    }
    say_rest(count, most)
}

fn say_rest(count: usize, most: usize) -> Result<()> {
    if count > most { say(format_args!("and {} more, which --json has", count - most)) } else { Ok(()) }
}
