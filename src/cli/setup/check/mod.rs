//! `weir check`: every problem at once, each with its mend.

mod findings;
mod kafka;
mod rules;
mod temporal;
mod topics;

use std::time::Duration;

use anyhow::{Result, bail};
use humantime::format_duration;
use tokio::task::block_in_place;

use self::findings::{Finding, Findings, Level};
use crate::bridge::Intake;
use crate::cli::{ConfigFile, say, say_json, usage};
use crate::config::{Accumulator, Clock, Config, Format, Route, SignalFormat};
use crate::kafka::{check_properties, session_timeout};
use crate::record::Registry;
use crate::telemetry::printable;
use crate::temporal::Temporal;

/// Kafka's default `group.consumer.session.timeout.ms`.
const BROKERS_SESSION: Duration = Duration::from_secs(45);
/// Joining the group, and waiting for the last owner's calls to land.
const TAKEOVER_WORK: Duration = Duration::from_secs(5);

/// Validate the file, then connections, versions, rights, topics, the namespace and pollers
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  weir check -c weir.yaml\n  weir check -c weir.yaml --offline --json")]
pub struct CheckArgs {
    #[command(flatten)]
    file: ConfigFile,
    /// Check only the file, and connect to nothing
    #[arg(long)]
    offline: bool,
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(args: CheckArgs) -> Result<()> {
    let mut found = Findings::default();
    let config = check_file(&args.file, &mut found);
    let is_file_bad = found.problems().next().is_some();
    if let Some(config) = config.filter(|_| !args.offline) {
        if check_properties(&config.kafka, false).is_ok()
            && !(config.routes.is_empty() && config.mirrors.is_empty())
        {
            block_in_place(|| kafka::check(&config, &mut found));
            if found.problems().next().is_none() {
                rules::check(&config, &mut found).await;
            }
        }
        temporal::check(&config, &mut found).await;
        check_registry(&config, &mut found).await;
    }
    let problems: Vec<&str> = found.problems().map(|problem| problem.message.as_str()).collect();
    if args.json {
        say_json(&serde_json::json!({"ok": problems.is_empty(), "findings": found.0}))?;
    } else {
        for Finding { level, message, mend } in &found.0 {
            // The problems come last, as the error.
            let label = match level {
                Level::Ok => "ok",
                Level::Warning => "warning",
                Level::Problem => continue,
            };
            say(format_args!("{label}: {}", with_mend(printable(message), mend)))?;
        }
    }
    let lines: Vec<_> =
        found.problems().map(|it| with_mend(it.message.replace('\n', " "), &it.mend)).collect();
    match (lines.is_empty(), is_file_bad) {
        (true, _) => Ok(()),
        (_, true) => Err(usage(lines.join("\n"))),
        (_, false) => bail!("{}", lines.join("\n")),
    }
}

fn with_mend(message: String, mend: &Option<String>) -> String {
    message + &mend.as_ref().map_or(String::new(), |mend| format!("; {mend}"))
}

fn check_file(file: &ConfigFile, found: &mut Findings) -> Option<Config> {
    let path = file.config.display();
    let parsed =
        Config::read(&file.config).map_err(|error| vec![error]).and_then(|text| Config::parse(&text));
    let report = |error| found.problem(format_args!("{path}: {error}"), "");
    let config = parsed.map_err(|errors| errors.into_iter().for_each(report)).ok()?;
    let properties = check_properties(&config.kafka, !config.mirrors.is_empty());
    found.require(properties, "librdkafka's CONFIGURATION.md lists the properties");
    found.require(Temporal::new(&config.temporal), "");
    found.require(config.schema_registry.as_ref().map(Registry::new).transpose(), "");
    for (name, route) in &config.routes {
        found.require(Intake::new(name, route).map_err(|error| error.context(format!("routes.{name}"))), "");
    }
    let (doubts, hazards): (Vec<_>, Vec<_>) = config.hazards().into_iter().partition(|it| it.may_be_meant);
    for hazard in hazards {
        found.problem(hazard.what, hazard.mend);
    }
    if found.0.is_empty() {
        found.ok(format_args!("{path} is valid"));
    }
    if config.routes.is_empty() && config.mirrors.is_empty() && config.worker.task_queues.is_empty() {
        found.warn("the file gives weir no work", "add `routes` or `mirrors`");
    }
    for (name, route) in &config.routes {
        check_clock(&config, name, route, found);
        if route.format == Format::Protobuf && !route.by_case().iter().any(Route::passes_whole_values) {
            found.ok(format_args!("routes.{name} sends its Protobuf records as plain JSON, which batches and picked fields always are"));
        }
    }
    for doubt in doubts {
        found.warn(doubt.what, doubt.mend);
    }
    for warning in config.warnings() {
        found.warn(warning, "");
    }
    Some(config)
}

fn check_clock(config: &Config, name: &str, route: &Route, found: &mut Findings) {
    let brokers_session =
        if config.kafka.uses_consumer_protocol() { BROKERS_SESSION } else { Duration::ZERO };
    let takeover = brokers_session + session_timeout(&config.kafka) + TAKEOVER_WORK;
    let Accumulator { clock, inactivity, .. } = route.accumulator;
    let has_windows = |case: &Route| case.uses_accumulator() && case.signal.format == SignalFormat::Batch;
    found.warn_if(
        route.by_case().iter().any(has_windows) && clock == Clock::Arrival && inactivity.0 <= takeover,
        format_args!(
            "routes.{name}.accumulator.inactivity is {}, and after a crash the bridge is silent for about {}: a restart would split windows, and let resends through",
            format_duration(inactivity.0),
            format_duration(takeover)
        ),
        "set accumulator.clock: log",
    );
}

async fn check_registry(config: &Config, found: &mut Findings) {
    let Some(Ok(registry)) = config.schema_registry.as_ref().map(Registry::new) else { return };
    let answer = registry.ping().await.map_err(|error| error.context("cannot use the schema registry"));
    if found.require(answer, "check schema_registry and its credentials").is_some() {
        found.ok("the schema registry answers");
        for subject in config.mirrors.values().flat_map(|mirror| mirror.avro_subjects.values()) {
            found.require(registry.avro_writer(subject).await, "register an Avro schema under that subject");
        }
    }
}
