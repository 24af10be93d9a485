//! The command line. Each command has a file in the folder of its family, and this one holds what they share.

mod accounts;
mod groups;
mod overview;
mod records;
mod run;
mod setup;

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use indicatif::{ProgressBar, ProgressStyle};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use self::accounts::{abandon, audit, pause, redeliver, trace};
use self::groups::{flush, status, tail};
use self::records::{dlq, peek, test};
use self::setup::{check, demo, init, schema};
use crate::config::{Config, ConfigError, Route};
use crate::{kafka, telemetry};

/// Each route makes a blocking call every second or so. Spare threads take those in turn, so with tokio's ten seconds
/// there would be one for each route.
const SPARE_THREAD_LIFE: Duration = Duration::from_millis(100);

/// A Kafka-to-Temporal bridge: nothing lost, nothing twice.
#[derive(Parser)]
#[command(
    version,
    after_help = "Examples:\n  weir demo\n  weir init --brokers 127.0.0.1:9092 --topic orders\n  weir check -c weir.yaml\n  weir run -c weir.yaml\n\n\
Exit status: 0 for a clean stop, 2 for a bad command or configuration, 1 otherwise."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Run(run::RunArgs),
    Demo(demo::DemoArgs),
    Init(init::InitArgs),
    Check(check::CheckArgs),
    Peek(peek::PeekArgs),
    Test(test::TestArgs),
    Status(status::StatusArgs),
    Flush(flush::FlushArgs),
    Tail(tail::TailArgs),
    Trace(trace::TraceArgs),
    Audit(audit::AuditArgs),
    /// Stop a route's or a group's deliveries on all replicas, until `weir resume`
    #[command(
        after_help = "Examples:\n  weir pause -c weir.yaml --route orders\n  weir pause -c weir.yaml order-17"
    )]
    Pause(pause::PauseArgs),
    /// End a route's or a group's pause
    #[command(
        after_help = "Examples:\n  weir resume -c weir.yaml --route orders\n  weir resume -c weir.yaml order-17"
    )]
    Resume(pause::PauseArgs),
    Abandon(abandon::AbandonArgs),
    Redeliver(redeliver::RedeliverArgs),
    Dlq(dlq::DlqArgs),
    Schema(schema::SchemaArgs),
    /// Print a shell's completion script
    #[command(
        after_help = "Examples:\n  source <(weir completions bash)\n  weir completions zsh > ~/.zfunc/_weir"
    )]
    Completions {
        shell: clap_complete::Shell,
    },
}

/// A fault in the command or its configuration: exit status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct UsageError(String);

fn usage(message: impl std::fmt::Display) -> anyhow::Error {
    UsageError(format!("{message:#}")).into()
}

/// Runs the command line, and returns its exit code.
pub fn main() -> u8 {
    let command = Cli::parse().command;
    telemetry::init_logs(if matches!(command, Command::Run(_)) { "info" } else { "warn" });
    let Err(error) = execute(command) else { return 0 };
    if error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe) {
        return 0;
    }
    let lines: Vec<String> = format!("{error:#}").lines().map(telemetry::printable).collect();
    let _ = writeln!(std::io::stderr(), "error: {}", lines.join("\nerror: "));
    if error.is::<UsageError>() { 2 } else { 1 }
}

fn execute(command: Command) -> Result<()> {
    telemetry::trace::init().map_err(usage)?;
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .thread_keep_alive(SPARE_THREAD_LIFE)
        .build()?;
    let outcome = runtime.block_on(async {
        match command {
            Command::Run(args) => run::run(args).await,
            Command::Demo(args) => demo::run(args).await,
            Command::Init(args) => init::run(args).await,
            Command::Check(args) => check::run(args).await,
            Command::Peek(args) => peek::run(args).await,
            Command::Test(args) => test::run(args).await,
            Command::Status(args) => status::run(args).await,
            Command::Flush(args) => flush::run(args).await,
            Command::Tail(args) => tail::run(args).await,
            Command::Trace(args) => trace::run(args).await,
            Command::Audit(args) => audit::run(args).await,
            Command::Pause(args) => pause::run(args, true).await,
            Command::Resume(args) => pause::run(args, false).await,
            Command::Abandon(args) => abandon::run(args).await,
            Command::Redeliver(args) => redeliver::run(args).await,
            Command::Dlq(args) => dlq::run(args).await,
            Command::Schema(args) => schema::run(&args),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "weir", &mut script);
                say(String::from_utf8_lossy(&script))
            }
        }
    });
    // A question to a server that is away must not delay the exit.
    runtime.shutdown_background();
    telemetry::trace::flush();
    outcome
}

