//! `weir init`: a first configuration, from what a topic holds.

mod draft;
mod fields;
mod proposal;
mod recognise;

use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tokio::task::block_in_place;

use self::draft::{Aws, DraftServers};
use self::recognise::is_event;
use crate::cli::records::test::write::first_tests;
use crate::cli::records::{Preview, Previewer, sample};
use crate::cli::{say, usage};
use crate::config::Config;
use crate::kafka::{Cluster, OwnedRecord, check_properties};
use crate::telemetry::printable;

/// Write a weir.yaml for a topic, from a sample of its records. It changes nothing in Kafka
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  weir init --brokers 127.0.0.1:9092 --topic orders\n  \
weir init -b kafka:9093 -t orders --schema-registry http://registry:8081 -o - \\\n    \
-X security.protocol=sasl_ssl -X sasl.mechanism=PLAIN -X sasl.username=weir -X 'sasl.password=${PASSWORD}'")]
pub struct InitArgs {
    /// Kafka's brokers, with commas between them
    #[arg(short, long, default_value = "127.0.0.1:9092", value_name = "HOST:PORT")]
    brokers: String,
    /// The topic to sample
    #[arg(short, long)]
    topic: String,
    /// A librdkafka property. It is written to the file as given, so pass a secret as '${NAME}'
    #[arg(short = 'X', long = "property", value_name = "NAME=VALUE")]
    properties: Vec<String>,
    /// The schema registry, for Avro and Protobuf
    #[arg(long, value_name = "URL")]
    schema_registry: Option<String>,
    #[command(flatten)]
    aws: Aws,
    /// Temporal's address [default: that of the TEMPORAL_* variables, or 127.0.0.1:7233]
    #[arg(long, value_name = "HOST:PORT")]
    temporal: Option<String>,
    /// How many of the newest records to look at
    #[arg(short = 'n', long, default_value_t = 500, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    limit: u32,
    /// The file to write, or `-` for standard output
    #[arg(short, long, default_value = "weir.yaml", value_name = "FILE")]
    output: PathBuf,
    /// Also write a file for `weir test`, which holds some of the records
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "weir.test.yaml")]
    tests: Option<PathBuf>,
    /// Replace those files if they exist
    #[arg(long)]
    force: bool,
}

pub async fn run(args: InitArgs) -> Result<()> {
    let is_printed = args.output == Path::new("-");
    let mut files = args.tests.iter().chain(Some(&args.output).filter(|_| !is_printed));
    if let Some(path) = files.find(|path| !args.force && path.exists()) {
        return Err(exists(path));
    } else if args.tests.as_ref().is_some_and(|path| *path == args.output || path == Path::new("-")) {
        return Err(usage("--tests needs a file of its own"));
    }
    let servers =
        DraftServers::new(&args.brokers, &args.properties, &args.temporal, &args.schema_registry, &args.aws)?;
    let topic = &args.topic;
    let config = servers.with_route(topic, &[])?;
    check_properties(&config.kafka, false).map_err(usage)?;
    let group = config.routes[topic].consumer_group(topic);
    let records = block_in_place(|| {
        sample::read(&Cluster::connect(&config.kafka)?, &group, topic, args.limit as usize)
    })?;
    ensure!(
        records.iter().any(|record| record.value.is_some() || is_event(record)),
        "the topic {topic} has no record with a value to learn from; produce one first"
    );
    let recognised = recognise::formats(&servers, topic, &records).await?;
    let lines = proposal::lines(topic, &records, &recognised);
    let text = servers.file(topic, &lines, records.len());
    let proposed = draft::parse(&text)?;
    let mut summary = try_out(&proposed, topic, &records).await?;
    if let Some(path) = &args.tests {
        let (tests, count) = first_tests(&proposed, topic, &records).await?;
        write(path, &tests, args.force)?;
        summary += &format!("\nWrote {}, with {count} of those records, for weir test.", path.display());
    }
    if is_printed {
        return say(text.trim_end());
    }
    write(&args.output, &text, args.force)?;
    for line in lines.iter().filter(|line| line.is_set) {
        say(printable(&format!("{}: {}", line.key, line.value)))?;
    }
    if lines.iter().any(|line| line.key == "payload") {
        say(recognise::PLAIN_JSON)?;
    }
    let path = args.output.display();
    say(format_args!("Wrote {path}. {summary}\nNext: weir peek -c {path}, then weir check -c {path}"))
}

async fn try_out(config: &Config, topic: &str, records: &[OwnedRecord]) -> Result<String> {
    let mut previewer = Previewer::new(config, topic, &config.routes[topic])?;
    let (mut delivered, mut refused) = (0, 0);
    for record in records {
        match Preview::outcome_of(&previewer.preview(record).await?) {
            "deliver" => delivered += 1,
            "dead_letter" => refused += 1,
            _ => {}
        }
    }
    previewer.doubts().iter().for_each(|doubt| tracing::warn!("{}", printable(doubt)));
    Ok(format!("Of {} sampled records it would deliver {delivered}, and refuse {refused}.", records.len()))
}

fn exists(path: &Path) -> anyhow::Error {
    usage(format!("{} exists; pass --force to replace it, or name another file", path.display()))
}

fn write(path: &Path, text: &str, replaces: bool) -> Result<()> {
    let mut options = std::fs::OpenOptions::new();
    // It may hold a password, or records.
    options.write(true).mode(0o600).create_new(!replaces).create(true).truncate(true);
    match options.open(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Err(exists(path)),
        opened => opened
            .and_then(|mut file| file.write_all(text.as_bytes()))
            .with_context(|| format!("cannot write {}", path.display())),
    }
}
