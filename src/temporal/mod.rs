//! The connection to Temporal, the calls that weir makes on it, and how they fail.

mod activities;
mod call_rate;
mod calls;
mod clients;
mod codec;
mod deliverable;
mod error;
mod freeze;
mod frontends;
mod lists;
mod meter;
mod namespace;
mod outcome;
mod pages;
mod payloads;
mod relay;
mod run_end;
mod runs;
mod socket;
mod stalls;
mod storage;
mod stored_count;
mod succession;
mod task_queues;
mod uploads;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use temporalio_client::{ConnectionOptions, GrpcCompression};
use temporalio_common::envconfig::{ClientConfigTLS, DataSource, load_client_config_profile};
pub use temporalio_common::protos::temporal::api;
use tonic::codec::CompressionEncoding;
use tonic::metadata::{AsciiMetadataKey, AsciiMetadataValue, MetadataMap};
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};

pub use activities::ActivityRun;
pub use call_rate::CallRate;
pub use calls::{Description, millis};
pub use clients::Clients;
pub use codec::Codec;
pub use deliverable::{Deliverable, RequestParts, argument_payloads, memo_payloads, source_payload};
pub use error::{CallError, Cause};
pub use freeze::Waking;
pub use lists::{Executions, id_condition, is_quotable, query_time};
pub use meter::{Counters, Meter};
pub use pages::{PageSize, Polled};
pub use payloads::Turn;
pub use relay::Relay;
pub use run_end::{RunEnd, has_short_history};
pub use socket::UNSENT_LIMIT;
pub use stalls::Stall;
pub use storage::{Owner, Storage};
pub use succession::{Inheritance, Successor};
pub use task_queues::{needed_queues, users_queue};

use self::error::CallResult;
use self::frontends::Frontends;
use self::lists::Lists;
use self::stored_count::StoredCount;
use self::uploads::Uploads;
use crate::config::{self, Compression};

/// The longest that weir waits for one answer from Temporal.
pub const CALL_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_ANSWER_BYTES: usize = 128 << 20;

pub type Service = api::workflowservice::v1::workflow_service_client::WorkflowServiceClient<Channel>;

/// A client that connects when first used and never retries by itself: only the caller knows whether that is safe.
#[derive(Clone)]
pub struct Temporal {
    frontends: Frontends,
    shared: Arc<Shared>,
    lists: Arc<Lists>,
    meter: Option<Arc<Meter>>,
    rate: Option<Arc<CallRate>>,
    turn: Option<Arc<Turn>>,
}

struct Shared {
    namespace: String,
    metadata: MetadataMap,
    codec: Option<Codec>,
    storage: Option<Storage>,
    uploads: Mutex<Uploads>,
    stored_count: StoredCount,
    facts: Mutex<Option<Arc<namespace::Facts>>>,
    facts_turn: tokio::sync::Mutex<()>,
    forwards_reads: bool,
    options: ConnectionOptions,
}

impl Temporal {
    pub fn new(settings: &config::TemporalConfig) -> Result<Self> {
        let (namespace, options, codec) = resolve(settings)?;
        let mut metadata = MetadataMap::new();
        let bearer = options.api_key.iter().map(|key| ("authorization".to_owned(), format!("Bearer {key}")));
        // Without that feature, the server reports a retry or a cron run as a continue-as-new.
        let own = [("temporal-namespace", namespace.as_str()), ("supported-features", "follows-next-run-id")];
        let headers = own.map(|(name, value)| (name.to_owned(), value.to_owned())).into_iter().chain(bearer);
        for (name, value) in headers.chain(options.headers.clone().unwrap_or_default()) {
            let mut value = AsciiMetadataValue::try_from(value)
                .with_context(|| format!("temporal: the {name} header has a control character"))?;
            value.set_sensitive(name == "authorization");
            metadata.insert(name.parse::<AsciiMetadataKey>()?, value);
        }
        let frontends = Frontends::new(endpoint(&options).context("temporal")?);
        let storage =
            settings.external_storage.as_ref().map(|it| Storage::new(it, &namespace)).transpose()?;
        let shared = Shared {
            namespace,
            metadata,
            codec,
            storage,
            uploads: Mutex::default(),
            stored_count: StoredCount::default(),
            facts: Mutex::default(),
            facts_turn: Default::default(),
            forwards_reads: settings.forwards_reads,
            options,
        };
        let (shared, lists) = (Arc::new(shared), Arc::default());
        Ok(Self { frontends, shared, lists, meter: None, rate: None, turn: None })
    }

    /// It waits for that turn before it fetches a large payload.
    pub fn with_turn(&self, turn: Turn) -> Self {
        Self { turn: Some(turn.into()), ..self.clone() }
    }

    /// Its lists wait for the meter, so they take turns of their own.
    pub fn metered(self, meter: Meter) -> Self {
        Self { meter: Some(meter.into()), lists: Arc::default(), ..self }
    }

    /// Every call but a delivery waits for the rate. A delivery's caller takes its turn first.
    pub fn limited(self, rate: Option<Arc<CallRate>>) -> Self {
        Self { rate, ..self }
    }

