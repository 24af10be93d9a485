//! Reads the file again on SIGHUP, and its secrets when their files change.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::signal::unix::Signal;
use tokio::sync::watch;

use super::RunArgs;
use super::connections::read_all;
use super::part::Part;
use super::roles::Roles;
use crate::cli::usage;
use crate::config::Config;
use crate::telemetry::metrics::METRICS;
use crate::telemetry::problems::Component;
use crate::telemetry::warnings;

const SECRETS_INTERVAL: Duration = Duration::from_secs(2);
const COMPONENT: &str = "reload";

pub struct Reloader {
    args: RunArgs,
    /// Of the last file that was accepted.
    text: String,
    /// As it was when the process began.
    listen: String,
    roles: watch::Sender<Arc<Roles>>,
}

impl Reloader {
    pub fn new(args: RunArgs) -> Result<Self> {
        let text = args.file.read()?;
        let roles = Roles::new(args.file.parse(&text)?, &args.role).map_err(usage)?;
        log_warnings(&roles.config);
        // Counters that exist from the start let an alert see their first rise.
        METRICS.reloads.with(["applied"]);
        METRICS.reloads.with(["refused"]);
        Ok(Self {
            args,
            text,
            listen: roles.config.http.listen.clone(),
            roles: watch::Sender::new(roles.into()),
        })
    }

    pub fn listen(&self) -> &str {
        &self.listen
    }

    pub fn subscribe(&self) -> watch::Receiver<Arc<Roles>> {
        self.roles.subscribe()
    }

    /// It never returns.
    pub async fn follow(mut self, mut hangups: Signal) {
        loop {
            tokio::select! {
                Some(()) = hangups.recv() => self.reload(),
                roles = self.rotated() => {
                    tracing::info!("a secret's file has changed; draining what uses it, then connecting again");
                    self.roles.send_replace(roles.into());
                }
            }
        }
    }

    fn in_use(&self) -> Arc<Roles> {
        self.roles.borrow().clone()
    }

    fn prepare(&self, text: &str) -> Result<Roles> {
        Roles::after(Some(&self.in_use()), self.args.file.parse(text)?, &self.args.role)
    }

    fn reload(&mut self) {
        match self.args.file.read().and_then(|text| Ok((self.prepare(&text)?, text))) {
            Ok((roles, text)) => {
                self.text = text;
                self.apply(roles);
                METRICS.reloads.with(["applied"]).inc();
            }
            Err(error) => {
                let why = format!("{error:#}").replace('\n', "; ");
                Component::new(COMPONENT).report_anew(
                    "bad_file",
                    format_args!("the file was not reloaded, and weir goes on with the last good one: {why}"),
                );
                METRICS.reloads.with(["refused"]).inc();
            }
        }
    }

    fn apply(&self, next: Roles) {
        let earlier = self.in_use();
        log_warnings(&next.config);
        Component::new(COMPONENT).clear_all();
        if next.config.http.listen == self.listen {
            warnings::withdraw(COMPONENT, "restart_needed");
        } else {
            let message = format_args!("http.listen needs a restart; until then it stays {}", self.listen);
            warnings::raise(COMPONENT, "restart_needed", message);
        }
        let names = |roles: &Roles, is_named: &dyn Fn(&Part) -> bool| {
            Vec::from_iter(roles.parts.keys().filter(|part| is_named(part)).map(Part::to_string)).join(", ")
        };
        tracing::info!(
            added = names(&next, &|part| !earlier.parts.contains_key(part)),
            changed = names(&next, &|part| earlier.parts.contains_key(part) && !next.keeps(part, &earlier)),
            removed = names(&earlier, &|part| !next.parts.contains_key(part)),
            reconnects = !next.connections.are_like(&earlier.connections),
            "reloaded the file"
        );
        self.roles.send_replace(next.into());
    }

    /// Waits until the secrets' files have changed, have settled, and give clients that work.
    async fn rotated(&self) -> Roles {
        let (in_use, component) = (self.in_use(), Component::new("secrets"));
        let (files, mut last) = (in_use.config.secret_files(), in_use.secrets.clone());
        loop {
            tokio::time::sleep(SECRETS_INTERVAL).await;
            // A certificate and its key are seldom written in one step.
            let is_settled = std::mem::replace(&mut last, read_all(&files)) == last;
            if last == in_use.secrets {
                component.clear_all();
            } else if is_settled && let Some(roles) = component.track("unusable", self.prepare(&self.text)) {
                return roles;
            }
        }
    }
}

fn log_warnings(config: &Config) {
    let hazards = config.hazards().into_iter().map(|hazard| format!("{}; {}", hazard.what, hazard.mend));
    config.warnings().into_iter().chain(hazards).for_each(|warning| tracing::warn!("{warning}"));
}
