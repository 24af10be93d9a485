//! `weir pause` and `weir resume`: an order in the control topic, and the wait until the replicas' commits show it.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use tokio::task::block_in_place;

use super::{Connected, RouteArgs};
use crate::cli::say;
use crate::config::Span;
use crate::control::{ORDER, OrderBook};
use crate::telemetry::now_millis;
use crate::wire::control::{Order, OrderKind, VERSION};
use crate::wire::{CommitMetadata, to_json};

/// Every replica keeps them all in memory.
const MOST_ORDERS: usize = 10_000;
const PAUSE: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
pub struct PauseArgs {
    #[command(flatten)]
    route: RouteArgs,
    /// The group's key, as `weir peek` prints it [default: the whole route]
    #[arg(allow_negative_numbers = true)]
    group: Option<String>,
    #[command(flatten)]
    patience: Patience,
}

#[derive(clap::Args)]
pub struct Patience {
    /// How long to wait for the replicas
    #[arg(long, value_name = "DURATION", default_value = "2m", value_parser = |text: &str| Span::try_from(text.to_owned()))]
    pub timeout: Span,
}

pub async fn run(PauseArgs { route, group, patience }: PauseArgs, pauses: bool) -> Result<()> {
    let route = route.connect()?;
    if pauses && group.is_some() {
        route.require_own_workflows()?;
    }
    let subject = group
        .as_ref()
        .map_or(format!("the route {}", route.name), |it| format!("the group {it:?} of {}", route.name));
    let kind = OrderKind::Pause { group: group.clone() };
    block_in_place(|| {
        let book = OrderBook::read(route.control())?;
        let was_paused = book.orders.contains_key(&kind.name());
        let read_to = match (pauses, was_paused) {
            (true, false) => route.give(kind, &book)?,
            // Replicas keep a pause whose topic is gone.
            (false, _) => route.take_back(&kind.name())?,
            // An earlier call may have been interrupted before the replicas obeyed.
            (true, true) => book.read_to,
        };
        let has_replicas = route.await_obedience(read_to, patience.timeout.0)?;
        let state = match (pauses, was_paused) {
            (true, false) => "is paused",
            (true, true) => "was paused already",
            (false, true) => "is resumed",
            (false, false) => "was not paused",
        };
        say(format_args!("{subject} {state}{}", if has_replicas { "" } else { "; no replica is running" }))?;
        let others = book.paused_groups().count();
        match group {
            Some(_) if !pauses && book.is_route_paused() => say("the whole route is still paused"),
            None if !pauses && others > 0 => {
                say(format_args!("{others} of its groups are still paused; `weir status --json` lists them"))
            }
            _ => Ok(()),
        }
    })
}

/// These block, and return the offset that a replica has read once it knows of them.
impl Connected {
    pub(super) fn give(&self, kind: OrderKind, book: &OrderBook) -> Result<i64> {
        ensure!(
            book.orders.len() < MOST_ORDERS || matches!(kind, OrderKind::Pause { group: None }),
            "the route has {MOST_ORDERS} paused groups; resume some, or pause the route"
        );
        let (name, order) = (kind.name(), Order { version: VERSION, given_at: now_millis(), kind });
        self.control().put(ORDER, &name, Some(&to_json(&order))).with_context(|| self.cannot_write())
    }

    pub(super) fn take_back(&self, name: &str) -> Result<i64> {
        self.control().put(ORDER, name, None).with_context(|| self.cannot_write())
    }

    pub(super) fn cannot_write(&self) -> String {
        format!("cannot write to the control topic {}", self.config.control_topic)
    }

    /// Returns whether the route has replicas. One that starts later reads the orders before it sends.
    pub(super) fn await_obedience(&self, read_to: i64, timeout: Duration) -> Result<bool> {
        let (began, group) = (Instant::now(), &self.consumer_group);
        let mut late = "the replicas are rebalancing".to_owned();
        while self.cluster.may_have_members(group)? {
            if let Some(assigned) = self.cluster.assigned_partitions(group)? {
                let commits = self.cluster.commits(group, Some(&Vec::from_iter(assigned)))?;
                // A higher offset is of a control topic that has been deleted.
                let end = self.control().end()?;
                let obeyed =
                    |metadata: &str| CommitMetadata::parse(metadata).and_then(|it| it.obeyed).unwrap_or(0);
                let Some((partition, ..)) =
                    commits.iter().find(|(.., metadata)| !(read_to..=end).contains(&obeyed(metadata)))
                else {
                    return Ok(true);
                };
                late = format!(
                    "the owner of {partition} has not shown that it obeys. It may be an earlier release, or lack the right to read {}",
                    self.config.control_topic
                );
            }
            if began.elapsed() > timeout {
                bail!("the order is stored, but {late}");
            }
            std::thread::sleep(PAUSE);
        }
        Ok(false)
    }
}
