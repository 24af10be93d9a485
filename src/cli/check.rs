//! `weir check`: every problem at once, each with its mend.

use anyhow::{Result, bail};
use serde::Serialize;
use tokio::task::block_in_place;

use super::{ConfigFile, say, say_json, usage};
use crate::bridge::Intake;
use crate::config::Config;
use crate::kafka::{self, Cluster};
use crate::record::Registry;
use crate::telemetry::printable;
use crate::temporal::api::enums::v1::TaskQueueType;
use crate::temporal::{Cause, Temporal};

/// Validate the file, then connections, topics, the namespace and pollers
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  weir check -c weir.yaml\n  weir check -c weir.yaml --offline --json")]
pub struct Args {
    #[command(flatten)]
    file: ConfigFile,
    /// Check only the file, and connect to nothing
    #[arg(long)]
    offline: bool,
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Level {
    Ok,
    Warning,
    Problem,
}

#[derive(Serialize)]
struct Finding {
    level: Level,
    message: String,
    mend: Option<String>,
}

#[derive(Default)]
struct Findings(Vec<Finding>);

impl Findings {
    fn add(&mut self, level: Level, message: impl std::fmt::Display, mend: &str) {
        self.0.push(Finding {
            level,
            message: format!("{message:#}"),
            mend: (!mend.is_empty()).then(|| mend.into()),
        });
    }

    fn ok(&mut self, message: impl std::fmt::Display) {
        self.add(Level::Ok, message, "");
    }

    fn require<T>(&mut self, result: Result<T, impl std::fmt::Display>, mend: &str) -> Option<T> {
        result.map_err(|error| self.add(Level::Problem, error, mend)).ok()
    }

