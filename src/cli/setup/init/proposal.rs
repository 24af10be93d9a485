//! Proposes a route's envelope and keys from a sample. A wrong item key drops records, so one is set only on evidence.

use std::cmp::Reverse;
use std::collections::HashMap;

use serde_json::Value;

use super::draft::{DraftLine, scalar};
use super::fields::{self, SampledField};
use super::recognise::{Recognised, is_event};
use crate::config::{KeyPath, KeyWindow, PathStep, Root};
use crate::kafka::OwnedRecord;

/// What names one record, and not what it is about.
const ITEM_WORDS: [&str; 9] =
    ["event", "message", "msg", "item", "line", "record", "idempotency", "dedup", "uuid"];

/// The records that are no tombstones, with their decoded sides.
struct Sample<'a> {
    topic: &'a str,
    records: Vec<&'a OwnedRecord>,
    values: Vec<&'a Value>,
    keys: Vec<&'a Value>,
    key_format: Option<&'static str>,
    key_window: Option<KeyWindow>,
    /// Where `values` are in a record.
    root: KeyPath,
}

/// A way to group, with each record's group.
struct Grouping {
    lines: Vec<DraftLine>,
    field: SampledField,
}

fn nearly_all(count: usize, all: usize) -> bool {
    count > 0 && 10 * count >= 9 * all
}

fn have(documents: &[&Value], names: &[&str]) -> bool {
    let has_all = |document: &&&Value| names.iter().all(|name| document.get(name).is_some());
    let readable = documents.iter().filter(|document| !document.is_null()).count();
    nearly_all(documents.iter().filter(has_all).count(), readable)
}

fn enter(documents: &mut [&Value], root: &mut KeyPath, name: &str) {
    documents.iter_mut().for_each(|document| *document = &document[name]);
    root.steps.push(PathStep::Field(name.into()));
}

pub fn lines(topic: &str, records: &[OwnedRecord], recognised: &Recognised) -> Vec<DraftLine> {
    let with_value =
        || records.iter().enumerate().filter(|(_, record)| record.value.is_some() || is_event(record));
    let bodies;
    let mut sample = Sample {
        topic,
        records: with_value().map(|(_, record)| record).collect(),
        values: with_value().map(|(index, _)| &recognised.values[index]).collect(),
        keys: with_value().map(|(index, _)| &recognised.keys[index]).collect(),
        key_format: recognised.key_format,
        key_window: recognised.key_window,
        root: KeyPath::VALUE,
    };
    let mut lines = recognised.lines.clone();
    if have(&sample.values, &["schema", "payload"]) {
        enter(&mut sample.values, &mut sample.root, "payload");
        let comment = "The values have Kafka Connect's envelope.";
        lines.push(DraftLine::new("item_value", "value.payload", comment));
    }
    if have(&sample.values, &["op", "source"]) && sample.values.iter().any(|it| it.get("after").is_some()) {
        lines.extend(sample.debezium());
        return lines;
    }
    // The fields beside an outbox's payload, such as its aggregate's ID, can make keys too.
    let mut fields = sample.common_fields();
    if let Some((path, parsed)) = sample.outbox() {
        bodies = parsed;
        lines.retain(|line| line.key != "item_value");
        let comment =
            "The payload is JSON inside a string, as in an outbox. It is parsed, and it alone is delivered.";
        lines.push(DraftLine::new("let", format!("{{body: json({path})}}"), comment));
        lines.push(DraftLine::new("item_value", "let.body", ""));
        fields.retain(|field| field.path != path);
        sample.values = bodies.iter().collect();
        sample.root = KeyPath { root: Root::Let, steps: vec![PathStep::Field("body".into())] };
        fields.extend(sample.common_fields());
    }
    if have(&sample.values, &["specversion", "id", "source"]) && sample.root == KeyPath::VALUE {
        lines.extend(sample.structured_cloud_events());
    } else if sample.is_common(&sample.header("ce_specversion")) {
        lines.extend(sample.binary_cloud_events());
    } else {
        let grouping = sample.grouping(&fields);
        let item_key = sample.item_key(&fields, &grouping.field);
        lines.extend(grouping.lines.into_iter().chain([item_key]));
    }
    lines
}

