//! The workflows that a route reaches.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::templates::{JsonTemplate, Template};

pub const ACCUMULATOR_TYPE: &str = "weir.Accumulator";

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Workflow {
    /// The workflow type to start.
    pub r#type: String,
    /// The workflow's task queue.
    pub task_queue: String,
    /// The workflow ID. Takes `{group}`, `{route}`, `{topic}`, `{shard}`, and `{date}` or `{hour}` of the record's time, UTC.
    pub id: Template,
    /// Arguments for your own workflow type. Strings in them are templates. By default the group.
    pub args: Option<Vec<JsonTemplate>>,
    /// How many workflows `{shard}` spreads a group over, by item key.
    pub shards: u32,
    /// Search attributes to start with. Strings in them are templates.
    pub search_attributes: BTreeMap<String, JsonTemplate>,
    /// The memo to start with. Strings in it are templates.
    pub memo: BTreeMap<String, JsonTemplate>,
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
        }
    }
}
