//! The workflows that a route reaches.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::keys::KeyPath;
use super::retry::Retry;
use super::templates::{JsonPart, JsonTemplate, Template};
use super::values::Span;

pub const ACCUMULATOR_TYPE: &str = "weir.Accumulator";

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Delivery {
    #[default]
    SignalWithStart,
    Start,
    Signal,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct MissingWorkflow {
    /// For `delivery: signal`: how long records wait for a run to be open.
    pub wait: Span,
    /// What becomes of them after that.
    pub then: GiveUp,
}

impl Default for MissingWorkflow {
    fn default() -> Self {
        Self { wait: Span::seconds(60), then: GiveUp::DeadLetter }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum GiveUp {
    DeadLetter,
    Skip,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Workflow {
    /// The workflow type to start.
    pub r#type: String,
    /// The workflow's task queue.
    pub task_queue: String,
    /// The workflow ID. Takes `{group}`, `{route}`, `{topic}`, `{shard}`, and `{date}` or `{hour}` of the record's time, UTC. For a start also `{item}`, `{partition}`, `{offset}` and `{timestamp}`.
    pub id: Template,
    /// Arguments for your own workflow type. Strings in them are templates. For a start, one that is only `{value}` or `{value.path}` is that JSON. By default the group, or for a start the item's value.
    pub args: Option<Vec<JsonTemplate>>,
    /// How many workflows `{shard}` spreads a group over, by item key.
    pub shards: u32,
    /// Search attributes to start with. Strings in them are templates.
    pub search_attributes: BTreeMap<String, JsonTemplate>,
    /// The memo to start with. Strings in it are templates.
    pub memo: BTreeMap<String, JsonTemplate>,
    /// For a start: whether an ID whose workflow has closed may run again.
    pub reuse: Reuse,
    /// The time that a workflow may take, over all its runs. By default no limit.
    pub execution_timeout: Option<Span>,
    /// The time that one run may take. By default no limit.
    pub run_timeout: Option<Span>,
    /// The time that one workflow task may take. By default the server's 10 seconds, or 30 for an accumulator with external storage.
    pub task_timeout: Option<Span>,
    pub retry: Option<Retry>,
    pub priority: Option<Priority>,
}

impl Workflow {
    /// Each with the key that it stands under.
    pub fn json_parts(&self) -> impl Iterator<Item = (&'static str, &JsonPart)> {
        let args = self.args.iter().flatten().map(|template| ("args", template));
        let memo = self.memo.values().map(|template| ("memo", template));
        let attributes = self.search_attributes.values().map(|template| ("search_attributes", template));
        let templates = args.chain(memo).chain(attributes);
        templates.flat_map(|(key, template)| template.parts.iter().map(move |part| (key, part)))
    }

    /// Each with the key that it stands under.
    pub fn templates(&self) -> impl Iterator<Item = (&'static str, &Template)> {
        let in_json = self.json_parts().filter_map(|(key, part)| match part {
            JsonPart::Text(template) => Some((key, template)),
            JsonPart::Literal(_) | JsonPart::Value(_) => None,
        });
        let fairness = self.priority.iter().flat_map(|priority| &priority.fairness_key);
        in_json.chain([("id", &self.id)]).chain(fairness.map(|template| ("priority/fairness_key", template)))
    }

    /// Each with the key that it stands under.
    pub fn value_paths(&self) -> impl Iterator<Item = (&'static str, &KeyPath)> {
        self.json_parts().filter_map(|(key, part)| match part {
            JsonPart::Value(path) => Some((key, path)),
            JsonPart::Literal(_) | JsonPart::Text(_) => None,
        })
    }
}

impl Default for Workflow {
    fn default() -> Self {
        Self {
            r#type: ACCUMULATOR_TYPE.into(),
            task_queue: "weir".into(),
            id: Template::default_workflow_id(),
            args: None,
            shards: 1,
            search_attributes: BTreeMap::new(),
            memo: BTreeMap::new(),
            reuse: Reuse::Reject,
            execution_timeout: None,
            run_timeout: None,
            task_timeout: None,
            retry: None,
            priority: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Reuse {
    Reject,
    FailedOnly,
    Allow,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Priority {
    /// The priority of the workflow's tasks: 1 goes first. By default the server's, 3.
    pub key: Option<u16>,
    /// Tasks of one priority take turns by this template, such as `{group}`. It is cut to 64 bytes.
    pub fairness_key: Option<Template>,
    /// That key's share, from 0.001 to 1000. By default 1.
    pub fairness_weight: Option<f64>,
}
