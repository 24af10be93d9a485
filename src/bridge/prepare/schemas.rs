//! Fetches the schemas that a route's records need, one at a time.

use std::time::{Duration, Instant};

use anyhow::Result;

use crate::bridge::inbox::Inbox;
use crate::record::{Fetched, Registry, Wanted};
use crate::telemetry::problems::Component;

const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// A node of the registry may lag behind the one that a producer has just registered its schema with.
const PATIENCE: Duration = Duration::from_secs(5);
/// While denials follow each other, so that a flood of them does not take hours.
const PATIENCE_IN_FLOOD: Duration = Duration::from_secs(1);
const FLOOD_WITHIN: Duration = Duration::from_secs(30);
const DENIAL_PAUSE: Duration = Duration::from_millis(250);

pub struct SchemaFetcher {
    registry: Option<Registry>,
    component: Component,
    answers: Inbox<(usize, Wanted, Result<Fetched>)>,
    in_flight: bool,
    last_denial: Option<(Wanted, Instant)>,
}

impl SchemaFetcher {
    pub fn new(registry: Option<Registry>, component: Component) -> Self {
        Self { registry, component, answers: Inbox::new(), in_flight: false, last_denial: None }
    }

    /// Does nothing while another is being fetched. `asker` comes back with the answer.
    pub fn fetch(&mut self, asker: usize, wanted: Wanted) {
        let Some(registry) = self.registry.clone() else { return };
        if std::mem::replace(&mut self.in_flight, true) {
            return;
        }
        let patience = match self.last_denial.as_ref().filter(|(_, at)| at.elapsed() < FLOOD_WITHIN) {
            Some((denied, _)) if *denied == wanted => Duration::ZERO,
            Some(_) => PATIENCE_IN_FLOOD,
            None => PATIENCE,
        };
        self.answers.spawn(async move {
            let fetched = fetch_patiently(&registry, &wanted, Instant::now() + patience).await;
            if fetched.is_err() {
                tokio::time::sleep(RETRY_PAUSE.mul_f64(0.5 + fastrand::f64())).await;
            }
            (asker, wanted, fetched)
        });
    }

    pub fn take_answer(&mut self) -> Option<(usize, Wanted, Fetched)> {
        let (asker, wanted, fetched) = self.answers.take()?;
        self.in_flight = false;
        let id = wanted.id;
        let fetched =
            fetched.map_err(|error| error.context(format!("cannot fetch {id}, so its partition waits")));
        let fetched = self.component.track("registry", fetched)?;
        if let Fetched::Denied(_) = fetched {
            self.last_denial = Some((wanted.clone(), Instant::now()));
        }
        Some((asker, wanted, fetched))
    }
}

async fn fetch_patiently(registry: &Registry, wanted: &Wanted, until: Instant) -> Result<Fetched> {
    loop {
        let is_last_try = Instant::now() >= until;
        match registry.fetch(wanted, is_last_try).await? {
            Fetched::Denied(_) if !is_last_try => tokio::time::sleep(DENIAL_PAUSE).await,
            fetched => return Ok(fetched),
        }
    }
}
