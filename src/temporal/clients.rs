//! A client for each namespace that a process uses.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use anyhow::Result;

use super::Temporal;
use crate::config;
use crate::telemetry::lock;

#[derive(Clone)]
pub struct Clients {
    settings: Arc<config::TemporalConfig>,
    /// It connects only when it is used, so its namespace need not exist.
    default: Temporal,
    /// The file, and the earlier rules that its routes meet, bound these.
    others: Arc<Mutex<BTreeMap<String, Temporal>>>,
}

impl Clients {
    pub fn new(settings: &config::TemporalConfig) -> Result<Self> {
        let default = Temporal::new(settings)?;
        Ok(Self { settings: settings.clone().into(), default, others: Arc::default() })
    }

    /// None is `temporal.namespace`.
    pub fn name_of<'a>(&'a self, namespace: &'a Option<String>) -> &'a str {
        namespace.as_deref().unwrap_or(self.default.namespace())
    }

    /// `name` itself in `temporal.namespace`, and else after its namespace.
    pub fn qualified(&self, namespace: &str, name: &str) -> String {
        if namespace == self.default.namespace() { name.into() } else { format!("{namespace}/{name}") }
    }

    pub fn of(&self, namespace: &Option<String>) -> Result<Temporal> {
        let name = self.name_of(namespace);
        if name == self.default.namespace() {
            return Ok(self.default.clone());
        }
        let mut others = lock(&self.others);
        if !others.contains_key(name) {
            let settings =
                config::TemporalConfig { namespace: Some(name.into()), ..(*self.settings).clone() };
            others.insert(name.into(), Temporal::new(&settings)?);
        }
        Ok(others[name].clone())
    }

    /// By name.
    pub fn of_each<'a>(
        &self,
        namespaces: impl IntoIterator<Item = &'a Option<String>>,
    ) -> Result<BTreeMap<String, Temporal>> {
        namespaces.into_iter().map(|it| Ok((self.name_of(it).into(), self.of(it)?))).collect()
    }
}
