//! Finds the formats of a sample's values and keys, by having a route read them.

use anyhow::Result;
use serde_json::Value;

use super::draft::{DraftLine, DraftServers};
use crate::cli::records::Previewer;
use crate::cli::usage;
use crate::config::KeyWindow;
use crate::kafka::OwnedRecord;
use crate::record::{Shape, framing, is_cloud_event};

pub const PLAIN_JSON: &str = "The route sends its Protobuf records as plain JSON. For a start or an `item` signal to a workflow that takes the message itself, set `payload: protobuf`.";

/// The lists have an entry for each record: null where it could not be read.
pub struct Recognised {
    /// What the route needs to read the values.
    pub lines: Vec<DraftLine>,
    pub values: Vec<Value>,
    /// Only where the keys are more than their text.
    pub key_format: Option<&'static str>,
    pub key_window: Option<KeyWindow>,
    pub keys: Vec<Value>,
}

struct Trial<'a> {
    servers: &'a DraftServers,
    topic: &'a str,
}

pub fn is_event(record: &OwnedRecord) -> bool {
    record.with_record(is_cloud_event)
}

fn is_framed(record: &OwnedRecord) -> bool {
    record.with_record(|record| {
        let has_framing = |value| framing::has_id(value) || framing::is_glues(value);
        framing::VALUE_HEADERS.name_schema(record) || record.value.is_some_and(has_framing)
    })
}

fn are_most(records: &[OwnedRecord], count: usize) -> bool {
    2 * count > records.iter().filter(|record| record.value.is_some()).count()
}

impl Trial<'_> {
    /// None unless most of the values can be read so.
    async fn read(
        &self,
        format: &str,
        is_in_string: bool,
        records: &[OwnedRecord],
    ) -> Result<Option<Vec<Value>>> {
        // A start needs no key, and its item is the bare value.
        let lines = [
            DraftLine::new("format", format, ""),
            DraftLine::new("json_in_string", is_in_string.to_string(), ""),
            DraftLine::new("delivery", "start", ""),
            DraftLine::new("workflow", r#"{type: any, id: "{offset}"}"#, ""),
        ];
        let config = self.servers.with_route(self.topic, &lines)?;
        let mut previewer = Previewer::new(&config, self.topic, &config.routes[self.topic])?;
        let mut values = Vec::new();
        for record in records {
            let item = previewer.preview(record).await?.pop().and_then(|preview| preview.item);
            values.push(item.and_then(|json| serde_json::from_str(json.get()).ok()).unwrap_or(Value::Null));
        }
        let readable = values.iter().filter(|value| !value.is_null()).count();
        Ok(are_most(records, readable).then_some(values))
    }

    async fn read_with_schema(&self, records: &[OwnedRecord]) -> Result<Option<(&'static str, Vec<Value>)>> {
        if self.servers.has_registry && are_most(records, records.iter().filter(|it| is_framed(it)).count()) {
            for format in ["avro", "protobuf"] {
                if let Some(values) = self.read(format, false, records).await? {
                    return Ok(Some((format, values)));
                }
            }
        }
        Ok(None)
    }

    /// Each record has a key as its value.
    async fn keys(&self, records: &[OwnedRecord]) -> Result<(Option<&'static str>, Vec<Value>)> {
        let all = || records.iter().filter_map(|record| record.value.as_deref());
        // A number and a schema's ID can begin alike, but no schema has the ID 0.
        let is_integer = |key: &[u8]| Shape::of(key) == Some(Shape::Integer);
        let are_integers = all().all(|key| Some(key.len()) == all().next().map(<[u8]>::len))
            && are_most(records, all().filter(|it| is_integer(it)).count());
        if !(are_integers && all().any(|key| key.starts_with(&[0; 5]) || !framing::has_id(key))) {
            if let Some(keys) = self.read("json", false, records).await? {
                return Ok((keys.iter().any(Value::is_string).then_some("json"), keys));
            } else if let Some((format, keys)) = self.read_with_schema(records).await? {
                return Ok((Some(format), keys));
            }
        }
        let integers = if are_integers { self.read("integer", false, records).await? } else { None };
        Ok(integers.map_or((None, vec![Value::Null; records.len()]), |keys| (Some("integer"), keys)))
    }

    async fn values(&self, records: &[OwnedRecord]) -> Result<(Vec<DraftLine>, Vec<Value>)> {
        if let Some(values) = self.read("json", false, records).await? {
            let mut lines = vec![DraftLine::new("format", "json", "")];
            if are_most(records, values.iter().filter(|value| value.is_string()).count())
                && let Some(inner) = self.read("json", true, records).await?
                && inner.iter().any(Value::is_object)
            {
                let comment = "Each value is JSON inside a JSON string.";
                lines.push(DraftLine::new("json_in_string", "true", comment));
                return Ok((lines, inner));
            }
            return Ok((lines, values));
        }
        if let Some((format, values)) = self.read_with_schema(records).await? {
            let mut lines =
                vec![DraftLine::new("format", format, "The values have the schema registry's framing.")];
            lines.extend(
                (format == "protobuf").then(|| DraftLine::new("payload", "protobuf", PLAIN_JSON).offered()),
            );
            return Ok((lines, values));
        } else if are_most(records, records.iter().filter(|record| is_framed(record)).count()) {
            let mend = if self.servers.has_registry {
                "that registry cannot read them"
            } else if records.iter().flat_map(|record| &record.value).any(|value| framing::is_glues(value)) {
                "pass --glue REGION"
            } else {
                "pass --schema-registry URL"
            };
            return Err(usage(format!(
                "the values have a schema registry's framing, as Avro and Protobuf do; {mend}"
            )));
        }
        let is_prose = |value: &&Value| {
            value.as_str().is_some_and(|text| !text.contains(|c: char| c.is_control() && !c.is_whitespace()))
        };
        if let Some(values) = self.read("text", false, records).await?
            && are_most(records, values.iter().filter(is_prose).count())
        {
            let line = DraftLine::new("format", "text", "The values are text, and not JSON.");
            return Ok((vec![line], values));
        }
        let comment =
            "The values are binary. For Avro or Protobuf with no framing, set that format and `schema.file`.";
        Ok((vec![DraftLine::new("format", "bytes", comment)], vec![Value::Null; records.len()]))
    }
}

