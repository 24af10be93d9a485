//! Makes a test's record.

use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use chrono::DateTime;
use encoding_rs::Encoding;

use super::file::{JsonText, SampleRecord, SampleSchema};
use crate::cli::records::given::hex;
use crate::config::{Format, Inputs, KeyWindow, LocalSchema, Route};
use crate::kafka::{OwnedRecord, Partition};
use crate::record::encode;

/// A test gives the same result on any day.
const DEFAULT_MILLIS: i64 = 1_767_225_600_000;

fn from_hex(key: &str, digits: &str) -> Result<Vec<u8>> {
    hex(digits).map(Vec::from).map_err(|why| anyhow!("record.{key}: {why}"))
}

impl SampleSchema {
    /// A file takes the registry's place.
    fn stand_in(&self, own: &mut Option<LocalSchema>, format: Option<Format>, folder: &Path) -> Result<()> {
        let is_given = self.file.is_some() || self.name.is_some();
        ensure!(
            !is_given || matches!(format, Some(Format::Avro | Format::Protobuf)),
            "the route's format has no schema"
        );
        let chooses = self.file.is_some() || (self.name.is_some() && format == Some(Format::Protobuf));
        ensure!(
            !chooses || own.is_none(),
            "the route has a local schema, which its records are written with; leave this out"
        );
        if let Some(file) = &self.file {
            *own = Some(LocalSchema {
                file: folder.join(file),
                message: self.name.clone(),
                length_prefix: false,
                content: None,
            });
        }
        Ok(())
    }
}

impl SampleRecord {
    /// The route as it reads this record. `folder` is the test file's.
    pub fn route(&self, route: &Route, folder: &Path) -> Result<Route> {
        let mut route = route.clone();
        self.schema.stand_in(&mut route.schema, Some(route.format), folder).context("record.schema")?;
        self.key_schema
            .stand_in(&mut route.key_schema, route.key_format, folder)
            .context("record.key_schema")?;
        Ok(route)
    }

    pub fn build(&self, route: &Route, inputs: &Inputs) -> Result<OwnedRecord> {
        let topic = self
            .topic
            .as_ref()
            .or(route.topics.first())
            .context("the route has a pattern, so set record.topic")?;
        ensure!(inputs.has(topic), "record.topic: the route does not read {topic}");
        let millis = |text: &String| {
            text.parse().ok().or_else(|| Some(DateTime::parse_from_rfc3339(text).ok()?.timestamp_millis()))
        };
        let timestamp = self.timestamp.as_ref().map_or(Some(DEFAULT_MILLIS), millis);
        let mut headers: Vec<_> =
            self.headers.iter().map(|(name, text)| (name.clone(), Some(text.clone().into_bytes()))).collect();
        for (name, digits) in &self.headers_hex {
            headers.push((name.clone(), Some(from_hex("headers_hex", digits)?)));
        }
        Ok(OwnedRecord {
            partition: Partition { topic: topic.clone(), index: self.partition.into() },
            offset: self.offset,
            timestamp: timestamp
                .context("record.timestamp: expected RFC 3339, or milliseconds since 1970")?,
            key: self.key(route)?,
            value: self.value(route)?,
            headers,
        })
    }

    fn key(&self, route: &Route) -> Result<Option<Vec<u8>>> {
        ensure!(self.key.is_none() || self.key_hex.is_none(), "set one of record.key and record.key_hex");
        let Some(JsonText(json)) = &self.key else {
            return self.key_hex.as_ref().map(|it| from_hex("key_hex", it)).transpose();
        };
        let mut key =
            encode(json, route.key_format, route.key_schema.as_ref(), self.key_schema.name.as_deref())
                .context("record.key")?;
        key.resize(key.len() + route.key_window.map_or(0, KeyWindow::bytes), 0);
        Ok(Some(key))
    }

    fn value(&self, route: &Route) -> Result<Option<Vec<u8>>> {
        let bytes = match (&self.value, &self.value_text, &self.value_hex) {
            (None, None, digits) => return digits.as_ref().map(|it| from_hex("value_hex", it)).transpose(),
            (None, Some(text), None) => text.clone().into_bytes(),
            (Some(JsonText(json)), None, None) => {
                encode(json, Some(route.format), route.schema.as_ref(), self.schema.name.as_deref())
                    .context("record.value")?
            }
            _ => return Err(anyhow!("set one of record.value, record.value_text and record.value_hex")),
        };
        let code_page = route.encoding.as_ref().and_then(|label| Encoding::for_label(label.as_bytes()));
        let Some(code_page) = code_page.filter(|_| matches!(route.format, Format::Json | Format::Text))
        else {
            return Ok(Some(bytes));
        };
        let text = String::from_utf8(bytes)?;
        Ok(Some(match code_page.encode(&text) {
            (bytes, used, false) if used == code_page => bytes.into(),
            // A byte-order mark goes before the route's `encoding`.
            _ => format!("\u{feff}{text}").into(),
        }))
    }
}
