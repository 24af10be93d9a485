//! The servers that weir talks to, and its own.

use std::collections::BTreeMap;
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{ExternalStorage, GlueConfig, MIB, MskIam, Names, Secret, Size};

pub const SASL_EXTENSIONS: &str = "sasl.oauthbearer.extensions";

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Kafka {
    /// Bootstrap brokers, as `host:port`.
    pub brokers: Names,
    /// Passed to librdkafka. One that would break a promise is refused by name.
    pub properties: BTreeMap<String, Secret>,
    pub aws_msk_iam: Option<MskIam>,
    /// Whether records may be as large as external storage takes.
    #[serde(skip)]
    pub has_large_records: bool,
}

impl Default for Kafka {
    fn default() -> Self {
        Self {
            brokers: Names(vec!["127.0.0.1:9092".into()]),
            properties: BTreeMap::new(),
            aws_msk_iam: None,
            has_large_records: false,
        }
    }
}

impl Kafka {
    pub fn property(&self, name: &str) -> Option<&str> {
        self.properties.get(name).map(Secret::expose)
    }

    /// The pairs of `sasl.oauthbearer.extensions`. None where it has another form.
    pub fn sasl_extensions(&self) -> Option<Vec<(&str, &str)>> {
        let mut pairs = Vec::new();
        let listed = self.property(SASL_EXTENSIONS).unwrap_or_default().split(',');
        for pair in listed.filter(|pair| !pair.trim().is_empty()) {
            let (name, value) = pair.split_once('=').map(|(name, value)| (name.trim(), value.trim()))?;
            let is_name = !name.is_empty() && name != "auth" && name.chars().all(|c| c.is_ascii_alphabetic());
            if !is_name || !value.chars().all(|c| c.is_ascii_graphic() || c == ' ') {
                return None;
            }
            pairs.push((name, value));
        }
        Some(pairs)
    }

    /// Whether groups use the protocol of KIP-848, in which the brokers set the session timeout.
    pub fn uses_consumer_protocol(&self) -> bool {
        self.property("group.protocol").is_some_and(|name| name.eq_ignore_ascii_case("consumer"))
    }
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct TemporalConfig {
    /// The frontend, as `host:port`. By default from `TEMPORAL_ADDRESS` or the profile, else `127.0.0.1:7233`.
    pub address: Option<String>,
    /// By default from `TEMPORAL_NAMESPACE` or the profile, else `default`.
    pub namespace: Option<String>,
    /// An API key. It turns TLS on, unless `tls.enabled` is false.
    pub api_key: Option<Secret>,
    pub tls: Option<Tls>,
    /// Compresses requests: fewer bytes on the wire for more CPU on both ends.
    pub compression: Compression,
    /// Says that a standby cluster at `address` forwards reads too, as `all-apis-forwarding` does. Else weir looks nothing up there.
    pub forwards_reads: bool,
    pub codec: Option<HttpService>,
    pub external_storage: Option<ExternalStorage>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Compression {
    #[default]
    None,
    Gzip,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Tls {
    /// Whether to use TLS. For an HTTP service the URL decides.
    pub enabled: bool,
    /// PEM certificates to trust. By default the system's.
    pub ca_file: Option<PathBuf>,
    /// The PEM client certificate, for mutual TLS.
    pub cert_file: Option<PathBuf>,
    /// Its PEM private key.
    pub key_file: Option<PathBuf>,
    /// The name to expect in Temporal's certificate, where it is not the address.
    pub server_name: Option<String>,
}

impl Default for Tls {
    fn default() -> Self {
        Self { enabled: true, ca_file: None, cert_file: None, key_file: None, server_name: None }
    }
}

impl Tls {
    pub fn files(&self) -> impl Iterator<Item = &PathBuf> {
        [&self.ca_file, &self.cert_file, &self.key_file].into_iter().flatten()
    }
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct HttpService {
    /// The service's base URL.
    pub url: Secret,
    /// The user for basic authentication.
    pub username: Option<String>,
    /// The password for basic authentication.
    pub password: Option<Secret>,
    /// A bearer token.
    pub token: Option<Secret>,
    pub tls: Option<Tls>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct SchemaRegistry {
    /// The base URL of a registry with Confluent's API.
    pub url: Option<Secret>,
    /// The user for basic authentication.
    pub username: Option<String>,
    /// The password for basic authentication.
    pub password: Option<Secret>,
    /// A bearer token.
    pub token: Option<Secret>,
    pub tls: Option<Tls>,
    pub glue: Option<GlueConfig>,
}

impl SchemaRegistry {
    pub fn service(&self) -> Option<HttpService> {
        let Self { url, username, password, token, tls, .. } = self.clone();
        Some(HttpService { url: url?, username, password, token, tls })
    }
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Http {
    /// Serves `/healthz`, `/readyz`, `/metrics` and the status page. Port 0 picks a free one.
    pub listen: String,
}

impl Default for Http {
    fn default() -> Self {
        Self { listen: "127.0.0.1:9464".into() }
    }
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Worker {
    /// Task queues to serve besides those of the file's accumulator routes, in those routes' namespaces.
    pub task_queues: Names,
    /// Namespaces in which to serve all task queues too, such as one that a route has left.
    pub namespaces: Names,
    /// The most accumulators kept in memory for each task queue. Others replay their history when they wake.
    pub cached_workflows: u32,
    /// What cached workflows and tasks in progress may hold. The task queues share it evenly.
    pub memory: Size,
}

impl Default for Worker {
    fn default() -> Self {
        Self {
            task_queues: Names::default(),
            namespaces: Names::default(),
            cached_workflows: 1000,
            memory: Size(768 * MIB),
        }
    }
}
