//! A first file of tests, from records and what a route makes of them today.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::Path;

use anyhow::Result;
use serde_json::json;
use serde_json::value::RawValue;

use super::file::{Fate, TestFile};
use crate::cli::records::{Preview, Previewer};
use crate::config::{Config, Format, Route, parse_file};
use crate::kafka::OwnedRecord;
use crate::wire::hex;

/// Of records that are alike in their fate, cause and schema.
const OF_A_KIND: usize = 2;
const MAX_TESTS: usize = 10;
const MAX_RECORD_BYTES: usize = 64 << 10;
/// A dead letter may be nested too deeply for the stack.
const MAX_BRACKETS: usize = 500;

/// Also gives the number of tests.
pub async fn first_tests(config: &Config, name: &str, records: &[OwnedRecord]) -> Result<(String, usize)> {
    let route = &config.routes[name];
    let (mut previewer, mut kinds, mut chosen) =
        (Previewer::new(config, name, route)?, BTreeMap::new(), Vec::new());
    let size = |record: &OwnedRecord| record.with_record(|it| it.size());
    let most = records.iter().map(size).min().unwrap_or_default().max(MAX_RECORD_BYTES);
    for record in records.iter().filter(|record| size(record) <= most) {
        let Some(preview) = previewer.preview(record).await?.pop() else { continue };
        let seen: &mut usize =
            kinds.entry((preview.outcome, preview.cause, preview.schema.clone())).or_default();
        *seen += 1;
        // Whether the registry knows a schema is no matter of the configuration.
        if *seen <= OF_A_KIND && chosen.len() < MAX_TESTS && preview.cause != Some("unknown_schema") {
            chosen.push((record, preview));
        }
    }
    let (schemas, mut text, mut count) = (schemas(&previewer)?, String::new(), 0);
    for (record, preview) in &chosen {
        // YAML cannot hold all that JSON can, such as one name twice.
        for (is_readable, has_argument) in [(true, true), (false, true), (false, false)] {
            let test = test(name, route, record, preview, is_readable, has_argument)?;
            let Ok(file) = parse_file::<TestFile>(&format!("tests:\n{test}{schemas}")) else { continue };
            if super::faults_of(&file.tests[0], &file, config, &None, Path::new(""))
                .await
                .is_ok_and(|it| it.is_empty())
            {
                (text, count) = (text + &test, count + 1);
                break;
            }
        }
    }
    let head = "# `weir init` wrote these tests from real records, so take out what must not be shared. `weir test` runs them.";
    Ok((format!("{head}\ntests:\n{text}{schemas}"), count))
}

fn schemas(previewer: &Previewer) -> Result<String> {
    let mut text = String::from(if previewer.schemas.is_empty() { "" } else { "schemas:\n" });
    for (id, source) in &previewer.schemas {
        writeln!(
            text,
            "  {}:\n    type: {}\n    schema: {}",
            quoted(id),
            quoted(&source.kind),
            quoted(&source.text)
        )?;
        text += if source.references.is_empty() { "" } else { "    references:\n" };
        for (name, schema) in &source.references {
            writeln!(text, "      - {{name: {}, schema: {}}}", quoted(name), quoted(schema))?;
        }
    }
    Ok(text)
}

fn test(
    name: &str,
    route: &Route,
    record: &OwnedRecord,
    preview: &Preview,
    is_readable: bool,
    has_argument: bool,
) -> Result<String> {
    let OwnedRecord { partition, offset, timestamp, key, value, headers } = record;
    let mut text = format!(
        "  - name: partition {}, offset {offset}\n    route: {}\n    record:\n",
        partition.index,
        quoted(name)
    );
    writeln!(
        text,
        "      partition: {}\n      offset: {offset}\n      timestamp: {timestamp}",
        partition.index
    )?;
    let key_format = route.key_format.filter(|_| route.key_window.is_none()).unwrap_or(Format::Text);
    for (side, bytes, format) in [("key", key, key_format), ("value", value, route.format)] {
        let Some(bytes) = bytes else { continue };
        let readable = plain(bytes)
            .filter(|_| is_readable && bytes.iter().filter(|it| b"[{".contains(it)).count() < MAX_BRACKETS)
            .and_then(|text| match format {
                Format::Json => serde_json::from_str(text).ok().map(yaml),
                Format::Text => Some(quoted(text)),
                _ => None,
            });
        match readable {
            Some(yaml) => writeln!(text, "      {side}: {yaml}")?,
            None => writeln!(text, "      {side}_hex: \"{}\"", hex(bytes))?,
        }
    }
    let last: BTreeMap<_, _> = headers.iter().map(|(name, value)| (name, value.as_deref())).collect();
    for (section, is_text) in [("headers", true), ("headers_hex", false)] {
        let entry = |(name, value): (&&String, &Option<&[u8]>)| {
            let bytes = value.filter(|bytes| plain(bytes).is_some() == is_text)?;
            Some(format!("{}: {}", quoted(name), quoted(plain(bytes).unwrap_or(&hex(bytes)))))
        };
        let entries: Vec<_> = last.iter().filter_map(entry).collect();
        if !entries.is_empty() {
            writeln!(text, "      {section}: {{{}}}", entries.join(", "))?;
        }
    }
    writeln!(text, "    expect:\n      fate: {}", Fate::of(preview.outcome).name())?;
    let argument =
        preview.argument.as_ref().filter(|_| has_argument).and_then(|json| serde_json::from_str(json).ok());
    for (key, value) in [
        ("cause", preview.cause.map(String::from)),
        ("workflow_id", preview.workflow_id.as_deref().map(quoted)),
        ("delivery", preview.delivery.and_then(|it| json!(it).as_str().map(String::from))),
        ("argument", argument.map(yaml)),
    ] {
        value.map_or(Ok(()), |value| writeln!(text, "      {key}: {value}"))?;
    }
    Ok(text)
}

fn plain(bytes: &[u8]) -> Option<&str> {
    std::str::from_utf8(bytes)
        .ok()
        .filter(|text| !text.contains(|c: char| c.is_control() && !c.is_ascii_whitespace()))
}

/// A record's text must not read the environment when the file is loaded.
fn quoted(text: &str) -> String {
    let escape = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        '\n' => "\\n".into(),
        _ if c.is_alphanumeric() || matches!(c, ' '..='~') => c.into(),
        _ => format!("\\U{:08x}", u32::from(c)),
    };
    format!("\"{}\"", text.replace("${", "$${").chars().map(escape).collect::<String>())
}

fn yaml(json: &RawValue) -> String {
    let json = json.get();
    if let Ok(text) = serde_json::from_str::<String>(json) {
        quoted(&text)
    } else if let Ok(elements) = serde_json::from_str::<Vec<&RawValue>>(json) {
        format!("[{}]", elements.into_iter().map(yaml).collect::<Vec<_>>().join(", "))
    } else if let Ok(fields) = serde_json::from_str::<BTreeMap<String, &RawValue>>(json) {
        let entries: Vec<_> =
            fields.iter().map(|(name, value)| format!("{}: {}", quoted(name), yaml(value))).collect();
        format!("{{{}}}", entries.join(", "))
    } else {
        json.into()
    }
}
