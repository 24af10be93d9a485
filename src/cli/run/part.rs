//! Runs one route, one mirror or the worker.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::roles::Roles;
use crate::config::Config;
use crate::telemetry::problems::Component;
use crate::{accumulator, bridge, mirror};

const REGISTRY_PAUSE: Duration = Duration::from_secs(2);

/// What starts and stops as one.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    Route(String),
    Mirror(String),
    /// Of all task queues, which share its memory.
    Worker,
}

impl std::fmt::Display for Part {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Route(name) => write!(formatter, "route/{name}"),
            Self::Mirror(name) => write!(formatter, "mirror/{name}"),
            Self::Worker => formatter.write_str("worker"),
        }
    }
}

impl Part {
    /// `latest` is for what it follows without a restart.
    pub async fn run(
        &self,
        roles: &Roles,
        latest: watch::Receiver<Arc<Config>>,
        stop: CancellationToken,
    ) -> Result<()> {
        let (config, clients) = (&roles.config, roles.connections.clients.clone());
        let cluster = || roles.connections.cluster.clone().context("there is no client of Kafka");
        match self {
            Self::Worker => accumulator::run(config, latest, &roles.task_queues, &clients, stop).await,
            Self::Route(name) => bridge::run(config, latest, name, cluster()?, clients, stop).await,
            Self::Mirror(name) => {
                let Some(encoders) = stop.run_until_cancelled(self.encoders(roles, name)).await else {
                    return Ok(());
                };
                let (settings, replay) = (&config.mirrors[name], accumulator::stream_of);
                let (cluster, temporal) = (cluster()?, clients.of(&settings.namespace)?);
                mirror::run(name, settings, mirror::Parts { encoders, replay, cluster, temporal }, stop).await
            }
        }
    }

    /// Waits for the registry to give each of a mirror's Avro schemas.
    async fn encoders(&self, roles: &Roles, name: &str) -> HashMap<String, mirror::Encoder> {
        let (component, mut encoders) = (Component::new(self.to_string()), HashMap::new());
        let Some(registry) = &roles.connections.registry else { return encoders };
        for (stream_topic, subject) in &roles.config.mirrors[name].avro_subjects {
            let writer = loop {
                match component.track("registry", registry.avro_writer(subject).await) {
                    Some(writer) => break writer,
                    None => tokio::time::sleep(REGISTRY_PAUSE).await,
                }
            };
            encoders.insert(stream_topic.clone(), Box::new(move |json: &[u8]| writer.encode(json)));
        }
        encoders
    }
}
