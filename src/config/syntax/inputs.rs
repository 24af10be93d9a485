//! Which topics a route reads.

use std::collections::BTreeSet;

use regex_lite::Regex;
use serde::Deserialize;

use super::values::inline_schema;

/// A regular expression that a topic's whole name must match.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct TopicPattern {
    pub written: String,
    whole: Regex,
}
inline_schema!(TopicPattern, {"type": "string", "title": "regular expression"});

impl TryFrom<String> for TopicPattern {
    type Error = String;

    fn try_from(written: String) -> Result<Self, String> {
        // Alone first, or `a)|(b` would get past the anchors.
        match Regex::new(&written).and_then(|_| Regex::new(&format!("^(?:{written})$"))) {
            Ok(whole) => Ok(Self { written, whole }),
            Err(error) => {
                Err(format!("`{written}` is not a regular expression such as `orders\\..*`: {error}"))
            }
        }
    }
}

#[derive(Clone)]
pub enum Inputs {
    Named(Vec<String>),
    Matching {
        pattern: TopicPattern,
        /// All that this file has weir write.
        own: BTreeSet<String>,
    },
}

impl Inputs {
    /// The topics that the pattern would match, if this file did not have weir write them.
    pub fn left_out(&self) -> Vec<&String> {
        let Self::Matching { pattern, own } = self else { return Vec::new() };
        own.iter().filter(|topic| pattern.whole.is_match(topic) && !is_reserved(topic)).collect()
    }

    pub fn has(&self, topic: &str) -> bool {
        match self {
            Self::Named(topics) => topics.iter().any(|known| known == topic),
            Self::Matching { pattern, own } => {
                pattern.whole.is_match(topic) && !own.contains(topic) && !is_reserved(topic)
            }
        }
    }
}

/// Kafka's and the registry's own topics, and those that any weir makes under their default names.
fn is_reserved(topic: &str) -> bool {
    let is_weirs = [".dlq", ".checkpoints", ".hints"].iter().any(|end| topic.ends_with(end));
    topic.starts_with("__")
        || ["_schemas", crate::config::CONTROL_TOPIC].contains(&topic)
        || (topic.starts_with("weir.") && is_weirs)
}
