//! A mirror: Workflow Streams or outcomes in, a topic out.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Names, Span};

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Mirror {
    /// A visibility query that finds the workflows. Set this or `workflow_ids`.
    pub query: Option<String>,
    /// The workflows to follow, which need not exist yet.
    #[serde(default)]
    pub workflow_ids: Vec<String>,
    /// The Temporal namespace of those workflows. By default `temporal.namespace`.
    pub namespace: Option<String>,
    /// What to write: the workflows' stream events, one record of how each workflow ended, or both.
    #[serde(default)]
    pub copy: Copying,
    /// The stream topics to copy. By default all.
    #[serde(default)]
    pub stream_topics: Names,
    /// The Kafka topic to write.
    pub topic: String,
    /// Other Kafka topics for some stream topics, as `stream topic: Kafka topic`. That of outcomes is `weir.outcome`.
    #[serde(default)]
    pub topics: BTreeMap<String, String>,
    /// Registry subjects for some stream topics, as `stream topic: subject`. Their JSON is written as Avro. That of outcomes is `weir.outcome`.
    #[serde(default)]
    pub avro_subjects: BTreeMap<String, String>,
    /// Ends each workflow's events with a record of its final status.
    #[serde(default)]
    pub closing_record: bool,
    /// A signal that tells the workflow the offset below which all is in Kafka.
    pub ack_signal: Option<String>,
    /// The most calls a second that one replica makes to Temporal.
    #[serde(default = "default_call_rate")]
    pub max_calls_per_second: u32,
    /// The most pages a second that one replica lists, besides those calls. Servers allow 10 a frontend by default.
    #[serde(default = "default_list_rate")]
    pub max_lists_per_second: u32,
    /// The least time between two readings of one stream. With `copy: outcomes`, also between two lists.
    #[serde(default = "default_poll_interval")]
    pub poll_interval: Span,
    /// The most time between two looks at a stream that has neither hints nor a long poll.
    #[serde(default = "default_max_poll_interval")]
    pub max_poll_interval: Span,
    /// For how many such streams one replica waits on the history's long poll. Servers allow 1,200 a frontend by default.
    #[serde(default = "default_long_polls")]
    pub max_long_polls: u32,
    /// Whether weir's workers tell the mirror, through Kafka, which accumulators have news. Without that it polls them.
    #[serde(default = "default_hints")]
    pub hints: bool,
    /// The topic of those hints. By default `weir.<mirror name>.hints`.
    pub hint_topic: Option<String>,
    /// The compacted topic of checkpoints. By default `weir.<mirror name>.checkpoints`.
    pub checkpoint_topic: Option<String>,
    /// Its partitions, where weir creates it: the most replicas that share the work.
    #[serde(default = "default_partitions")]
    pub checkpoint_partitions: u16,
    /// How long a finished workflow's checkpoint is kept. It must exceed the lag of Temporal's visibility store.
    #[serde(default = "default_ttl")]
    pub checkpoint_ttl: Span,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Copying {
    #[default]
    Streams,
    Outcomes,
    Both,
}

impl Copying {
    pub fn has_streams(self) -> bool {
        self != Self::Outcomes
    }

    pub fn has_outcomes(self) -> bool {
        self != Self::Streams
    }
}

impl Mirror {
    pub fn checkpoint_topic(&self, name: &str) -> String {
        self.checkpoint_topic.clone().unwrap_or_else(|| format!("weir.{name}.checkpoints"))
    }

    /// None where the mirror takes no hints.
    pub fn hint_topic(&self, name: &str) -> Option<String> {
        (self.hints && self.copy.has_streams())
            .then(|| self.hint_topic.clone().unwrap_or_else(|| format!("weir.{name}.hints")))
    }

    pub fn output_topics(&self) -> impl Iterator<Item = &String> {
        std::iter::once(&self.topic).chain(self.topics.values())
    }
}

fn default_call_rate() -> u32 {
    500
}

fn default_list_rate() -> u32 {
    4
}

fn default_poll_interval() -> Span {
    Span::millis(250)
}

fn default_max_poll_interval() -> Span {
    Span::seconds(60)
}

fn default_long_polls() -> u32 {
    100
}

fn default_hints() -> bool {
    true
}

fn default_partitions() -> u16 {
    4
}

fn default_ttl() -> Span {
    Span::seconds(3600)
}