    fn problems(&self) -> impl Iterator<Item = &Finding> {
        self.0.iter().filter(|finding| finding.level == Level::Problem)
    }
}

pub async fn run(args: Args) -> Result<()> {
    let mut found = Findings::default();
    let config = check_file(&args.file, &mut found);
    let is_file_bad = found.problems().next().is_some();
    if let Some(config) = config.filter(|_| !args.offline) {
        if kafka::check_properties(&config.kafka, false).is_ok()
            && !(config.routes.is_empty() && config.mirrors.is_empty())
        {
            block_in_place(|| check_kafka(&config, &mut found));
        }
        check_temporal(&config, &mut found).await;
        check_registry(&config, &mut found).await;
    }
    let problems: Vec<&str> = found.problems().map(|problem| problem.message.as_str()).collect();
    if args.json {
        say_json(&serde_json::json!({"ok": problems.is_empty(), "findings": found.0}))?;
    } else {
        for Finding { level, message, mend } in &found.0 {
            // The problems come last, as the error.
            let Some(label) =
                [(Level::Ok, "ok"), (Level::Warning, "warning")].iter().find(|(known, _)| known == level)
            else {
                continue;
            };
            say(format_args!(
                "{}: {}{}",
                label.1,
                printable(message),
                mend.as_ref().map_or(String::new(), |mend| format!("; {mend}"))
            ))?;
        }
    }
    let lines: Vec<_> = found
        .problems()
        .map(|problem| {
            [Some(problem.message.replace('\n', " ")), problem.mend.clone()]
                .into_iter()
                .flatten()
                .collect::<Vec<_>>()
                .join("; ")
        })
        .collect();
    match (lines.is_empty(), is_file_bad) {
        (true, _) => Ok(()),
        (_, true) => Err(usage(lines.join("\n"))),
        (_, false) => bail!("{}", lines.join("\n")),
    }
}

fn check_file(file: &ConfigFile, found: &mut Findings) -> Option<Config> {
    let path = file.config.display();
    let parsed =
        Config::read(&file.config).map_err(|error| vec![error]).and_then(|text| Config::parse(&text));
    let config = parsed
        .map_err(|errors| {
            errors.iter().for_each(|error| found.add(Level::Problem, format_args!("{path}: {error}"), ""))
        })
        .ok()?;
    found.require(
        kafka::check_properties(&config.kafka, !config.mirrors.is_empty()),
        "librdkafka's CONFIGURATION.md lists the properties",
    );
    found.require(Temporal::new(&config.temporal), "");
    found.require(config.schema_registry.as_ref().map(Registry::new).transpose(), "");
    for (name, route) in &config.routes {
        found.require(Intake::new(name, route).map_err(|error| error.context(format!("routes.{name}"))), "");
    }
    for hazard in config.hazards() {
        found.add(Level::Problem, hazard.what, hazard.mend);
    }
    if found.0.is_empty() {
        found.ok(format_args!("{path} is valid"));
    }
    if config.routes.is_empty() && config.mirrors.is_empty() && config.worker.task_queues.is_empty() {
        found.add(Level::Warning, "the file gives weir no work", "add `routes` or `mirrors`");
    }
    for warning in config.warnings() {
        found.add(Level::Warning, warning, "");
    }
    Some(config)
}

fn check_kafka(config: &Config, found: &mut Findings) {
    let mend = "check kafka.brokers, and the security settings in kafka.properties";
    let Some(cluster) = found.require(Cluster::connect(&config.kafka), mend) else { return };
    found.ok(format_args!("Kafka answers at {}", config.kafka.brokers.join(",")));
    let read =
        config.routes.values().flat_map(|route| route.topics.iter().map(|topic| (topic.clone(), true)));
    let dead_letters = config.routes.iter().map(|(name, route)| route.dead_letter_topic(name));
    let mirrored = config
        .mirrors
        .iter()
        .flat_map(|(name, mirror)| mirror.output_topics().cloned().chain([mirror.checkpoint_topic(name)]));
    // A topic that weir both writes and reads counts as one that it creates.
    let topics: std::collections::BTreeMap<_, _> =
        read.chain(dead_letters.chain(mirrored).map(|topic| (topic, false))).collect();
    for (topic, is_input) in topics {
        match found.require(cluster.describe(&topic), "grant weir's user Describe on it") {
            Some(Some(info)) => {
                found.ok(format_args!("the topic {topic} has {} partitions", info.partitions))
            }
            Some(None) if is_input => found.add(
                Level::Problem,
                format_args!("the topic {topic} does not exist"),
                "create it, or mend the route's `topics`",
            ),
            Some(None) => {
                found.ok(format_args!("the topic {topic} will be created, if weir's user may create topics"))
            }
            None => {}
        }
    }
}

async fn check_temporal(config: &Config, found: &mut Findings) {
    let Ok(temporal) = Temporal::new(&config.temporal) else { return };
    if let Err(error) = temporal.ping().await {
        let mend = match error.cause {
            Cause::NamespaceMissing => "create the namespace, or mend temporal.namespace",
            Cause::Denied => "check temporal.api_key, or the client certificate",
            _ => "check temporal.address and temporal.tls",
        };
        return found.add(Level::Problem, error, mend);
    }
    found.ok(format_args!(
        "Temporal answers at {}, and has the namespace {}",
        temporal.address(),
        temporal.namespace()
    ));
    if let Some(codec) = temporal.codec()
        && found
            .require(
                codec.apply("encode", vec![crate::wire::to_payload(&"check")]).await,
                "check temporal.codec",
            )
            .is_some()
    {
        found.ok("the codec server answers");
    }
    let own = config.worker_task_queues();
    let mut queues: std::collections::BTreeSet<_> =
        own.iter().map(|queue| (queue, TaskQueueType::Workflow, true)).collect();
    for route in config.routes.values() {
        let queue = &route.workflow.task_queue;
        match &route.accumulator.activity {
            _ if !route.uses_accumulator() => queues.insert((queue, TaskQueueType::Workflow, false)),
            Some(activity) => {
                queues.insert((activity.task_queue.as_ref().unwrap_or(queue), TaskQueueType::Activity, false))
            }
            None => false,
        };
    }
    for (queue, kind, is_own) in queues {
        let tasks = if kind == TaskQueueType::Activity { "activities" } else { "workflows" };
        let none = format!("the task queue {queue} has no poller for {tasks}");
        match found.require(temporal.pollers(queue, kind).await, "") {
            Some(0) if is_own => found.add(Level::Warning, none, "`weir run` starts one, in the worker role"),
            Some(0) => found.add(Level::Problem, none, "start your worker, or mend the route's `task_queue`"),
            Some(_) => found.ok(format_args!("the task queue {queue} has a poller for {tasks}")),
            None => {}
        }
    }
    for (name, query) in
        config.mirrors.iter().filter_map(|(name, mirror)| Some((name, mirror.query.as_ref()?)))
    {
        let listed = temporal
            .list(&format!("({query})"), Vec::new())
            .await
            .map_err(|error| format!("mirrors.{name}.query: {error}"));
        if found
            .require(listed, "try it with `temporal workflow list --query`, and leave out ORDER BY")
            .is_some()
        {
            found.ok(format_args!("Temporal accepts the query of the mirror {name}"));
        }
    }
}

async fn check_registry(config: &Config, found: &mut Findings) {
    let Some(Ok(registry)) = config.schema_registry.as_ref().map(Registry::new) else { return };
    let answer = registry.ping().await.map_err(|error| error.context("cannot use the schema registry"));
    if found.require(answer, "check schema_registry.url and its credentials").is_some() {
        found.ok("the schema registry answers");
        for subject in config.mirrors.values().flat_map(|mirror| mirror.avro_subjects.values()) {
            found.require(registry.avro_writer(subject).await, "register an Avro schema under that subject");
        }
    }
}
