//! What a topic's settings mean for the records in it.

use std::collections::BTreeMap;
use std::time::Duration;

pub struct TopicSettings(pub(super) BTreeMap<String, String>);

impl TopicSettings {
    /// Empty where the broker does not give it.
    pub fn get(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    pub fn compacts(&self) -> bool {
        self.get("cleanup.policy").contains("compact")
    }

    fn deletion_limit(&self, name: &str) -> Option<u64> {
        self.get(name).parse().ok().filter(|_| self.get("cleanup.policy").contains("delete"))
    }

    /// None where no record is deleted for its age.
    pub fn retention(&self) -> Option<Duration> {
        self.deletion_limit("retention.ms").map(Duration::from_millis)
    }

    /// None where no record is deleted for its partition's size.
    pub fn retention_bytes(&self) -> Option<u64> {
        self.deletion_limit("retention.bytes")
    }

    /// Whether even the latest record of a key is deleted in time.
    pub fn expires_records(&self) -> bool {
        self.retention().is_some() || self.retention_bytes().is_some()
    }

    pub fn max_message_bytes(&self) -> Option<u64> {
        self.get("max.message.bytes").parse().ok()
    }
}
