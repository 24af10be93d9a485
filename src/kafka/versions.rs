//! Which versions of Kafka's protocol a broker speaks. A broker never says what release it is.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rdkafka::config::RDKafkaLogLevel;

use super::{TIMEOUT, Unanswered, clients};
use crate::config;

const FETCH: i16 = 1;
const CONSUMER_GROUP_HEARTBEAT: i16 = 68;
pub const OLDEST_RELEASE: &str = "3.1";
/// From here a fetch names its topic by ID, so a recreated topic is never read as the old one.
const OLDEST_FETCH: i16 = 13;

/// The highest version of each API, by its key.
pub struct ApiVersions(BTreeMap<i16, i16>);

impl ApiVersions {
    /// The group is never joined. It blocks.
    pub fn ask(kafka: &config::Kafka, group: &str) -> Result<Self> {
        let mut settings = clients::consumer_settings(kafka, group);
        settings.set("debug", "feature").set_log_level(RDKafkaLogLevel::Debug);
        let client = clients::create_consumer(kafka, &settings)?;
        let (context, began) = (rdkafka::consumer::Consumer::context(&client), Instant::now());
        loop {
            client.poll(Duration::from_millis(100));
            let versions = context.api_versions();
            if !context.has_logged() && !versions.is_empty() {
                return Ok(Self(versions));
            }
            ensure!(began.elapsed() < TIMEOUT, Unanswered);
        }
    }

    pub fn are_supported(&self) -> bool {
        self.0.get(&FETCH) >= Some(&OLDEST_FETCH)
    }

    pub fn have_consumer_protocol(&self) -> bool {
        self.0.contains_key(&CONSUMER_GROUP_HEARTBEAT)
    }
}