#[derive(clap::Args)]
struct ConfigFile {
    /// The configuration file
    #[arg(short, long = "config", env = "WEIR_CONFIG", default_value = "weir.yaml", value_name = "FILE")]
    config: PathBuf,
}

impl ConfigFile {
    fn load(&self) -> Result<Config> {
        self.parse(&self.read()?)
    }

    fn read(&self) -> Result<String> {
        Config::read(&self.config).map_err(|error| self.refuse(&[error]))
    }

    fn parse(&self, text: &str) -> Result<Config> {
        let config = Config::parse(text).map_err(|errors| self.refuse(&errors))?;
        kafka::check_properties(&config.kafka, !config.mirrors.is_empty()).map_err(usage)?;
        Ok(config)
    }

    fn refuse(&self, errors: &[ConfigError]) -> anyhow::Error {
        refuse_file(&self.config, errors)
    }
}

fn refuse_file(path: &Path, errors: &[ConfigError]) -> anyhow::Error {
    usage(errors.iter().map(|error| format!("{}: {error}", path.display())).collect::<Vec<_>>().join("\n"))
}

/// The named route, or all of them.
fn routes<'a>(config: &'a Config, name: &Option<String>) -> Result<Vec<(&'a str, &'a Route)>> {
    let all = config.routes.iter().map(|(name, route)| (name.as_str(), route));
    let chosen: Vec<_> = all.filter(|(known, _)| name.as_ref().is_none_or(|name| name == known)).collect();
    match (name, chosen.is_empty()) {
        (_, false) => Ok(chosen),
        (Some(name), _) => {
            Err(usage(format!("there is no route `{name}`; the file has: {}", route_names(config))))
        }
        (None, _) => Err(usage("the file has no routes")),
    }
}

/// The named route, or the file's only one.
fn one_route<'a>(config: &'a Config, name: &Option<String>) -> Result<(&'a str, &'a Route)> {
    match routes(config, name)?[..] {
        [only] => Ok(only),
        _ => Err(usage(format!("choose a route with --route: {}", route_names(config)))),
    }
}

fn route_names(config: &Config) -> String {
    config.routes.keys().cloned().collect::<Vec<_>>().join(", ")
}

/// Prints a line. `println!` would panic where the reader has gone, as under `| head`.
fn say(line: impl std::fmt::Display) -> Result<()> {
    Ok(writeln!(std::io::stdout(), "{line}")?)
}

fn say_json(value: &impl serde::Serialize) -> Result<()> {
    say(serde_json::to_string(value)?)
}

/// Drawn only on a terminal.
fn progress(length: u64, unit: &str) -> Result<ProgressBar> {
    let style =
        ProgressStyle::with_template(&format!("{{bar:30}} {{human_pos}}/{{human_len}} {unit} {{msg}}"))?;
    let bar = ProgressBar::new(length).with_style(style);
    bar.enable_steady_tick(Duration::from_millis(200));
    Ok(bar)
}

/// Cancelled by the first SIGTERM or SIGINT. A second one ends the process, which is as safe as any crash.
fn stop_on_signal() -> Result<CancellationToken> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let stop = CancellationToken::new();
    let token = stop.clone();
    tokio::spawn(async move {
        loop {
            tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
            if token.is_cancelled() {
                std::process::exit(1);
            }
            token.cancel();
        }
    });
    Ok(stop)
}
