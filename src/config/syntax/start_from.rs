//! Where a route starts in a partition for which its group has no offset.

use chrono::{DateTime, NaiveDate, NaiveTime, Utc};
use serde::{Deserialize, Serialize};

use super::values::inline_schema;

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub enum StartFrom {
    #[default]
    Earliest,
    Latest,
    Time(DateTime<Utc>),
}
inline_schema!(StartFrom, {"type": "string", "title": "text"});

impl TryFrom<String> for StartFrom {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let written = text.trim();
        match written.to_lowercase().as_str() {
            "earliest" => return Ok(Self::Earliest),
            "latest" => return Ok(Self::Latest),
            _ => {}
        }
        let midnight = written.parse::<NaiveDate>().map(|date| date.and_time(NaiveTime::MIN).and_utc());
        // Kafka takes times before 1970 for the log's ends.
        let time = written.parse().or(midnight).ok().filter(|time| time.timestamp_millis() >= 0);
        time.map(Self::Time).ok_or_else(|| {
            format!("expected `earliest`, `latest`, a date, or a time with its zone such as 2026-12-01T09:00:00Z, found `{text}`")
        })
    }
}

impl From<StartFrom> for String {
    fn from(start: StartFrom) -> Self {
        match start {
            StartFrom::Earliest => "earliest".into(),
            StartFrom::Latest => "latest".into(),
            StartFrom::Time(time) => time.to_rfc3339(),
        }
    }
}
