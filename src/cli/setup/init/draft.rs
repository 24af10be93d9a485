//! The text of the file.

use std::fmt::Write;

use anyhow::Result;

use crate::cli::usage;
use crate::config::Config;

/// One key of the route.
#[derive(Clone)]
pub struct DraftLine {
    pub comment: String,
    pub key: &'static str,
    /// As YAML.
    pub value: String,
    /// False for one that is only offered, behind a `#`.
    pub is_set: bool,
}

impl DraftLine {
    pub fn new(key: &'static str, value: impl Into<String>, comment: impl Into<String>) -> Self {
        Self { comment: comment.into(), key, value: value.into(), is_set: true }
    }

    pub fn offered(self) -> Self {
        Self { is_set: false, ..self }
    }
}

/// Text as a YAML scalar. `${…}` in it is left to be read when the file is.
pub fn scalar(text: &str) -> String {
    let is_plain = text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
        && !["null", "true", "false", "yes", "no", "on", "off"].contains(&text.to_lowercase().as_str());
    if is_plain { text.into() } else { serde_json::Value::from(text).to_string() }
}

pub fn parse(text: &str) -> Result<Config> {
    Config::parse(text).map_err(|errors| {
        usage(errors.iter().map(|it| it.without_line().to_string()).collect::<Vec<_>>().join("\n"))
    })
}

/// All of the file that comes before its route.
pub struct DraftServers {
    text: String,
    pub has_registry: bool,
}

const WHAT_NEXT: &str =
    "    # Each group's records are gathered, and handed on when it has been quiet for `inactivity`.
    accumulator:
      clock: log
      inactivity: 10s
      # activity: {name: process, task_queue: billing}

    # In place of `accumulator`, start a workflow of your own for each record:
    # delivery: start
    # workflow: {type: Process, task_queue: billing, id: \"{topic}-{partition}-{offset}-{timestamp}\"}

    # Or signal one that is running:
    # delivery: signal
    # workflow: {id: \"order-{group}\"}
    # signal: {name: advance, format: item}

    # To go on from where your own consumer stopped, or to leave the past out:
    # consumer_group: my-consumer
    # start_from: latest

# With no `activity`, batches stay in their workflow's stream. This copies them to a topic:
# mirrors:
#   events:
#     query: WorkflowType = 'weir.Accumulator'
#     topic: weir.events
";

#[derive(clap::Args)]
pub struct Aws {
    /// Sign in to Amazon MSK with IAM
    #[arg(long, value_name = "REGION")]
    msk_iam: Option<String>,
    /// Use the AWS Glue schema registry
    #[arg(long, value_name = "REGION", conflicts_with = "schema_registry")]
    glue: Option<String>,
}

impl DraftServers {
    pub fn new(
        brokers: &str,
        properties: &[String],
        temporal: &Option<String>,
        registry: &Option<String>,
        aws: &Aws,
    ) -> Result<Self> {
        let mut text = format!("kafka:\n  brokers: {}\n", scalar(brokers));
        if let Some(region) = &aws.msk_iam {
            writeln!(text, "  aws_msk_iam:\n    region: {}", scalar(region))?;
        }
        if !properties.is_empty() {
            text.push_str("  properties:\n");
        }
        for property in properties {
            // It may be a secret, so it is not repeated.
            let (name, value) =
                property.split_once('=').ok_or_else(|| usage("--property takes NAME=VALUE"))?;
            writeln!(text, "    {}: {}", scalar(name.trim()), scalar(value))?;
        }
        match temporal {
            Some(address) => writeln!(text, "temporal:\n  address: {}", scalar(address))?,
            None => text.push_str(
                "# By default the TEMPORAL_* variables or profile say where Temporal is.\n# temporal: {address: \"127.0.0.1:7233\", namespace: default}\n",
            ),
        }
        if let Some(url) = registry {
            writeln!(text, "schema_registry:\n  url: {}", scalar(url))?;
        }
        if let Some(region) = &aws.glue {
            writeln!(text, "schema_registry:\n  glue:\n    region: {}", scalar(region))?;
        }
        Ok(Self { text, has_registry: registry.is_some() || aws.glue.is_some() })
    }

    /// The route is named after its topic.
    fn up_to_route(&self, topic: &str, lines: &[DraftLine]) -> String {
        let mut text =
            format!("{}routes:\n  {name}:\n    topics: [{name}]\n", self.text, name = scalar(topic));
        for DraftLine { comment, key, value, is_set } in lines {
            if !comment.is_empty() {
                text.extend(["    # ", comment, "\n"]);
            }
            text.extend([if *is_set { "    " } else { "    # " }, key, ": ", value, "\n"]);
        }
        text
    }

    pub fn with_route(&self, topic: &str, lines: &[DraftLine]) -> Result<Config> {
        parse(&self.up_to_route(topic, lines))
    }

    pub fn file(&self, topic: &str, lines: &[DraftLine], sampled: usize) -> String {
        format!(
            "# `weir init` proposed this from {sampled} records. `weir peek` shows what it makes of them.\n{}\n{WHAT_NEXT}",
            self.up_to_route(topic, lines)
        )
    }
}
