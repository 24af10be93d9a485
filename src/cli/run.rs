//! `weir run`: starts the roles, watches the connections, and starts again when a secret's file changes.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::{ConfigFile, stop_on_signal, usage};
use crate::bridge::Intake;
use crate::config::{Config, DEFAULT_TASK_QUEUE};
use crate::kafka::Cluster;
use crate::record::Registry;
use crate::telemetry::problems::Component;
use crate::temporal::{Clients, Temporal};
use crate::{accumulator, bridge, mirror, telemetry};

const WATCH_INTERVAL: Duration = Duration::from_secs(2);
/// After the drain: time for open calls and the last commit.
const CLOSING: Duration = Duration::from_secs(15);

/// Run the bridge, the worker and the mirror
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  weir run -c weir.yaml\n  weir run -c weir.yaml --role bridge,mirror")]
pub struct RunArgs {
    #[command(flatten)]
    file: ConfigFile,
    /// The roles to run [default: all that the file gives work to]
    #[arg(long, value_delimiter = ',')]
    role: Vec<Role>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Role {
    Bridge,
    Worker,
    Mirror,
}

pub async fn run(args: RunArgs) -> Result<()> {
    let (stop, text) = (stop_on_signal()?, args.file.read()?);
    let prepare = || Roles::new(args.file.parse(&text)?, &args.role).map_err(usage);
    let mut roles = prepare()?;
    let hazards =
        roles.config.hazards().into_iter().map(|hazard| format!("{}; {}", hazard.what, hazard.mend));
    roles.config.warnings().into_iter().chain(hazards).for_each(|warning| tracing::warn!("{warning}"));
    let starting = Component::new("start-up");
    starting.set_ready(false);
    let address = telemetry::http::serve(&roles.config.http.listen).await?;
    tracing::info!(%address, version = env!("CARGO_PKG_VERSION"), "listening on http://{address}");
    loop {
        let (round, files, in_use) = (stop.child_token(), roles.config.secret_files(), roles.secrets.clone());
        let rotation = async {
            let next = round.run_until_cancelled(rotated(&files, in_use, prepare)).await;
            round.cancel();
            next
        };
        let (served, next) = tokio::join!(roles.serve(round.clone()), rotation);
        served?;
        let Some(next) = next.filter(|_| !stop.is_cancelled()) else { break };
        roles = next;
    }
    tracing::info!("stopped");
    Ok(())
}

type Contents = Vec<Option<Vec<u8>>>;

fn read_all(files: &[PathBuf]) -> Contents {
    files.iter().map(|path| std::fs::read(path).ok()).collect()
}

/// Waits until the files have changed, have settled, and give clients that work.
async fn rotated(files: &[PathBuf], in_use: Contents, prepare: impl Fn() -> Result<Roles>) -> Roles {
    let mut last = in_use.clone();
    loop {
        tokio::time::sleep(WATCH_INTERVAL).await;
        // A certificate and its key are seldom written in one step.
        let is_settled = std::mem::replace(&mut last, read_all(files)) == last;
        if last == in_use {
            Component::new("secrets").clear_all();
        } else if is_settled && let Some(roles) = Component::new("secrets").track("unusable", prepare()) {
            tracing::info!("a secret's file has changed; draining, then connecting again");
            return roles;
        }
    }
}

/// The work of one process, with its clients.
pub struct Roles {
    config: Arc<Config>,
    /// The secrets' files, as they were when the clients were made.
    secrets: Contents,
    routes: Vec<String>,
    /// Each after its namespace.
    task_queues: BTreeSet<(String, String)>,
    mirrors: Vec<String>,
    registry: Option<Registry>,
    clients: Clients,
    /// For each namespace that has work.
    in_use: BTreeMap<String, Temporal>,
    cluster: Option<Cluster>,
}

impl Roles {
    /// With none `chosen`, all that have work.
    pub fn new(config: Config, chosen: &[Role]) -> Result<Self> {
        let of = |role, names: Vec<String>| {
            if chosen.is_empty() || chosen.contains(&role) { names } else { Vec::new() }
        };
        let routes = of(Role::Bridge, config.routes.keys().cloned().collect());
        let mirrors = of(Role::Mirror, config.mirrors.keys().cloned().collect());
        let clients = Clients::new(&config.temporal)?;
        let mut task_queues = config.worker_task_queues();
        task_queues.retain(|_| chosen.is_empty() || chosen.contains(&Role::Worker));
        if chosen.contains(&Role::Worker) && task_queues.is_empty() {
            let namespaces = config.worker.namespaces.iter().cloned().map(Some).chain([None]);
            task_queues.extend(namespaces.map(|namespace| (namespace, DEFAULT_TASK_QUEUE.into())));
        }
        let namespaces = (routes.iter().map(|name| &config.routes[name].namespace))
            .chain(mirrors.iter().map(|name| &config.mirrors[name].namespace))
            .chain(task_queues.iter().map(|(namespace, _)| namespace));
        let in_use = clients.of_each(namespaces)?;
        let named =
            task_queues.into_iter().map(|(namespace, name)| (clients.name_of(&namespace).into(), name));
        let task_queues: BTreeSet<_> = named.collect();
        if routes.is_empty() && mirrors.is_empty() && task_queues.is_empty() {
            bail!("nothing to run: a bridge needs `routes`, and a mirror needs `mirrors`");
        }
        for name in &routes {
            Intake::new(name, &config.routes[name])?;
        }
        let uses_kafka = !routes.is_empty() || !mirrors.is_empty();
        Ok(Self {
            secrets: read_all(&config.secret_files()),
            registry: config.schema_registry.as_ref().map(Registry::new).transpose()?,
            clients,
            in_use,
            cluster: uses_kafka.then(|| Cluster::new(&config.kafka)).transpose()?,
            config: config.into(),
            routes,
            task_queues,
            mirrors,
        })
    }

