//! How `status`, `flush` and `tail` find a group's workflows.

use std::collections::BTreeSet;

use anyhow::{Result, bail, ensure};
use chrono::{DateTime, Utc};
use tokio::task::block_in_place;

use crate::cli::{ConfigFile, one_route, usage};
use crate::config::{Clock, Config, Route, Variable, Workflow};
use crate::kafka::Cluster;
use crate::record::Target;
use crate::temporal::{Clients, Description, Temporal};

#[derive(clap::Args)]
pub struct Group {
    #[command(flatten)]
    pub(super) file: ConfigFile,
    /// The group's key, as `weir peek` prints it
    #[arg(required_unless_present = "workflow_id", allow_negative_numbers = true)]
    group: Option<String>,
    /// The route, where the file has several
    #[arg(short, long)]
    pub(super) route: Option<String>,
    /// The time that fills {date} and {hour}, such as 2026-12-18T09:00:00Z [default: now]
    #[arg(long, value_name = "TIME")]
    at: Option<DateTime<Utc>>,
    /// A workflow's ID, in place of a group
    #[arg(short, long, value_name = "ID", conflicts_with_all = ["group", "route", "at"])]
    workflow_id: Option<String>,
    /// The workflow's namespace [default: the route's, or the only one that the file uses]
    #[arg(long)]
    namespace: Option<String>,
}

impl Group {
    /// Only `status` can do without one.
    pub fn is_named(&self) -> Result<bool> {
        let is_named = self.group.is_some() || self.workflow_id.is_some();
        if !is_named && (self.at.is_some() || self.namespace.is_some()) {
            return Err(usage("--at and --namespace are for one group's workflow; name a group"));
        }
        Ok(is_named)
    }

    /// A client, and every ID that the group can have: one for each case, shard and topic.
    pub fn workflow_ids(&self, config: &Config) -> Result<(Temporal, Vec<String>)> {
        let mut ids = Vec::from_iter(self.workflow_id.clone());
        let of_mirrors = config.mirrors.values().map(|mirror| &mirror.namespace);
        let mut in_file: BTreeSet<_> =
            config.routes.values().map(|it| &it.namespace).chain(of_mirrors).collect();
        let mut namespace = in_file.pop_first().filter(|_| in_file.is_empty()).and_then(Option::clone);
        if let Some(group) = &self.group {
            let (name, route) = one_route(config, &self.route)?;
            if route.by_case().iter().all(|case| case.delivery.starts_activities()) {
                return Err(usage(format!(
                    "the route {name} starts standalone activities, and has no workflows; `weir trace` shows a group's records"
                )));
            }
            namespace.clone_from(&route.namespace);
            let timestamp = self.at.unwrap_or_else(Utc::now).timestamp_millis();
            let topics = topics_in_ids(config, route)?;
            let workflows = route.by_case().iter().map(|case| &case.workflow);
            for Workflow { id: template, shards, .. } in workflows.filter(|it| !it.id.names_one_record()) {
                for (topic, shard) in topics.iter().flat_map(|topic| (0..*shards).map(move |it| (topic, it)))
                {
                    let mut id = String::new();
                    Target { group, route: name, topic, shard, timestamp, ..Target::default() }
                        .workflow_id(template, &mut id);
                    ids.push(id);
                }
            }
            if ids.is_empty() {
                return Err(usage(format!(
                    "the route {name} has a workflow for each record; name one with --workflow-id"
                )));
            }
            ids.sort();
            ids.dedup();
        }
        let clients = Clients::new(&config.temporal).map_err(usage)?;
        Ok((clients.of(&self.namespace.clone().or(namespace)).map_err(usage)?, ids))
    }

    /// None where only a workflow is named, and the file has several routes.
    pub fn route_name<'a>(&self, config: &'a Config) -> Option<&'a str> {
        one_route(config, &self.route).ok().map(|(name, _)| name)
    }

    /// The latest run of each of those IDs that has one.
    pub async fn runs(&self, config: &Config) -> Result<(Temporal, Vec<(String, Description)>)> {
        let (temporal, ids) = self.workflow_ids(config)?;
        temporal.ping().await?;
        let mut runs = Vec::new();
        for id in &ids {
            runs.extend(temporal.describe(id, "").await?.map(|run| (id.clone(), run)));
        }
        if runs.is_empty() {
            let holds_items = config.routes.values().any(|route| route.accumulator.clock == Clock::Log);
            let hint = if holds_items {
                "; with `clock: log` the bridge may hold its items until their window closes"
            } else {
                ""
            };
            let ids = ids.join(" or ");
            bail!("there is no workflow {ids} in the namespace {}{hint}", temporal.namespace());
        }
        Ok((temporal, runs))
    }
}

/// Kafka is asked only where a pattern's topics are part of the ID.
fn topics_in_ids(config: &Config, route: &Route) -> Result<Vec<String>> {
    if !route.by_case().iter().any(|case| case.workflow.id.uses(Variable::Topic)) {
        return Ok(vec![String::new()]);
    } else if route.topic_pattern.is_none() {
        return Ok(route.topics.to_vec());
    }
    let topics = block_in_place(|| Cluster::connect(&config.kafka)?.topics_of(&config.inputs(route)))?;
    ensure!(!topics.is_empty(), "no topic matches topic_pattern; name a workflow with --workflow-id");
    Ok(topics)
}
