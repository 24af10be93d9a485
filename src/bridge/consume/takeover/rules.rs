//! Stores the route's rules for later owners, and fetches those that earlier owners' commits name.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rdkafka::Offset;

use crate::bridge::prepare::{Intake, Version};
use crate::bridge::route_context::RouteContext;
use crate::control::RULES;
use crate::kafka::in_words;
use crate::telemetry::warnings;
use crate::wire::{CommitMetadata, Stretch};

const RETRY_PAUSE: Duration = Duration::from_secs(10);

/// They replace the last of their name, which may differ in how calls are made. Returns whether they are stored. A route that cannot store them still runs. It blocks.
pub fn keep_current_rules(context: &RouteContext) -> bool {
    let outcome = context.control().put(RULES, &context.version.id, Some(&context.version.to_json()));
    match &outcome {
        Ok(_) => warnings::withdraw(context.component.name(), "control_topic"),
        Err(error) => warnings::raise(
            context.component.name(),
            "control_topic",
            format_args!(
                "cannot keep the route's rules in the control topic {}, so a change of its keys or workflow IDs may hold its partitions; let weir's user Create, Describe, Read and Write that topic: {}",
                context.control_topic,
                in_words(error)
            ),
        ),
    }
    outcome.is_ok()
}

#[derive(Default)]
pub struct EarlierRules {
    known: BTreeSet<String>,
    /// Why each cannot be had, and when that was found.
    missing: BTreeMap<String, (String, Instant)>,
}

impl EarlierRules {
    /// Those that are new to this replica. It blocks.
    pub fn fetch<'a>(
        &mut self,
        context: &RouteContext,
        metadata: impl Iterator<Item = &'a CommitMetadata>,
    ) -> Vec<Arc<Version>> {
        let mut wanted: BTreeSet<String> =
            metadata.flat_map(CommitMetadata::stretches).map(|Stretch(id, ..)| id).collect();
        self.missing.retain(|id, (_, at)| wanted.contains(id) && at.elapsed() < RETRY_PAUSE);
        wanted.retain(|id| {
            *id != context.version.id && !self.known.contains(id) && !self.missing.contains_key(id)
        });
        if wanted.is_empty() {
            return Vec::new();
        }
        let stored = stored(context, &wanted).map_err(|error| in_words(&error));
        let mut versions = Vec::new();
        for id in wanted {
            let parse = |stored: &BTreeMap<_, _>| {
                usable(context, &id, stored.get(&id)).map_err(|it| format!("{it:#}"))
            };
            match stored.as_ref().map_err(String::clone).and_then(parse) {
                Ok(version) => {
                    self.known.insert(id);
                    versions.push(version.into());
                }
                Err(why) => drop(self.missing.insert(id, (why, Instant::now()))),
            }
        }
        versions
    }

    /// By version.
    pub fn why_missing(&self) -> BTreeMap<String, String> {
        self.missing.iter().map(|(id, (why, _))| (id.clone(), why.clone())).collect()
    }
}

/// The JSON of those that the control topic has.
fn stored(context: &RouteContext, ids: &BTreeSet<String>) -> Result<BTreeMap<String, Vec<u8>>> {
    let mut found = BTreeMap::new();
    context.cluster.partitions(&context.control_topic)?;
    context.control().read(RULES, Offset::Beginning, |id, record| {
        found.extend(record.value.filter(|_| ids.contains(id)).map(|json| (id.to_owned(), json.to_vec())));
    })?;
    Ok(found)
}

fn usable(context: &RouteContext, id: &str, json: Option<&Vec<u8>>) -> Result<Version> {
    let json =
        json.with_context(|| format!("the control topic {} does not have them", context.control_topic))?;
    let mut version = Version::from_json(id, json).context("they cannot be read")?;
    context.route.redelivery.iter().for_each(|id| version.route.redeliver_as(id));
    ensure!(context.registry.is_some() || !version.needs_registry(), "they need `schema_registry`");
    Intake::new(&version.route_name, &version.route)?;
    Ok(version)
}
