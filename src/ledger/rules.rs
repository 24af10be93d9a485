//! What the file's rules, and those that the route had before, make of a record. It blocks.

use std::borrow::Cow;

use anyhow::{Context, Result};
use rdkafka::Offset;

use super::letters::workflow_of;
use crate::bridge::{Arrival, Intake, Origin, Taken, Version};
use crate::config::{Config, Route};
use crate::control::{Control, RULES};
use crate::record::{Decoded, Decoder, Record, Registry, Undecoded, Wanted};

const MOST_VERSIONS: usize = 20;
/// In a rollout, a replica with the old file still reads for a while after the first with the new one has started.
const ROLLOUT_MILLIS: i64 = 15 * 60_000;

pub enum Plan<'a> {
    Send(&'a Arrival<'a>),
    Skip(Cow<'static, str>),
    Refuse(String),
}

/// Tells a record's groups, also where a rule skips it.
pub struct Groups {
    decoder: Decoder,
    registry: Option<Registry>,
}

impl Groups {
    pub fn new(config: &Config, route: &Route) -> Result<Self> {
        let registry = config.schema_registry.as_ref().map(Registry::new).transpose()?;
        Ok(Self { decoder: Decoder::of_groups(route)?, registry })
    }

    /// A record whose group cannot be read is in none.
    pub fn has(&mut self, record: &Record, group: &str) -> Result<bool> {
        loop {
            match self.try_has(record, group) {
                Err(Undecoded::NeedsSchema(wanted)) => provide(&self.registry, &mut self.decoder, wanted)?,
                answer => return Ok(answer.unwrap_or(false)),
            }
        }
    }

    fn try_has(&mut self, record: &Record, group: &str) -> Result<bool, Undecoded> {
        self.decoder.begin_record();
        let elements = self.decoder.split(record)?;
        for element in elements.as_ref().map_or(vec![None], |elements| elements.iter().map(Some).collect()) {
            match self.decoder.decode(record, element.as_ref()) {
                Ok(Decoded::Item(keyed)) if keyed.group == group => return Ok(true),
                Err(waiting @ Undecoded::NeedsSchema(_)) => return Err(waiting),
                _ => {}
            }
        }
        Ok(false)
    }
}

fn provide(registry: &Option<Registry>, decoder: &mut Decoder, wanted: Wanted) -> Result<()> {
    let id = wanted.id;
    let registry =
        registry.as_ref().with_context(|| format!("a record has {id}, and the file no `schema_registry`"))?;
    let found = tokio::runtime::Handle::current().block_on(registry.fetch(&wanted, true));
    decoder.provide(wanted, found.with_context(|| format!("cannot fetch {id}"))?);
    Ok(())
}

pub struct Rules {
    intake: Intake,
    pub groups: Groups,
    /// When a replica first started with later ones, in milliseconds since 1970.
    pub replaced_at: i64,
    explains: bool,
}

impl Rules {
    pub fn new(config: &Config, name: &str, route: &Route, explains: bool) -> Result<Self> {
        let mut intake = Intake::new(name, route)?;
        if explains {
            intake.decoder().explainer();
        }
        Ok(Self { intake, groups: Groups::new(config, route)?, replaced_at: i64::MAX, explains })
    }

    /// Whether a replay of the record's dead letter would send anything of the group.
    pub fn is_letter_of(&mut self, record: &Record, group: &str) -> Result<bool> {
        let Some(given_up) = workflow_of(record).filter(|_| self.route().split.is_some()) else {
            return self.groups.has(record, group);
        };
        let mut is_its = false;
        self.plan(record, "", |plan| {
            is_its |= matches!(plan, Plan::Send(it) if it.workflow_id == given_up && it.target.group == group)
        })?;
        Ok(is_its)
    }

    /// The file's, and then those in the control topic, the latest first.
    pub fn of_route(config: &Config, name: &str, control: Control, explains: bool) -> Result<Vec<Self>> {
        let new = |name: &str, route: &Route, replaced_at| {
            anyhow::Ok(Self { replaced_at, ..Self::new(config, name, route, explains)? })
        };
        let current = Version::new(name, &config.routes[name])?;
        let mut stored: Vec<(String, Vec<u8>, i64)> = Vec::new();
        if control.is_readable()? {
            control.read(RULES, Offset::Beginning, |id, record| {
                if let Some((.., replaced_at)) = stored.last_mut() {
                    *replaced_at = record.timestamp;
                }
                stored.retain(|(known, ..)| known != id);
                stored.extend(record.value.map(|json| (id.into(), json.into(), i64::MAX)));
                stored.drain(..stored.len().saturating_sub(MOST_VERSIONS));
            })?;
        }
        let mut all = vec![new(name, &current.route, i64::MAX)?];
        for (id, json, replaced_at) in stored.iter().rev().filter(|(id, ..)| *id != current.id) {
            match Version::from_json(id, json).and_then(|it| new(&it.route_name, &it.route, *replaced_at)) {
                Ok(rules) => all.push(rules),
                Err(error) => tracing::warn!(route = name, "the earlier rules {id} are left out: {error:#}"),
            }
        }
        Ok(all)
    }

    pub fn route(&self) -> &Route {
        self.intake.route()
    }

    pub fn may_have_read(&self, record: &Record) -> bool {
        record.timestamp <= self.replaced_at.saturating_add(ROLLOUT_MILLIS)
    }

    /// One plan for each of the record's workflows, or one for the whole.
    pub fn plan(&mut self, record: &Record, epoch: &str, mut take: impl FnMut(Plan)) -> Result<()> {
        let origin = Origin { offset: record.offset, epoch, ..Origin::default() };
        let rule = loop {
            match self.intake.prepare(record, origin) {
                Ok(Taken::Arrival { arrival, .. }) => take(Plan::Send(&arrival)),
                Ok(Taken::Shares(shares)) => shares.arrivals().for_each(|arrival| take(Plan::Send(&arrival))),
                Ok(Taken::Filtered) => break "filter or exclude skips it",
                Ok(Taken::NoCase) => break "it matches no case",
                Ok(Taken::Tombstone) => break "it is a tombstone, and `tombstones` skips those",
                Err(Undecoded::Refused(refusal)) => take(Plan::Refuse(refusal.message)),
                Err(Undecoded::NeedsSchema(wanted)) => {
                    provide(&self.groups.registry, self.intake.decoder(), wanted)?;
                    continue;
                }
            }
            return Ok(());
        };
        let last = self.explains.then(|| std::mem::take(&mut self.intake.decoder().explainer().last));
        take(Plan::Skip(match last.and_then(|last| last.rule.zip(last.reason)) {
            Some((key, saw)) => {
                format!("the rule {key} skips it: {}", saw.trim_start_matches(&format!("{key}: "))).into()
            }
            None => rule.into(),
        }));
        Ok(())
    }
}