    /// For long polls. A proxy allows a connection only so many calls at once.
    pub fn with_own_channels(&self) -> Self {
        Self { frontends: self.frontends.another(), ..self.clone() }
    }

    /// It carries nothing after `waking` has ended.
    fn service(&self, waking: Waking) -> Service {
        let service =
            Service::new(self.frontends.next(Some(waking))).max_decoding_message_size(MAX_ANSWER_BYTES);
        if self.compresses() {
            service.send_compressed(CompressionEncoding::Gzip).accept_compressed(CompressionEncoding::Gzip)
        } else {
            service
        }
    }

    fn compresses(&self) -> bool {
        self.shared.options.grpc_compression == GrpcCompression::Gzip
    }

    pub fn namespace(&self) -> &str {
        &self.shared.namespace
    }

    pub fn address(&self) -> String {
        let target = &self.shared.options.target;
        let host = target.host_str().unwrap_or_default();
        format!("{host}:{}", target.port_or_known_default().unwrap_or_default())
    }

    pub fn codec(&self) -> Option<&Codec> {
        self.shared.codec.as_ref()
    }

    pub fn storage(&self) -> Option<&Storage> {
        self.shared.storage.as_ref()
    }

    /// For the SDK's own connection, which a worker needs.
    pub fn connection_options(&self) -> ConnectionOptions {
        self.shared.options.clone()
    }

    /// Channels of its own, to carry that connection's calls.
    pub fn relay(&self) -> Relay {
        Relay { frontends: self.frontends.another(), compresses: self.compresses() }
    }
}

/// Lays the file's settings over the `TEMPORAL_*` variables and profile.
fn resolve(settings: &config::TemporalConfig) -> Result<(String, ConnectionOptions, Option<Codec>)> {
    // After its first line, the parser's error quotes the file, which may hold a key.
    let mut profile = load_client_config_profile(Default::default(), None).map_err(|error| {
        anyhow!("cannot read the Temporal profile: {}", error.to_string().lines().next().unwrap_or_default())
    })?;
    profile.address = settings.address.clone().or(profile.address).or(Some("127.0.0.1:7233".into()));
    profile.api_key = settings.api_key.as_ref().map(|key| key.expose().to_owned()).or(profile.api_key);
    if profile.address.as_ref().is_some_and(|address| address.starts_with("https://")) {
        profile.tls.get_or_insert_default();
    }
    if let Some(tls) = &settings.tls {
        let read = |path: &Option<std::path::PathBuf>| {
            let read = |path: &std::path::PathBuf| {
                std::fs::read(path).with_context(|| format!("temporal.tls: cannot read {}", path.display()))
            };
            path.as_ref().map(|path| read(path).map(DataSource::Data)).transpose()
        };
        let merged: &mut ClientConfigTLS = profile.tls.get_or_insert_default();
        merged.disabled = Some(!tls.enabled);
        merged.server_ca_cert = read(&tls.ca_file)?.or(merged.server_ca_cert.take());
        merged.client_cert = read(&tls.cert_file)?.or(merged.client_cert.take());
        merged.client_key = read(&tls.key_file)?.or(merged.client_key.take());
        merged.server_name = tls.server_name.clone().or(merged.server_name.take());
    }
    let namespace = settings.namespace.clone().or(profile.namespace.take()).unwrap_or("default".into());
    let codec = settings.codec.as_ref().map(|service| Codec::new(service, &namespace)).transpose()?;
    let mut options = ConnectionOptions::try_from(profile).map_err(|error| anyhow!("temporal: {error}"))?;
    options.identity =
        format!("weir-{}@{}", std::process::id(), std::env::var("HOSTNAME").unwrap_or("host".into()));
    options.connect_timeout = Some(CALL_TIMEOUT);
    options.grpc_compression =
        if settings.compression == Compression::Gzip { GrpcCompression::Gzip } else { GrpcCompression::None };
    Ok((namespace, options, codec))
}

fn endpoint(options: &ConnectionOptions) -> Result<Endpoint> {
    let mut endpoint = Endpoint::from_shared(options.target.to_string())?
        .connect_timeout(CALL_TIMEOUT)
        .http2_keep_alive_interval(Duration::from_secs(30))
        .keep_alive_timeout(Duration::from_secs(15));
    let Some(tls) = &options.tls_options else { return Ok(endpoint) };
    let mut config = match &tls.server_root_ca_cert {
        Some(pem) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem)),
        None => ClientTlsConfig::new().with_native_roots(),
    };
    if let Some(name) = &tls.domain {
        config = config.domain_name(name);
        // As in Temporal's own clients, for a proxy that routes by authority.
        endpoint = endpoint.origin(format!("https://{name}").parse()?);
    }
    if let Some(client) = &tls.client_tls_options {
        config = config.identity(Identity::from_pem(&client.client_cert, &client.client_private_key));
    }
    Ok(endpoint.tls_config(config)?)
}

/// The wait before the next try after some failures in a row: it doubles up to `longest`, with jitter.
pub fn backoff(failures: u32, longest: Duration, random: &mut fastrand::Rng) -> Duration {
    (Duration::from_millis(50) * (1 << failures.min(16))).min(longest).mul_f64(0.5 + random.f64() / 2.0)
}