    /// Runs until `stop`, or until one role cannot go on, which stops the others.
    pub async fn serve(self, stop: CancellationToken) -> Result<()> {
        let mut monitors = JoinSet::new();
        let in_use = self.in_use.clone();
        monitors.spawn(monitor("temporal", move || {
            let in_use = in_use.clone();
            async move {
                let probes = futures::future::try_join_all(in_use.values().map(Temporal::probe));
                probes.await.map(drop).map_err(|error| (error.cause.label(), error.into()))
            }
        }));
        if let Some(cluster) = self.cluster.clone() {
            monitors.spawn(monitor("kafka", move || {
                let cluster = cluster.clone();
                async move { tokio::task::spawn_blocking(move || cluster.ping()).await.unwrap_or(Ok(())) }
            }));
        }
        let mut tasks = self.start(&stop);
        Component::new("start-up").set_ready(true);
        let mut outcome = Ok(());
        let all_ended = async {
            while let Some(ended) = tasks.join_next().await {
                stop.cancel();
                if let (Ok(()), Err(error)) = (&outcome, ended.unwrap_or_else(|panic| Err(panic.into()))) {
                    outcome = Err(error);
                }
            }
        };
        let overdue = async {
            stop.cancelled().await;
            tokio::time::sleep(self.config.drain.0 + CLOSING).await;
        };
        tokio::select! {
            () = all_ended => outcome,
            () = overdue => bail!("a server did not answer while weir was stopping; what is uncommitted will be read again"),
        }
    }

    fn start(&self, stop: &CancellationToken) -> JoinSet<Result<()>> {
        let mut tasks = JoinSet::new();
        // Before any task runs, so that `/readyz` never sees a part as ready that has not begun.
        let workers =
            self.task_queues.iter().map(|(namespace, name)| self.clients.qualified(namespace, name));
        for (kind, names) in
            [("route", &self.routes), ("worker", &workers.collect()), ("mirror", &self.mirrors)]
        {
            names.iter().for_each(|name| Component::new(format!("{kind}/{name}")).set_ready(false));
        }
        if !self.task_queues.is_empty() {
            let (config, queues) = (self.config.clone(), self.task_queues.clone());
            let (clients, stop) = (self.clients.clone(), stop.clone());
            tasks.spawn(async move { accumulator::run(&config, &queues, &clients, stop).await });
        }
        let Some(cluster) = &self.cluster else { return tasks };
        let shared = || (self.config.clone(), cluster.clone(), self.clients.clone(), stop.clone());
        for name in self.routes.clone() {
            let (config, cluster, clients, stop) = shared();
            tasks.spawn(async move { bridge::run(&config, &name, cluster, clients, stop).await });
        }
        for name in self.mirrors.clone() {
            let ((config, cluster, clients, stop), registry) = (shared(), self.registry.clone());
            tasks.spawn(async move {
                let encoders = stop.run_until_cancelled(encoders(&config, &name, registry)).await;
                let Some(encoders) = encoders else {
                    return Ok(());
                };
                let temporal = clients.of(&config.mirrors[&name].namespace)?;
                let parts = mirror::Parts { encoders, replay: accumulator::stream_of, cluster, temporal };
                mirror::run(&name, &config.mirrors[&name], parts, stop).await
            });
        }
        tasks
    }
}

/// Says, once, why a server cannot be used, and keeps weir unready meanwhile.
fn monitor<F>(name: &'static str, ping: impl Fn() -> F) -> impl Future<Output = ()>
where
    F: Future<Output = Result<(), (&'static str, anyhow::Error)>>,
{
    let component = Component::new(name);
    component.set_ready(false);
    // So that the metric exists while all is well.
    telemetry::metrics::METRICS.problem.with([name, "unreachable"]);
    async move {
        let mut last_cause = None;
        loop {
            let failure = ping().await.err();
            let cause = failure.as_ref().map(|(cause, _)| *cause);
            component.set_ready(failure.is_none());
            if let Some(over) = std::mem::replace(&mut last_cause, cause).filter(|last| cause != Some(last)) {
                component.clear(over);
            }
            if let Some((cause, error)) = failure {
                component.report(cause, error);
            }
            tokio::time::sleep(WATCH_INTERVAL.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
        }
    }
}

/// Waits for the registry to give each of a mirror's Avro schemas.
async fn encoders(
    config: &Config,
    name: &str,
    registry: Option<Registry>,
) -> HashMap<String, mirror::Encoder> {
    let (component, mut encoders) = (Component::new(format!("mirror/{name}")), HashMap::new());
    let Some(registry) = registry else { return encoders };
    for (stream_topic, subject) in &config.mirrors[name].avro_subjects {
        let writer = loop {
            match component.track("registry", registry.avro_writer(subject).await) {
                Some(writer) => break writer,
                None => tokio::time::sleep(WATCH_INTERVAL).await,
            }
        };
        encoders.insert(stream_topic.clone(), Box::new(move |json: &[u8]| writer.encode(json)));
    }
    encoders
}
