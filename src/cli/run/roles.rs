//! The work that one reading of the file gives a process.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::{Result, ensure};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::connections::{Connections, Contents, read_all};
use super::part::Part;
use super::supervisor;
use crate::config::{Config, DEFAULT_TASK_QUEUE};
use crate::temporal::Temporal;
use crate::{accumulator, bridge};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Role {
    Bridge,
    Worker,
    Mirror,
}

pub struct Roles {
    pub(super) config: Arc<Config>,
    /// The secrets' files, as they were when the clients were made.
    pub(super) secrets: Contents,
    pub(super) connections: Connections,
    /// Each with all that it takes from the file when it starts, but for the connections.
    pub(super) parts: BTreeMap<Part, String>,
    /// Each after its namespace.
    pub(super) task_queues: BTreeSet<(String, String)>,
    /// By name, for each that has work.
    pub(super) namespaces: BTreeMap<String, Temporal>,
}

impl Roles {
    /// With none `chosen`, all that have work.
    pub fn new(config: Config, chosen: &[Role]) -> Result<Self> {
        Self::after(None, config, chosen)
    }

    pub(super) fn after(earlier: Option<&Self>, config: Config, chosen: &[Role]) -> Result<Self> {
        let has = |role| chosen.is_empty() || chosen.contains(&role);
        let routes = Vec::from_iter(config.routes.iter().filter(|_| has(Role::Bridge)));
        let mirrors = Vec::from_iter(config.mirrors.iter().filter(|_| has(Role::Mirror)));
        let mut task_queues = config.worker_task_queues();
        task_queues.retain(|_| has(Role::Worker));
        if chosen.contains(&Role::Worker) && task_queues.is_empty() {
            let namespaces = config.worker.namespaces.iter().cloned().map(Some).chain([None]);
            task_queues.extend(namespaces.map(|namespace| (namespace, DEFAULT_TASK_QUEUE.into())));
        }
        let mut parts = BTreeMap::new();
        for (name, _) in &routes {
            parts.insert(Part::Route(name.to_string()), bridge::fingerprint(&config, name)?);
        }
        for (name, mirror) in &mirrors {
            parts.insert(Part::Mirror(name.to_string()), format!("{mirror:?}"));
        }
        let secrets = read_all(&config.secret_files());
        let connections = Connections::new(&config, !parts.is_empty(), earlier.map(|it| &it.connections))?;
        let clients = &connections.clients;
        let namespaces = clients.of_each(
            (routes.iter().map(|(_, route)| &route.namespace))
                .chain(mirrors.iter().map(|(_, mirror)| &mirror.namespace))
                .chain(task_queues.iter().map(|(namespace, _)| namespace)),
        )?;
        let named =
            task_queues.into_iter().map(|(namespace, name)| (clients.name_of(&namespace).into(), name));
        let task_queues: BTreeSet<_> = named.collect();
        if !task_queues.is_empty() {
            parts.insert(Part::Worker, accumulator::fingerprint(&config, &task_queues));
        }
        ensure!(!parts.is_empty(), "nothing to run: a bridge needs `routes`, and a mirror needs `mirrors`");
        Ok(Self { config: config.into(), secrets, connections, parts, task_queues, namespaces })
    }

    /// Runs them as they are, until `stop`.
    pub async fn serve(self, stop: CancellationToken) -> Result<()> {
        supervisor::serve(watch::channel(Arc::new(self)).1, stop).await
    }

    /// Whether a part that began under `earlier` can go on as it is.
    pub(super) fn keeps(&self, part: &Part, earlier: &Self) -> bool {
        self.connections.are_like(&earlier.connections) && self.parts.get(part) == earlier.parts.get(part)
    }

    /// The names under which a part is ready and has problems, each with its namespace.
    pub(super) fn components_of(&self, part: &Part) -> Vec<(String, &str)> {
        let clients = &self.connections.clients;
        let namespace = match part {
            Part::Route(name) => self.config.routes.get(name).map(|route| &route.namespace),
            Part::Mirror(name) => self.config.mirrors.get(name).map(|mirror| &mirror.namespace),
            Part::Worker => {
                let queues = self.task_queues.iter();
                return queues
                    .map(|(namespace, name)| {
                        (format!("worker/{}", clients.qualified(namespace, name)), &**namespace)
                    })
                    .collect();
            }
        };
        Vec::from_iter(namespace.map(|namespace| (part.to_string(), clients.name_of(namespace))))
    }

    pub(super) fn components(&self) -> Vec<(String, &str)> {
        self.parts.keys().flat_map(|part| self.components_of(part)).collect()
    }
}
