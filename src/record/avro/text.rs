//! What all readings of a schema's text share: its JSON, and how its names are qualified.

use anyhow::{Context, Result};
use serde_json::{Map, Value};

/// Java's parser allows comments, so schema files have them.
pub fn parse(text: &str) -> Result<Value> {
    serde_json::from_str(&without_comments(text)).context("the Avro schema is not JSON")
}

/// Their line breaks stay, for the lines in errors.
fn without_comments(text: &str) -> String {
    let mut kept = String::new();
    let mut rest = text;
    let mut in_string = false;
    while let Some(next) = rest.chars().next() {
        let comment_end = match rest.as_bytes() {
            [b'/', b'/', ..] if !in_string => Some(rest.find('\n').unwrap_or(rest.len())),
            [b'/', b'*', ..] if !in_string => rest[2..].find("*/").map(|at| at + 4),
            _ => None,
        };
        if let Some(end) = comment_end {
            kept.push(' ');
            kept.extend(rest[..end].matches('\n'));
            rest = &rest[end..];
            continue;
        }
        let count = if in_string && next == '\\' { 2 } else { 1 };
        let length = rest.chars().take(count).map(char::len_utf8).sum();
        in_string ^= next == '"';
        kept.push_str(&rest[..length]);
        rest = &rest[length..];
    }
    kept
}

pub fn qualify(name: &str, namespace: &str) -> String {
    match name.strip_prefix('.') {
        Some(bare) => bare.into(),
        None if name.contains('.') || namespace.is_empty() => name.into(),
        None => format!("{namespace}.{name}"),
    }
}

/// Of a record, an enum or a fixed that stands in `namespace`.
pub fn full_name(definition: &Map<String, Value>, namespace: &str) -> Result<String> {
    let name =
        definition.get("name").and_then(Value::as_str).context("a record, enum or fixed has no name")?;
    Ok(qualify(name, definition.get("namespace").and_then(Value::as_str).unwrap_or(namespace)))
}

pub fn namespace_of(full_name: &str) -> &str {
    full_name.rsplit_once('.').map_or("", |(namespace, _)| namespace)
}
