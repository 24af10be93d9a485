//! The record that a workflow or an update was made of, which its outcome names again.

use std::collections::BTreeMap;

use base64::prelude::*;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Record;

/// The Temporal header of each call that may start a workflow. It passes through the codec.
pub const SOURCE_HEADER: &str = "weir-source";

/// The header `weir-source`: the first record of the call that started a workflow.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct Source {
    /// A batch's item has no version, and is read as one of these.
    #[serde(default = "version")]
    pub version: u32,
    pub topic: String,
    pub partition: i32,
    pub offset: i64,
    /// Those of the route's `headers` that the record has.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub headers: BTreeMap<String, String>,
    /// The same in base64, for values that are not UTF-8.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub binary_headers: BTreeMap<String, String>,
}

fn version() -> u32 {
    1
}

impl Source {
    pub fn new(record: &Record, header_names: &[String]) -> Self {
        let (mut headers, mut binary_headers) = (BTreeMap::new(), BTreeMap::new());
        for (name, value) in header_names.iter().filter_map(|name| Some((name, record.header(name)?))) {
            match std::str::from_utf8(value) {
                Ok(text) => headers.insert(name.clone(), text.into()),
                Err(_) => binary_headers.insert(name.clone(), BASE64_STANDARD.encode(value)),
            };
        }
        let Record { topic, partition, offset, .. } = *record;
        Self { version: version(), topic: topic.into(), partition, offset, headers, binary_headers }
    }

    /// Of the first of some [`Item`](super::Item)s, which have commas between them.
    pub fn of_first_item(items: &[u8]) -> Option<Self> {
        serde_json::Deserializer::from_slice(items).into_iter().next()?.ok()
    }

    /// The record's headers, and then its position.
    pub fn kafka_headers(&self) -> Vec<(String, Vec<u8>)> {
        let text = self.headers.iter().map(|(name, text)| (name.clone(), text.clone().into_bytes()));
        let decoded = |(name, it): (&String, &String)| Some((name.clone(), BASE64_STANDARD.decode(it).ok()?));
        let position = [
            ("weir.source.topic", self.topic.clone()),
            ("weir.source.partition", self.partition.to_string()),
            ("weir.source.offset", self.offset.to_string()),
        ];
        let position = position.map(|(name, value)| (name.to_owned(), value.into_bytes()));
        text.chain(self.binary_headers.iter().filter_map(decoded)).chain(position).collect()
    }

    /// The length of each text that it holds.
    pub fn text_sizes(&self) -> impl Iterator<Item = usize> {
        let headers = self.headers.iter().chain(&self.binary_headers);
        headers.map(|(name, value)| name.len() + value.len()).chain([self.topic.len()])
    }
}
