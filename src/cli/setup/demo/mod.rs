//! `weir demo`: the whole loop on an embedded broker and a Temporal dev server, judged by its own counts.

mod orders;
mod server;
mod tally;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use tokio::task::block_in_place;
use tokio_util::sync::CancellationToken;

use self::server::DevServer;
use self::tally::DemoTally;
use crate::cli::run::Roles;
use crate::cli::{progress, say, stop_on_signal};
use crate::config::Config;
use crate::kafka::{Cluster, EmbeddedBroker};
use crate::telemetry;
use crate::temporal::Temporal;

const INPUT: &str = "orders";
const OUTPUT: &str = "orders.events";
const PATIENCE: Duration = Duration::from_secs(120);

/// Run the whole loop on an embedded broker and a local Temporal dev server, with sample orders
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  weir demo\n  weir demo --keep --temporal ~/bin/temporal")]
pub struct DemoArgs {
    /// Leave everything running afterwards, until Ctrl-C
    #[arg(long)]
    keep: bool,
    /// Temporal's command-line program, which has the dev server
    #[arg(long, env = "WEIR_TEMPORAL", default_value = "temporal", value_name = "PATH")]
    temporal: PathBuf,
}

fn configuration(brokers: &str, temporal: &str) -> String {
    format!(
        "kafka: {{brokers: '{brokers}'}}
temporal: {{address: '{temporal}', namespace: default, tls: {{enabled: false}}}}
http: {{listen: '127.0.0.1:0'}}
routes:
  orders:
    topics: [{INPUT}]
    group_key: value.order_id
    item_key: value.item_id
    accumulator: {{clock: log, inactivity: 3s}}
mirrors:
  events:
    query: WorkflowType = 'weir.Accumulator'
    topic: {OUTPUT}
    checkpoint_partitions: 1
"
    )
}

pub async fn run(args: DemoArgs) -> Result<()> {
    let interrupted = stop_on_signal()?;
    say("Starting an embedded Kafka broker, a Temporal dev server and weir")?;
    let topics =
        [INPUT, OUTPUT, "weir.orders.dlq", "weir.events.checkpoints", "weir.events.hints", "weir.control"];
    let broker = EmbeddedBroker::start(&topics)?;
    let mut server = DevServer::start(&args.temporal)?;
    let text = configuration(&broker.address, &server.address);
    let config = Config::parse(&text).map_err(|mut errors| errors.remove(0))?;
    let (cluster, temporal) = (Cluster::new(&config.kafka)?, Temporal::new(&config.temporal)?);
    server.wait_until_up(&temporal).await?;
    let (page, stop) = (telemetry::http::serve(&config.http.listen).await?, CancellationToken::new());
    let script = async {
        let _stop_weir_when_done = stop.clone().drop_guard();
        let shown = interrupted.run_until_cancelled(show(&cluster, &temporal, &interrupted)).await;
        let Some(outcome) = shown else { bail!("interrupted") };
        if args.keep && outcome.is_ok() {
            let file = server.folder.path().join("weir.yaml");
            std::fs::write(&file, &text)?;
            say(format_args!("\nStill running; Ctrl-C stops it.\n  Kafka broker   {}", broker.address))?;
            say(format_args!(
                "  Temporal       {}\n  Temporal's UI  http://{}",
                server.address, server.ui_address
            ))?;
            say(format_args!("  weir's page    http://{page}\n  configuration  {}", file.display()))?;
            interrupted.cancelled().await;
        }
        outcome
    };
    let (served, outcome) = tokio::join!(Roles::new(config, &[])?.serve(stop.clone()), script);
    outcome.and(served)
}

async fn show(cluster: &Cluster, temporal: &Temporal, interrupted: &CancellationToken) -> Result<()> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        tokio::time::sleep(Duration::from_millis(100)).await;
        let unready = telemetry::readiness::unready();
        ensure!(Instant::now() < deadline, "weir did not become ready: {}", unready.join(", "));
        if unready.is_empty() {
            break;
        }
    }
    let lines = orders::sample();
    say(format_args!(
        "Feeding {} order lines into the topic {INPUT}: some are resent, and the order {} is hot",
        lines.len(),
        orders::HOT
    ))?;
    let bar = progress(lines.len() as u64, "events")?;
    orders::feed(cluster, INPUT, &lines, &bar).await?;
    bar.finish_and_clear();
    say(format_args!("Reading the topic {OUTPUT}: a batch comes when its order has been quiet for 3 s\n"))?;
    let mut tally = DemoTally::new(&lines);
    block_in_place(|| {
        tally.read_batches(cluster, OUTPUT, || Instant::now() < deadline && !interrupted.is_cancelled())
    })?;
    tally.read_histories(temporal).await?;
    tally.judge()
}
