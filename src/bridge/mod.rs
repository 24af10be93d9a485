//! The bridge: one consumer group and one thread for each route.

mod consume;
mod core;
mod dead_letters;
mod deliver;
mod driver;
mod inbox;
mod prepare;
mod report;
mod route_context;

use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

pub use self::consume::renamed;
#[cfg(feature = "internals")]
pub use self::core::{Answer, Call, Core, HistorySize, ResumePoint, Settings};
pub use self::core::{Arrival, Opening};
pub use self::dead_letters::{Replay, replay_group};
#[cfg(feature = "internals")]
pub use self::deliver::case_settings;
pub use self::deliver::{deliverer, flushed_latest_run, positions_in, positions_of};
use self::driver::Driver;
pub use self::prepare::{Intake, Origin, Taken, Version};
use self::route_context::RouteContext;
use crate::config::Config;
use crate::kafka::{self, Cluster};
use crate::temporal::Clients;

/// Differs between two files where the route must start again to go from one to the other. It fails for a route
/// that could never start.
pub fn fingerprint(config: &Config, name: &str) -> Result<String> {
    let route = config.routes.get(name).context("no such route")?;
    Intake::new(name, route)?;
    // It has the route as it is written, and its schemas' files.
    let rules = String::from_utf8(Version::new(name, route)?.to_json())?;
    Ok(format!("{:?}", (rules, config.inputs(route).left_out(), &config.control_topic, config.drain.0)))
}

/// Runs one route until `stop`, then drains and commits. Its share of the buffer follows the `latest` file.
pub async fn run(
    config: &Config,
    latest: watch::Receiver<Arc<Config>>,
    name: &str,
    cluster: Cluster,
    clients: Clients,
    stop: CancellationToken,
) -> Result<()> {
    let context = RouteContext { latest: Some(latest), ..RouteContext::new(config, name, cluster, clients)? };
    let context = Arc::new(context);
    let drive =
        move || kafka::rejoining(&context.component, &stop, || Driver::new(context.clone())?.run(&stop));
    on_own_thread(name, drive).await
}

async fn on_own_thread(name: &str, drive: impl FnOnce() -> Result<()> + Send + 'static) -> Result<()> {
    let runtime = tokio::runtime::Handle::current();
    let (finished, outcome) = tokio::sync::oneshot::channel();
    std::thread::Builder::new().name("weir-route".into()).spawn(move || {
        let _inside_runtime = runtime.enter();
        let _ = finished.send(drive());
    })?;
    outcome.await.context("the route's thread panicked")?.with_context(|| format!("route {name}"))
}
