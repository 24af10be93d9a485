//! What a route would do with a record, for `peek` and for a dry run of `dlq replay`.

use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::value::RawValue;

use super::{say, say_json, usage};
use crate::bridge::{Intake, Opening, Origin, Taken};
use crate::config::{Config, Delivery, Route, SignalFormat};
use crate::kafka::OwnedRecord;
use crate::record::{Registry, Undecoded, Wanted};
use crate::telemetry::printable;
use crate::wire::stream;

pub struct Previewer {
    name: String,
    route: Route,
    intake: Intake,
    registry: Option<Registry>,
}

#[derive(Default, Serialize)]
pub struct Preview {
    route: String,
    topic: String,
    partition: i32,
    offset: i64,
    /// `deliver`, `flush`, `filtered`, `no_case`, `tombstone` or `dead_letter`.
    pub outcome: &'static str,
    /// What a rule saw in a record that it skipped.
    reason: Option<String>,
    /// Counted from 0. None where the route has no cases.
    case: Option<usize>,
    delivery: Option<Delivery>,
    /// The signal's name.
    signal: Option<String>,
    group: Option<String>,
    /// None where each record is unique.
    item_key: Option<String>,
    workflow_id: Option<String>,
    /// As its call would carry it.
    pub item: Option<Box<RawValue>>,
    /// All that a start would pass.
    args: Option<Vec<Box<RawValue>>>,
    cause: Option<&'static str>,
    error: Option<String>,
}

impl Previewer {
    pub fn new(config: &Config, name: &str, route: &Route) -> Result<Self> {
        let registry = config.schema_registry.as_ref().map(Registry::new).transpose().map_err(usage)?;
        let mut intake = Intake::new(name, route).map_err(usage)?;
        intake.decoder().keep_skip_reasons();
        Ok(Self { name: name.into(), route: route.clone(), intake, registry })
    }

    /// Of the records so far.
    pub fn unseen_path(&mut self) -> Option<String> {
        self.intake.decoder().unseen_path(1)
    }

    pub async fn preview(&mut self, record: &OwnedRecord) -> Result<Preview> {
        let (topic, partition) = (record.partition.topic.clone(), record.partition.index);
        let mut preview = Preview {
            route: self.name.clone(),
            topic,
            partition,
            offset: record.offset,
            ..Preview::default()
        };
        loop {
            let origin = Origin { slot: 0, offset: record.offset, epoch: "epoch" };
            let needed =
                record.with_record(|record| preview.fill(&self.route, self.intake.prepare(record, origin)));
            let Some(wanted) = needed else {
                if ["filtered", "no_case"].contains(&preview.outcome) {
                    preview.reason = self.intake.decoder().skip_reason().map(String::from);
                }
                return Ok(preview);
            };
            let registry = self.registry.as_ref().context("the route needs schema_registry.url")?;
            let fetched =
                registry.fetch(&wanted).await.with_context(|| format!("cannot fetch {}", wanted.id))?;
            self.intake.decoder().provide(wanted, fetched);
        }
    }
}

impl Preview {
    /// Returns the schema that must be fetched first, if one must.
    fn fill(&mut self, route: &Route, taken: Result<Taken, Undecoded>) -> Option<Wanted> {
        match taken {
            Ok(Taken::Arrival { arrival, item_key, case }) => {
                self.case = (!route.cases.is_empty()).then_some(case);
                self.outcome = if arrival.item.is_some() { "deliver" } else { "flush" };
                self.group = Some(arrival.target.group.into());
                self.workflow_id = Some(arrival.workflow_id.into());
                self.item_key = item_key.map(String::from);
                self.fill_call(&route.by_case()[case], arrival.item);
            }
            Ok(Taken::Filtered) => self.outcome = "filtered",
            Ok(Taken::NoCase) => self.outcome = "no_case",
            Ok(Taken::Tombstone) => self.outcome = "tombstone",
            Err(Undecoded::Refused(refusal)) => {
                self.outcome = "dead_letter";
                self.cause = Some(refusal.cause.label());
                self.error = Some(refusal.message);
            }
            Err(Undecoded::NeedsSchema(wanted)) => return Some(wanted),
        }
        None
    }

    fn fill_call(&mut self, case: &Route, item: Option<&[u8]>) {
        self.delivery = Some(case.delivery);
        let Some(item) = item else { return };
        if case.delivery == Delivery::Start {
            self.args = serde_json::from_slice(item).ok().map(|opening: Opening| opening.args);
            if case.workflow.args.is_none() {
                self.item = self.args.iter().flatten().next().cloned();
            }
        } else {
            let is_publish = case.signal.format == SignalFormat::Stream;
            self.signal = Some(if is_publish { stream::PUBLISH } else { &case.signal.name }.into());
            self.item = serde_json::from_slice(item).ok();
        }
    }

    pub fn print(&self, json: bool) -> Result<()> {
        if json {
            return say_json(self);
        }
        let key = self.item_key.as_ref().map_or("(unique)".into(), |key| format!("{key:?}"));
        let what = match (&self.group, &self.workflow_id, &self.error) {
            (Some(group), Some(id), _) if self.outcome == "flush" => {
                format!("group {group:?}  flushes workflow {id:?}")
            }
            (Some(group), Some(id), _) => {
                let verb = match self.delivery {
                    Some(Delivery::Start) => "starts ".to_owned(),
                    Some(Delivery::Signal) => {
                        format!("signals {:?} to ", self.signal.as_deref().unwrap_or_default())
                    }
                    _ => String::new(),
                };
                format!("group {group:?}  item {key}  {verb}workflow {id:?}")
            }
            (_, _, Some(error)) => format!("dead letter: {error}"),
            _ => match &self.reason {
                Some(reason) => format!("skipped: {} ({reason})", self.outcome),
                None => format!("skipped: {}", self.outcome),
            },
        };
        let case = self.case.map_or(String::new(), |index| format!("  case {index}"));
        say(printable(&format!("{}[{}]@{}  {what}{case}", self.topic, self.partition, self.offset)))
    }
}
