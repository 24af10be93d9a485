//! What a route would do with a record, for `peek` and for a dry run of `dlq replay`.

use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::value::RawValue;

use super::{say, say_json, usage};
use crate::bridge::{Intake, Origin, Taken};
use crate::config::{Config, Route};
use crate::kafka::OwnedRecord;
use crate::record::{Registry, Undecoded};
use crate::telemetry::printable;

pub struct Previewer {
    route: String,
    intake: Intake,
    registry: Option<Registry>,
}

#[derive(Default, Serialize)]
pub struct Preview {
    route: String,
    topic: String,
    partition: i32,
    offset: i64,
    /// `deliver`, `flush`, `filtered`, `tombstone` or `dead_letter`.
    pub outcome: &'static str,
    group: Option<String>,
    /// None where each record is unique.
    item_key: Option<String>,
    workflow_id: Option<String>,
    /// As its signal would carry it.
    item: Option<Box<RawValue>>,
    cause: Option<&'static str>,
    error: Option<String>,
}

impl Previewer {
    pub fn new(config: &Config, name: &str, route: &Route) -> Result<Self> {
        let registry = config.schema_registry.as_ref().map(Registry::new).transpose().map_err(usage)?;
        Ok(Self { route: name.into(), intake: Intake::new(name, route).map_err(usage)?, registry })
    }

    pub async fn preview(&mut self, record: &OwnedRecord) -> Result<Preview> {
        let (topic, partition) = (record.partition.topic.clone(), record.partition.index);
        let mut preview = Preview {
            route: self.route.clone(),
            topic,
            partition,
            offset: record.offset,
            ..Preview::default()
        };
        loop {
            let taken = record.lend(|record| {
                self.intake.prepare(
                    record,
                    Origin { slot: 0, offset: record.offset, epoch: "epoch" },
                    |arrival, key| {
                        (preview.group, preview.workflow_id) =
                            (Some(arrival.target.group.into()), Some(arrival.workflow_id.into()));
                        preview.item_key = key.map(String::from);
                        preview.item = arrival.item.and_then(|item| serde_json::from_slice(item).ok());
                        preview.outcome = if arrival.item.is_some() { "deliver" } else { "flush" };
                    },
                )
            });
            match taken {
                Ok(Taken::Queued) => {}
                Ok(Taken::Filtered) => preview.outcome = "filtered",
                Ok(Taken::Tombstone) => preview.outcome = "tombstone",
                Err(Undecoded::Refused(refusal)) => {
                    (preview.outcome, preview.cause, preview.error) =
                        ("dead_letter", Some(refusal.cause.label()), Some(refusal.message));
                }
                Err(Undecoded::NeedsSchema(id)) => {
                    let schema = self
                        .registry
                        .as_ref()
                        .context("the route needs schema_registry.url")?
                        .fetch(id)
                        .await;
                    self.intake.decoder.provide(id, schema.with_context(|| format!("cannot fetch {id}"))?);
                    continue;
                }
            }
            return Ok(preview);
        }
    }
}

impl Preview {
    pub fn print(&self, json: bool) -> Result<()> {
        if json {
            return say_json(self);
        }
        let key = self.item_key.as_ref().map_or("(unique)".into(), |key| format!("{key:?}"));
        let what = match (&self.group, &self.workflow_id, &self.error) {
            (Some(group), Some(id), _) if self.outcome == "flush" => {
                format!("group {group:?}  flushes workflow {id:?}")
            }
            (Some(group), Some(id), _) => format!("group {group:?}  item {key}  workflow {id:?}"),
            (_, _, Some(error)) => format!("dead letter: {error}"),
            _ => format!("skipped: {}", self.outcome),
        };
        say(printable(&format!("{}[{}]@{}  {what}", self.topic, self.partition, self.offset)))
    }
}
