//! What a route's thread and its tasks share.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::sync::watch;

use super::consume::FirstOffsets;
use super::core::{Settings, Versions};
use super::dead_letters::{Replay, Unwrapped};
use super::deliver::case_settings;
use super::prepare::{Version, mapping};
use crate::config::{Config, Inputs, Route};
use crate::control::Control;
use crate::kafka::{self, Cluster};
use crate::record::{Record, Registry};
use crate::telemetry::problems::Component;
use crate::temporal::{CallRate, Clients, Temporal};

pub struct RouteContext {
    pub name: String,
    pub route: Route,
    pub version: Arc<Version>,
    pub control_topic: String,

    pub inputs: Inputs,
    /// The route's, also where it reads others for a replay.
    pub own_inputs: Inputs,
    pub group: String,
    /// Of all the file's routes.
    pub route_groups: Vec<String>,
    pub first_offsets: FirstOffsets,
    pub settings: Settings,
    /// Other replicas may signal the same workflows, so each takes a share of the rate.
    pub shares_rate: bool,
    /// Where it sends old records. Those are in no order of time, so a replay leaves it to their workflows to time them by arrival.
    pub replay: Option<Replay>,
    pub call_rate: Option<Arc<CallRate>>,
    pub drain: Duration,
    /// In the route's namespace.
    pub temporal: Temporal,
    pub clients: Clients,
    pub cluster: Cluster,
    pub registry: Option<Registry>,
    pub component: Component,
    /// The file as it was last reloaded. None for a command.
    pub latest: Option<watch::Receiver<Arc<Config>>>,
}

impl RouteContext {
    pub fn new(config: &Config, name: &str, cluster: Cluster, clients: Clients) -> Result<Self> {
        let route = config.routes.get(name).context("no such route")?.clone();
        let buffer_bytes = config.buffer_share();
        let version = Arc::new(Version::new(name, &route)?);
        let settings = Settings {
            versions: Versions {
                current: version.id.clone(),
                mapping: mapping::hash(&route)?,
                ..Versions::default()
            },
            announces_lease: cluster.settings.uses_consumer_protocol(),
            ..Settings::new(
                &route,
                case_settings(&route),
                buffer_bytes,
                kafka::session_timeout(&cluster.settings),
            )
        };
        let call_rate = route.max_calls_per_second.map(|limit| Arc::new(CallRate::new(limit)));
        Ok(Self {
            name: name.into(),
            version,
            control_topic: config.control_topic.clone(),

            inputs: config.inputs(&route),
            own_inputs: config.inputs(&route),
            group: route.consumer_group(name),
            route_groups: config.route_groups(),
            first_offsets: FirstOffsets::new(route.start_from),
            settings,
            shares_rate: !route.workflow_has_one_partition(),
            replay: None,
            drain: config.drain.0,
            temporal: clients.of(&route.namespace)?.limited(call_rate.clone()),
            clients,
            route,
            call_rate,
            cluster,
            registry: config.schema_registry.as_ref().map(Registry::new).transpose()?,
            component: Component::new(format!("route/{name}")),
            latest: None,
        })
    }

    #[inline]
    pub fn unwrap<'a>(&self, fetched: &Record<'a>) -> Unwrapped<'a> {
        self.replay
            .as_ref()
            .map_or(Unwrapped::Record { record: *fetched, epoch: None, only: Vec::new() }, |it| {
                it.unwrap(fetched)
            })
    }

    #[inline]
    pub fn reads_dead_letters(&self) -> bool {
        self.replay.as_ref().is_some_and(Replay::reads_dead_letters)
    }

    pub fn prefetch(&self, brokers: usize) -> kafka::Prefetch {
        kafka::Prefetch::new(self.settings.buffer_bytes, brokers)
    }

    pub fn control(&self) -> Control<'_> {
        Control { cluster: &self.cluster, topic: &self.control_topic, group: &self.group }
    }
}