impl Sample<'_> {
    fn is_common(&self, field: &SampledField) -> bool {
        nearly_all(field.present(), self.records.len())
    }

    /// Where the values have a payload that is a string of JSON, and what that holds in each.
    fn outbox(&self) -> Option<(KeyPath, Vec<Value>)> {
        let (mut payloads, mut path) = (self.values.clone(), self.root.clone());
        if have(&payloads, &["payload"]) {
            enter(&mut payloads, &mut path, "payload");
        }
        let parse = |payload: &&Value| serde_json::from_str(payload.as_str()?).ok().filter(Value::is_object);
        let bodies: Vec<_> = payloads.iter().map(|it| parse(it).unwrap_or_default()).collect();
        let readable = self.values.iter().filter(|value| !value.is_null()).count();
        nearly_all(bodies.iter().filter(|it| it.is_object()).count(), readable).then_some((path, bodies))
    }

    fn common_fields(&self) -> Vec<SampledField> {
        let readable = self.values.iter().filter(|value| !value.is_null()).count();
        let mut fields = fields::under(&self.root, &self.values);
        fields.retain(|field| nearly_all(field.present(), readable) && field.path != self.root);
        fields
    }

    fn raw(&self, path: KeyPath, bytes: impl Fn(&OwnedRecord) -> Option<&Vec<u8>>) -> SampledField {
        let spell = |bytes: &Vec<u8>| bytes.escape_ascii().to_string();
        let values = self.records.iter().map(|record| bytes(record).filter(|it| !it.is_empty()).map(spell));
        SampledField { path, values: values.collect() }
    }

    fn header(&self, name: &str) -> SampledField {
        let path = KeyPath { root: Root::Header(name.into()), steps: Vec::new() };
        self.raw(path, |record| record.headers.iter().rfind(|(known, _)| known == name)?.1.as_ref())
    }

    fn group_by(&self, field: &SampledField, what: &str) -> Grouping {
        let comment = format!("{what}: {} groups in {} records.", field.distinct(), field.present());
        let line = DraftLine::new("group_key", scalar(&field.path.to_string()), comment);
        Grouping { lines: vec![line], field: field.clone() }
    }

    /// By the Kafka key's fields where it has a few, so that its schema and spacing can change.
    fn by_kafka_key(&self) -> Option<Grouping> {
        let raw = self.raw(KeyPath::KEY, |record| record.key.as_ref());
        if !self.is_common(&raw) {
            return None;
        }
        let mut grouping = self.group_by(&raw, "The Kafka key chooses the workflow");
        let (mut keys, mut root) = (self.keys.clone(), KeyPath::KEY);
        if have(&keys, &["schema", "payload"]) {
            enter(&mut keys, &mut root, "payload");
        }
        let parts = fields::under(&root, &keys);
        let is_plain = |part: &SampledField| self.is_common(part) && !part.path.to_string().contains('[');
        if (1..=4).contains(&parts.len()) && parts.iter().all(is_plain) {
            let joined = parts.iter().map(|part| format!("{{{}}}", part.path)).collect::<Vec<_>>().join("/");
            grouping.lines[0].value =
                scalar(&if let [only] = &parts[..] { only.path.to_string() } else { joined });
            grouping.lines.extend(self.key_format.map(|format| DraftLine::new("key_format", format, "")));
        }
        if let Some(window) = self.key_window {
            grouping.lines.push(DraftLine::new(
                "key_window",
                window.name(),
                "The keys end in a Kafka Streams window.",
            ));
        }
        Some(grouping)
    }

    fn grouping(&self, fields: &[SampledField]) -> Grouping {
        let by_key = self.by_kafka_key();
        let id = fields.iter().filter(|field| field.is_named_as_id()).max_by_key(|field| self.fitness(field));
        // A key that is new in each record, or never changes, says less than an ID that repeats.
        let key_is_telling = |key: &Grouping| key.field.repeats() || id.is_none_or(|id| !id.repeats());
        if let Some(by_key) = by_key.filter(key_is_telling) {
            return by_key;
        }
        match id.or(fields.iter().max_by_key(|field| self.fitness(field))) {
            Some(field) if id.is_some() => self.group_by(field, "This chooses the workflow"),
            Some(field) => self.group_by(field, "No field is named like an ID, so this is a guess"),
            None => {
                let comment =
                    "The records have no Kafka key and no field to group by. `delivery: start` needs none.";
                let lines = vec![DraftLine::new("group_key", "key", comment)];
                Grouping { lines, field: self.raw(KeyPath::KEY, |_| None) }
            }
        }
    }

    /// Higher for a better group key.
    fn fitness(&self, field: &SampledField) -> impl Ord + use<> {
        let mut partitions = HashMap::new();
        let mut placed = field.values.iter().zip(&self.records).filter(|(value, _)| value.is_some());
        let keeps_to_partitions = placed.all(|(value, record)| {
            *partitions.entry(value).or_insert(record.partition.index) == record.partition.index
        });
        let words = field.words();
        let topic = self.topic.to_lowercase();
        let subject = words.iter().rev().nth(1).filter(|word| word.len() > 2);
        let is_of_item = words.iter().any(|word| ITEM_WORDS.contains(&word.as_str()));
        (
            !is_of_item,
            subject.is_some_and(|word| topic.contains(word.as_str())),
            field.repeats(),
            keeps_to_partitions,
            field.distinct(),
            Reverse(field.path.steps.len()),
        )
    }

    fn item_key(&self, fields: &[SampledField], group: &SampledField) -> DraftLine {
        let tells_apart = |field: &&SampledField| {
            let mut seen = HashMap::new();
            let mut keyed = group.values.iter().zip(&field.values).zip(&self.values);
            keyed.all(|(key, value)| key.1.is_none() || *seen.entry(key).or_insert(value) == value)
        };
        let is_of_item = |field: &SampledField| {
            field.words().iter().rev().take(2).any(|word| ITEM_WORDS.contains(&word.as_str()))
        };
        let is_bare_id = |field: &SampledField| {
            field.name().eq_ignore_ascii_case("id") && field.path.steps.len() == self.root.steps.len() + 1
        };
        let ids = fields.iter().filter(|field| field.is_named_as_id() && field.values != group.values);
        let best = ids.filter(tells_apart).max_by_key(|it| (is_of_item(it), is_bare_id(it), it.distinct()));
        let Some(field) = best else {
            let comment =
                "No field tells a group's records apart, so a producer's resends are delivered too.";
            return DraftLine::new("item_key", "value.event_id", comment).offered();
        };
        let path = scalar(&field.path.to_string());
        if group.distinct() < group.present() && (is_of_item(field) || (is_bare_id(field) && group.repeats()))
        {
            let comment =
                "A record is dropped if its group has had this value. In the sample, only copies share one.";
            DraftLine::new("item_key", path, comment)
        } else {
            DraftLine::new("item_key", path, "Set this only if records of a group that share it are copies.")
                .offered()
        }
    }

    fn debezium(mut self) -> Vec<DraftLine> {
        let envelope = self.root.clone();
        let filter = format!("{{{envelope}.op: [c, r, u, d]}}");
        let comment = "These are Debezium's change events. Only those of rows pass.";
        let mut lines = vec![DraftLine::new("filter", filter, comment)];
        if let Some(by_key) = self.by_kafka_key() {
            lines.extend(by_key.lines);
            return lines;
        }
        enter(&mut self.values, &mut self.root, "after");
        let fields = self.common_fields();
        let mut grouping = match fields.iter().find(|field| field.name().eq_ignore_ascii_case("id")) {
            Some(id) => self.group_by(id, "The row chooses the workflow"),
            None => self.grouping(&fields),
        };
        let after = grouping.field.path;
        if after.steps.len() > envelope.steps.len() {
            let mut before = after.clone();
            before.steps[envelope.steps.len()] = PathStep::Field("before".into());
            grouping.lines[0].value =
                format!("[{}, {}]", scalar(&after.to_string()), scalar(&before.to_string()));
        }
        lines.extend(grouping.lines);
        lines
    }

    fn structured_cloud_events(mut self) -> Vec<DraftLine> {
        let comment = "These are CloudEvents, whose source and ID mark duplicates.";
        let mut lines = vec![DraftLine::new("item_key", scalar("{value.source}/{value.id}"), comment)];
        let subject =
            self.common_fields().into_iter().find(|field| field.path.to_string() == "value.subject");
        if have(&self.values, &["data"]) {
            lines.push(DraftLine::new("item_value", "value.data", ""));
            enter(&mut self.values, &mut self.root, "data");
        }
        lines.extend(self.by_subject(subject).lines);
        lines
    }

    fn binary_cloud_events(self) -> Vec<DraftLine> {
        let comment = "These are CloudEvents, whose source and ID mark duplicates.";
        let mut lines = vec![
            DraftLine::new("item_key", scalar("{header.ce_source}/{header.ce_id}"), comment),
            DraftLine::new("headers", "[ce_type, ce_time]", ""),
            DraftLine::new(
                "tombstones",
                "deliver",
                "An event with no data has no value, and is delivered as null.",
            ),
        ];
        let subject = Some(self.header("ce_subject")).filter(|subject| self.is_common(subject));
        lines.extend(self.by_subject(subject).lines);
        lines
    }

    fn by_subject(&self, subject: Option<SampledField>) -> Grouping {
        match subject {
            Some(subject) => self.group_by(&subject, "The subject chooses the workflow"),
            None => self.grouping(&self.common_fields()),
        }
    }
}
