//! What a route would do with a record, for `peek` and for a dry run of `dlq replay`.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use base64::prelude::*;
use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};

use crate::bridge::{Arrival, Intake, Opening, Origin, Taken, deliverer};
use crate::cli::{say, say_json, usage};
use crate::config::{Config, Delivery, Route};
use crate::kafka::OwnedRecord;
use crate::record::{Element, Explanation, Record, Registry, SchemaSource, Undecoded, Wanted};
use crate::telemetry::printable;
use crate::wire::{Encoding, stream};

pub struct Previewer {
    name: String,
    route: Route,
    intake: Intake,
    reads_dead_letters: bool,
    registry: Option<Registry>,
    /// Those that were fetched or given, by their IDs.
    pub schemas: BTreeMap<String, SchemaSource>,
}

#[derive(Default, Serialize)]
pub struct Preview {
    route: String,
    topic: String,
    partition: i32,
    offset: i64,
    /// Counted from 0, in a record that is split.
    pub element: Option<usize>,
    /// `deliver`, `flush`, `filtered`, `no_case`, `tombstone` or `dead_letter`.
    pub outcome: &'static str,
    /// What a rule saw in a record that it skipped.
    reason: Option<String>,
    /// The key of the rule that decided, such as `filter` or `cases.1.when`.
    pub rule: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub schema: Option<String>,
    #[serde(rename = "let", skip_serializing_if = "Option::is_none")]
    lets: Option<Box<RawValue>>,
    /// Why each of the other names has no value.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    let_errors: BTreeMap<String, String>,
    /// Counted from 0. None where the route has no cases.
    pub case: Option<usize>,
    pub delivery: Option<Delivery>,
    /// The signal's name.
    signal: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    update: Option<String>,
    group: Option<String>,
    /// None where each record is unique.
    item_key: Option<String>,
    pub workflow_id: Option<String>,
    /// These two are there for a start, and where a signal-with-start takes more than its item from the record.
    workflow_type: Option<String>,
    task_queue: Option<String>,
    /// The same, for the Temporal headers.
    headers: Option<BTreeMap<String, Box<RawValue>>>,
    /// When the workflow is due, in milliseconds since 1970.
    start_at: Option<i64>,
    /// Of the value, where it is a whole argument and not plain JSON.
    encoding: Option<&'static str>,
    message_type: Option<String>,
    /// As its call would carry it, or its base64 where that is binary.
    pub item: Option<Box<RawValue>>,
    /// All that a start would pass.
    args: Option<Vec<Box<RawValue>>>,
    pub cause: Option<&'static str>,
    error: Option<String>,
    /// The names that the record filled in, for a line of text.
    #[serde(skip)]
    filled: String,
    /// What a handler gets of the record, as JSON: the item's value, or a start's first argument.
    #[serde(skip)]
    pub argument: Option<String>,
    /// The workflow's type and task queue, where the call may start one and no record changes them.
    #[serde(skip)]
    fixed_names: [Option<String>; 2],
}

impl Previewer {
    pub fn new(config: &Config, name: &str, route: &Route) -> Result<Self> {
        let registry = config.schema_registry.as_ref().map(Registry::new).transpose().map_err(usage)?;
        Ok(Self { registry, ..Self::offline(name, route, BTreeMap::new())? })
    }

    pub fn offline(name: &str, route: &Route, schemas: BTreeMap<String, SchemaSource>) -> Result<Self> {
        let mut intake = Intake::new(name, route).map_err(usage)?;
        intake.decoder().explainer();
        Ok(Self {
            name: name.into(),
            route: route.clone(),
            intake,
            registry: None,
            schemas,
            reads_dead_letters: false,
        })
    }

    pub fn of_dead_letters(self) -> Self {
        Self { reads_dead_letters: true, ..self }
    }

    /// Of the records so far.
    pub fn unseen_path(&mut self) -> Option<String> {
        self.intake.decoder().unseen_path(1)
    }

    /// Those that the records have raised since the last call. Each begins with its key in the file.
    pub fn doubts(&mut self) -> Vec<String> {
        self.intake
            .decoder()
            .take_doubts()
            .iter()
            .map(|doubt| format!("routes.{}.{doubt}", self.name))
            .collect()
    }

    /// Each path of a rule that none of the records so far has had.
    pub fn unseen_paths(&mut self) -> Vec<String> {
        self.intake
            .decoder()
            .explainer()
            .unseen_paths()
            .map(|why| format!("routes.{}.{why}", self.name))
            .collect()
    }

    /// One for the record, or one for each of its elements where it is split and has items.
    pub async fn preview(&mut self, record: &OwnedRecord) -> Result<Vec<Preview>> {
        loop {
            let wanted = match record.with_record(|record| self.try_preview(record)) {
                Ok(previews) => return Ok(previews),
                Err(wanted) => wanted,
            };
            let id = wanted.id;
            let found = match (&self.registry, self.schemas.get(&id.bare())) {
                (Some(registry), _) => {
                    registry.source(&wanted, true).await.with_context(|| format!("cannot fetch {id}"))?
                }
                (None, given) => Ok(given
                    .with_context(|| format!("the record has {id}, which is not under `schemas`"))?
                    .clone()),
            };
            let fetched = found.map_or_else(
                |lack| lack,
                |source| {
                    let fetched = source.fetched(id);
                    self.schemas.insert(id.bare(), source);
                    fetched
                },
            );
            self.intake.decoder().provide(wanted, fetched);
        }
    }

