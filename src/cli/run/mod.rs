//! `weir run`: serves the page, runs the roles, and follows the file and its secrets.

mod connections;
mod monitors;
mod part;
mod reload;
mod roles;
mod supervisor;

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};

use self::reload::Reloader;
pub use self::roles::{Role, Roles};
use super::{ConfigFile, stop_on_signal};
use crate::telemetry;
use crate::telemetry::problems::Component;

/// Run the bridge, the worker and the mirror. SIGHUP reads the file again
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  weir run -c weir.yaml\n  weir run -c weir.yaml --role bridge,mirror")]
pub struct RunArgs {
    #[command(flatten)]
    file: ConfigFile,
    /// The roles to run [default: all that the file gives work to]
    #[arg(long, value_delimiter = ',')]
    role: Vec<Role>,
}

pub async fn run(args: RunArgs) -> Result<()> {
    let (stop, hangups) = (stop_on_signal()?, signal(SignalKind::hangup())?);
    let reloader = Reloader::new(args)?;
    let roles = reloader.subscribe();
    Component::new(supervisor::START_UP).set_ready(false);
    let address = telemetry::http::serve(reloader.listen()).await?;
    tracing::info!(%address, version = env!("CARGO_PKG_VERSION"), "listening on http://{address}");
    let (served, _) = tokio::join!(
        supervisor::serve(roles, stop.clone()),
        stop.run_until_cancelled(reloader.follow(hangups))
    );
    served?;
    tracing::info!("stopped");
    Ok(())
}
