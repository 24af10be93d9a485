//! `weir status` with no group: the whole picture, from Kafka, Temporal and the replicas' pages.

mod groups;
mod replicas;
mod screen;
mod workers;

use anyhow::Result;
use reqwest::Url;
use serde::Serialize;

use self::groups::{MirrorRow, RouteRow};
use self::replicas::{Host, Page};
use super::{routes, say_json, usage};
use crate::config::Config;
use crate::kafka;
use crate::telemetry::board::TaskQueueView;
use crate::telemetry::concerns::{Concern, Level};
use crate::temporal::Clients;

#[derive(Serialize)]
struct Overview {
    /// Whether there is no loss and no problem.
    ok: bool,
    /// The worst first.
    concerns: Vec<Concern>,
    hosts: Vec<Host>,
    pages: Vec<Page>,
    routes: Vec<RouteRow>,
    mirrors: Vec<MirrorRow>,
    task_queues: Vec<TaskQueueView>,
}

pub async fn run(mut config: Config, route: &Option<String>, pages: &[Url], as_json: bool) -> Result<()> {
    // A pattern leaves out the topics that the other routes and the mirrors write.
    let whole = config.clone();
    if let Some(chosen) = route {
        routes(&config, route)?;
        config.mirrors.clear();
        config.routes.retain(|name, _| name == chosen);
    }
    let clients = Clients::new(&config.temporal).map_err(usage)?;
    let of_kafka = config.clone();
    let (groups, workers) = tokio::join!(
        kafka::blocking(move || groups::read(&of_kafka, &whole)),
        workers::read(&config, &clients)
    );
    let (groups, (task_queues, of_temporal)) = (groups?, workers.map_err(usage)?);
    let hosts = replicas::hosts(&groups);
    let pages = replicas::read_pages(&config.http.listen, &hosts, pages).await?;
    let of_pages = pages.iter().flat_map(Page::concerns).filter(|concern| {
        let is_another = |name: &str| route.as_ref().is_some_and(|chosen| chosen != name);
        !concern.component.strip_prefix("route/").is_some_and(is_another)
    });
    let concerns = worst_first(of_temporal.into_iter().chain(groups.concerns).chain(of_pages));
    let overview = Overview {
        ok: concerns.iter().all(|concern| concern.level > Level::Problem),
        concerns,
        hosts,
        pages,
        routes: groups.routes,
        mirrors: groups.mirrors,
        task_queues,
    };
    if as_json { say_json(&overview) } else { screen::print(&overview) }
}

/// What several replicas say, or one says beside a server, is given once. A task queue's message names it.
fn worst_first(all: impl Iterator<Item = Concern>) -> Vec<Concern> {
    let mut concerns = Vec::from_iter(all);
    concerns.sort_by_key(|concern| concern.level);
    let mut seen = std::collections::HashSet::new();
    concerns.retain(|Concern { component, cause, message, .. }| {
        let is_general = component.is_empty() || component.starts_with("namespace/");
        let subject = message.split(':').next().filter(|_| is_general).map(String::from);
        seen.insert((component.clone(), cause.clone(), subject))
    });
    concerns
}
