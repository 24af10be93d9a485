//! Fetches the schemas that a route's records need, one at a time.

use std::time::Duration;

use anyhow::Result;

use super::inbox::Inbox;
use crate::record::{Registry, Schema, SchemaId};
use crate::telemetry::problems::Component;

const RETRY_PAUSE: Duration = Duration::from_secs(1);

pub struct Schemas {
    registry: Option<Registry>,
    component: Component,
    answers: Inbox<(SchemaId, Result<Option<Schema>>)>,
    in_flight: bool,
}

impl Schemas {
    pub fn new(registry: Option<Registry>, component: Component) -> Self {
        Self { registry, component, answers: Inbox::new(), in_flight: false }
    }

    /// Does nothing while another is being fetched.
    pub fn fetch(&mut self, id: SchemaId) {
        let Some(registry) = self.registry.clone() else { return };
        if std::mem::replace(&mut self.in_flight, true) {
            return;
        }
        self.answers.spawn(async move {
            let fetched = registry.fetch(id).await;
            if fetched.is_err() {
                tokio::time::sleep(RETRY_PAUSE.mul_f64(0.5 + fastrand::f64())).await;
            }
            (id, fetched)
        });
    }

    /// The schema is none where the registry denies the ID.
    pub fn take_answer(&mut self) -> Option<(SchemaId, Option<Schema>)> {
        let (id, fetched) = self.answers.take()?;
        self.in_flight = false;
        let fetched =
            fetched.map_err(|error| error.context(format!("cannot fetch {id}, so its partition waits")));
        Some((id, self.component.track("registry", fetched)?))
    }
}
