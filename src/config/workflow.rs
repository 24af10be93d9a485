//! The workflows that a route reaches.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{JsonTemplate, KeyPath, Retry, Span, Template};

pub const ACCUMULATOR_TYPE: &str = "weir.Accumulator";
pub const DEFAULT_TASK_QUEUE: &str = "weir";

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct MissingWorkflow {
    /// For a delivery that starts no workflow: how long records wait for a run to be open.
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
    /// The workflow type to start. It may have placeholders, such as `{header.kind}`.
    pub r#type: Template,
    /// The workflow's task queue. It may have placeholders, as in `orders-{header.tenant}`.
    pub task_queue: Template,
    /// The workflow ID. Takes `{group}`, `{route}`, `{topic}`, `{shard}`, and `{date}` or `{hour}` of the record's time, UTC. For a start also `{item}`, `{partition}`, `{offset}` and `{timestamp}`.
    pub id: Template,
    /// Arguments for your own workflow type. Strings in them are templates. One that is only `{value}` or `{value.path}` is that JSON. By default the group, or for a start the item's value.
    pub args: Option<Vec<JsonTemplate>>,
    /// How many workflows `{shard}` spreads a group over, by item key.
    pub shards: u32,
    /// Search attributes to start with. Strings in them are templates.
    pub search_attributes: BTreeMap<String, JsonTemplate>,
    /// The memo to start with. Strings in it are templates.
    pub memo: BTreeMap<String, JsonTemplate>,
    /// Temporal headers for each call, such as `tenant: "{header.tenant}"`, which context propagators read. One whose path a record lacks is left out.
    pub headers: BTreeMap<String, JsonTemplate>,
    /// Where a record says when its workflow is due: RFC 3339, or milliseconds since 1970. By default it starts at once.
    pub start_at: Option<KeyPath>,
    /// For a start: whether an ID whose workflow has closed may run again.
    pub reuse: Reuse,
    /// For a start whose ID has an open workflow: skip the record, start it once that has closed, or terminate that. With `queue` or `replace`, a closed ID always runs again.
    pub when_open: WhenOpen,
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
    /// As `when_open` makes it.
    pub fn effective_reuse(&self) -> Reuse {
        if self.when_open == WhenOpen::Skip { self.reuse } else { Reuse::Allow }
    }

    pub fn is_accumulator(&self) -> bool {
        self.r#type.fixed() == Some(ACCUMULATOR_TYPE)
    }
}

impl Default for Workflow {
    fn default() -> Self {
        Self {
            r#type: Template::plain(ACCUMULATOR_TYPE),
            task_queue: Template::plain(DEFAULT_TASK_QUEUE),
            id: Template::default_workflow_id(),
            args: None,
            shards: 1,
            search_attributes: BTreeMap::new(),
            memo: BTreeMap::new(),
            headers: BTreeMap::new(),
            start_at: None,
            reuse: Reuse::Reject,
            when_open: WhenOpen::Skip,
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

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum WhenOpen {
    Skip,
    Queue,
    Replace,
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
