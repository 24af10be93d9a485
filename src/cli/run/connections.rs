//! The clients that all parts of a process share.

use std::path::PathBuf;

use anyhow::Result;

use crate::config::Config;
use crate::kafka::Cluster;
use crate::record::Registry;
use crate::temporal::Clients;
use crate::wire::to_json;

pub type Contents = Vec<Option<Vec<u8>>>;

pub fn read_all(files: &[PathBuf]) -> Contents {
    files.iter().map(|path| std::fs::read(path).ok()).collect()
}

#[derive(Clone)]
pub struct Connections {
    /// All that the clients were made from, secrets included.
    basis: (Vec<u8>, Contents),
    pub clients: Clients,
    pub registry: Option<Registry>,
    /// None for a process that has only workers.
    pub cluster: Option<Cluster>,
}

impl Connections {
    /// It keeps the `earlier` ones where their settings and certificates are the same.
    pub fn new(config: &Config, uses_kafka: bool, earlier: Option<&Self>) -> Result<Self> {
        let settings = to_json(&(&config.kafka, &config.temporal, &config.schema_registry));
        let basis = (settings, read_all(&config.certificate_files()));
        let kept = match earlier.filter(|earlier| earlier.basis == basis) {
            Some(earlier) => earlier.clone(),
            None => Self {
                basis,
                clients: Clients::new(&config.temporal)?,
                registry: config.schema_registry.as_ref().map(Registry::new).transpose()?,
                cluster: None,
            },
        };
        let cluster =
            uses_kafka.then(|| kept.cluster.clone().map_or_else(|| Cluster::new(&config.kafka), Ok));
        Ok(Self { cluster: cluster.transpose()?, ..kept })
    }

    pub fn are_like(&self, other: &Self) -> bool {
        self.basis == other.basis
    }
}
