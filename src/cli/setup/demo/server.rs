//! The demo's Temporal dev server, which ends with the demo.

use std::net::TcpListener;
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tempfile::TempDir;
use tokio::process::{Child, Command};

use crate::temporal::Temporal;

const LOG: &str = "temporal.log";

pub struct DevServer {
    child: Child,
    pub address: String,
    pub ui_address: String,
    pub folder: TempDir,
}

impl DevServer {
    pub fn start(program: &Path) -> Result<Self> {
        let listeners = [TcpListener::bind("127.0.0.1:0")?, TcpListener::bind("127.0.0.1:0")?];
        let [address, ui_address] = [listeners[0].local_addr()?, listeners[1].local_addr()?];
        drop(listeners);
        let folder = tempfile::tempdir()?;
        let child = Command::new(program)
            .args(["server", "start-dev", "--ip", "127.0.0.1", "--log-level", "error"])
            .args(["--port", &address.port().to_string(), "--ui-port", &ui_address.port().to_string()])
            .stdout(Stdio::null())
            .stderr(std::fs::File::create(folder.path().join(LOG))?)
            // Ctrl-C must reach only weir, which needs the server while it drains.
            .process_group(0)
            .kill_on_drop(true)
            .spawn()
            .with_context(|| format!("cannot run `{}`; install Temporal's CLI (https://docs.temporal.io/cli), or name it with --temporal", program.display()))?;
        Ok(Self { child, address: address.to_string(), ui_address: ui_address.to_string(), folder })
    }

    pub async fn wait_until_up(&mut self, temporal: &Temporal) -> Result<()> {
        let deadline = Instant::now() + Duration::from_secs(60);
        while let Err(error) = temporal.ping().await {
            if self.child.try_wait()?.is_some() || Instant::now() > deadline {
                let log = std::fs::read_to_string(self.folder.path().join(LOG))?;
                bail!("the dev server did not start: {error}\n{log}");
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        Ok(())
    }
}