    fn try_preview(&mut self, record: &Record) -> Result<Vec<Preview>, Wanted> {
        let Record { partition, offset, .. } = *record;
        let origin = Origin {
            partition_id: 0,
            offset,
            epoch: "epoch",
            is_dead_letter: self.reads_dead_letters,
            only: &[],
        };
        let blank = || Preview {
            route: self.name.clone(),
            topic: record.topic.into(),
            partition,
            offset,
            ..Preview::default()
        };
        let mut whole = blank();
        let is_split = whole.fill(&self.route, self.intake.prepare(record, origin))?;
        whole.explain(&self.route, &mut self.intake);
        let elements = if is_split { self.intake.decoder().split(record).ok().flatten() } else { None };
        let Some(elements) = elements else { return Ok(vec![whole]) };
        let of_element = |element: Element| {
            let mut preview = Preview { element: Some(element.index), ..blank() };
            preview.fill(&self.route, self.intake.prepare_one(record, Some(&element), origin))?;
            preview.explain(&self.route, &mut self.intake);
            Ok(preview)
        };
        elements.iter().map(of_element).collect()
    }
}

impl Preview {
    /// Of the record that these are for.
    pub fn outcome_of(previews: &[Self]) -> &'static str {
        if let [Self { element: None, outcome, .. }] = previews { outcome } else { "deliver" }
    }

    fn explain(&mut self, route: &Route, intake: &mut Intake) {
        let Explanation { rule, reason, schema_name, lets, failed_lets, value } =
            std::mem::take(&mut intake.decoder().explainer().last);
        self.reason = reason.filter(|_| ["filtered", "no_case"].contains(&self.outcome));
        self.rule = if self.outcome == "tombstone" {
            Some("tombstones".into())
        } else {
            rule.filter(|it| it != "split" || self.reason.is_some())
        };
        self.lets = lets.and_then(|json| RawValue::from_string(json).ok());
        (self.schema, self.let_errors) = (schema_name, failed_lets.into_iter().collect());
        let case = &route.by_case()[self.case.unwrap_or_default()];
        let shown = |json: Option<&RawValue>| json.map(|it| it.get().to_owned());
        let has_own_args = case.delivery.runs_each_record()
            && case
                .workflow
                .args
                .as_ref()
                .is_some_and(|args| !args.first().is_some_and(|it| it.is_whole_value()));
        self.argument = match self.args.as_ref().filter(|_| has_own_args) {
            _ if self.outcome != "deliver" || case.delivery.ends_workflows() => None,
            Some(args) => shown(args.first().map(|it| &**it)),
            None if self.encoding == Some(Encoding::Bytes.name()) => {
                shown(self.item.as_deref().or(self.args.iter().flatten().next().map(|it| &**it)))
            }
            None => value,
        };
    }

    /// Returns whether the record was split, or the schema that must be fetched first.
    fn fill(&mut self, route: &Route, taken: Result<Taken, Undecoded>) -> Result<bool, Wanted> {
        match taken {
            Ok(Taken::Arrival { arrival, item_key, case }) => {
                self.case = (!route.cases.is_empty()).then_some(case);
                self.outcome = if arrival.item.is_some() { "deliver" } else { "flush" };
                self.group = Some(arrival.target.group.into());
                self.workflow_id = Some(arrival.workflow_id.into());
                self.item_key = item_key.map(String::from);
                self.fill_call(&route.by_case()[case], &arrival);
            }
            Ok(Taken::Shares(_)) => return Ok(true),
            Ok(Taken::Filtered) => self.outcome = "filtered",
            Ok(Taken::NoCase) => self.outcome = "no_case",
            Ok(Taken::Tombstone) => self.outcome = "tombstone",
            Err(Undecoded::Refused(refusal)) => {
                self.outcome = "dead_letter";
                self.cause = Some(refusal.cause.label());
                self.error = Some(refusal.message);
            }
            Err(Undecoded::NeedsSchema(wanted)) => return Err(wanted),
        }
        Ok(false)
    }

    fn fill_call(&mut self, case: &Route, arrival: &Arrival) {
        self.delivery = Some(case.delivery);
        let names = [&case.workflow.r#type, &case.workflow.task_queue];
        self.fixed_names =
            names.map(|it| it.fixed().filter(|_| case.delivery.starts_workflows()).map(String::from));
        let Some(item) = arrival.item else { return };
        let envelope = arrival.envelope.as_deref();
        if let Some(opening) =
            envelope.and_then(|it| it.opening.as_ref()).filter(|_| case.delivery.starts_workflows())
        {
            self.fill_opening(case, opening, item);
        }
        if case.delivery.sends_signals() {
            let name = envelope.map(|it| &*it.handler_name).or(case.signal.name.fixed());
            self.signal = name.map(|name| if case.has_signal_name() { name } else { stream::PUBLISH }.into());
        }
        self.update = envelope.filter(|_| case.delivery.sends_updates()).map(|it| it.handler_name.clone());
        let header =
            |(name, json): &(String, Vec<u8>)| Some((name.clone(), serde_json::from_slice(json).ok()?));
        self.headers = envelope.map(|it| it.headers.iter().filter_map(header).collect());
        if case.delivery.sends_signals() || case.delivery.sends_updates() || case.delivery.starts_activities()
        {
            self.item = self.shown(envelope.map_or(&Encoding::Json, |it| &it.encoding), item);
        } else if case.delivery.runs_each_record() && case.workflow.args.is_none() {
            self.item = self.args.iter().flatten().next().cloned();
        }
    }

    fn shown(&mut self, encoding: &Encoding, data: &[u8]) -> Option<Box<RawValue>> {
        if *encoding != Encoding::Json {
            (self.encoding, self.message_type) =
                (Some(encoding.name()), encoding.message_type().map(String::from));
        }
        match encoding {
            Encoding::Json | Encoding::ProtobufJson(_) => serde_json::from_slice(data).ok(),
            Encoding::Bytes | Encoding::Protobuf(_) => to_raw_value(&BASE64_STANDARD.encode(data)).ok(),
            Encoding::Null => to_raw_value(&()).ok(),
        }
    }

    fn fill_opening(&mut self, case: &Route, opening: &Opening, item: &[u8]) {
        let Opening { workflow_type, task_queue, args, start_at, .. } = opening;
        let shown = |(index, (encoding, data)): (usize, &(Encoding, Vec<u8>))| {
            self.shown(encoding, if index == 0 && case.delivery.runs_each_record() { item } else { data })
        };
        self.args = args.as_ref().and_then(|args| args.iter().enumerate().map(shown).collect());
        self.start_at = *start_at;
        (self.workflow_type, self.task_queue) = (Some(workflow_type.clone()), Some(task_queue.clone()));
        if case.workflow.r#type.fixed().is_none() || case.workflow.task_queue.fixed().is_none() {
            self.filled = format!("  of type {workflow_type:?} on {task_queue:?}");
        }
    }

    pub fn print(&self, json: bool) -> Result<()> {
        if json {
            return say_json(self);
        }
        let element = self.element.map_or(String::new(), |index| format!("#{index}"));
        say(printable(&format!(
            "{}[{}]@{}{element}  {}",
            self.topic,
            self.partition,
            self.offset,
            self.summary()
        )))
    }

    pub fn fixed_name(&self, key: &str) -> Option<&str> {
        self.fixed_names[["workflow_type", "task_queue"].iter().position(|it| *it == key)?].as_deref()
    }

    /// What becomes of it, and why.
    pub fn summary(&self) -> String {
        let key = self.item_key.as_ref().map_or("(unique)".into(), |key| format!("{key:?}"));
        let what = match (&self.group, &self.workflow_id, &self.error) {
            (Some(group), Some(id), _) if self.outcome == "flush" => {
                format!("group {group:?}  flushes workflow {id:?}")
            }
            (Some(group), Some(id), _) => {
                let signal = self.signal.as_deref().or(self.update.as_deref()).unwrap_or_default();
                let verb = self.delivery.map_or(String::new(), |delivery| deliverer(delivery).verb(signal));
                let noun = if self.delivery.is_some_and(Delivery::starts_activities) {
                    "activity"
                } else {
                    "workflow"
                };
                format!("group {group:?}  item {key}  {verb}{noun} {id:?}{}", self.filled)
            }
            (_, _, Some(error)) => format!("dead letter: {error}"),
            _ => match &self.reason {
                Some(reason) => format!("skipped: {} ({reason})", self.outcome),
                None => format!("skipped: {}", self.outcome),
            },
        };
        let rule = match (self.case, self.rule.as_deref()) {
            (Some(index), _) => format!("  case {index}"),
            (_, Some("filter")) if self.group.is_some() => "  passed filter".into(),
            _ => String::new(),
        };
        let schema = self.schema.iter().map(|name| format!("  schema {name}"));
        let values: BTreeMap<&str, &RawValue> =
            self.lets.as_ref().and_then(|it| serde_json::from_str(it.get()).ok()).unwrap_or_default();
        let lets = values.iter().map(|(name, value)| format!("  let.{name} = {}", shortened(value.get())));
        let failed = self.let_errors.keys().map(|name| format!("  let.{name} failed"));
        [what, rule].into_iter().chain(schema).chain(lets).chain(failed).collect()
    }
}

pub fn shortened(text: &str) -> String {
    const MAX_CHARS: usize = 120;
    text.char_indices().nth(MAX_CHARS).map_or(text.into(), |(end, _)| format!("{}…", &text[..end]))
}