pub async fn formats(servers: &DraftServers, topic: &str, records: &[OwnedRecord]) -> Result<Recognised> {
    let trial = Trial { servers, topic };
    // An event with no data says nothing of the format.
    let data = |record: &OwnedRecord| {
        with_value(
            record,
            record.value.as_deref().filter(|it| !it.is_empty() || !is_event(record)),
            record.headers.clone(),
        )
    };
    let records: Vec<_> = records.iter().map(data).collect();
    let (lines, values) = match records.iter().any(|record| record.value.is_some()) {
        true => trial.values(&records).await?,
        false => (Vec::new(), vec![Value::Null; records.len()]),
    };
    let key_window = [KeyWindow::Session, KeyWindow::Time].into_iter().find(|window| {
        let is_so = |record: &&OwnedRecord| {
            record.key.as_deref().and_then(Shape::of) == Some(Shape::Windowed(*window))
        };
        2 * records.iter().filter(is_so).count() > records.len()
    });
    let key_as_value = |record: &OwnedRecord| {
        let schema = record.headers.iter().filter(|(name, _)| name == "__key_schema_id");
        let headers = schema.map(|(_, id)| ("__value_schema_id".into(), id.clone())).collect();
        let key = record
            .key
            .as_ref()
            .map(|key| &key[..key.len().saturating_sub(key_window.map_or(0, KeyWindow::bytes))]);
        with_value(record, key, headers)
    };
    let (key_format, keys) = trial.keys(&records.iter().map(key_as_value).collect::<Vec<_>>()).await?;
    Ok(Recognised { lines, values, key_format, key_window, keys })
}

fn with_value(
    record: &OwnedRecord,
    value: Option<&[u8]>,
    headers: Vec<(String, Option<Vec<u8>>)>,
) -> OwnedRecord {
    let (partition, key) = (record.partition.clone(), record.key.clone());
    OwnedRecord { partition, key, value: value.map(Vec::from), headers, ..*record }
}
