//! A hash of all that decides whether a record gives an item, and for which workflow.
//!
//! A commit names workflows that are behind. Under other settings their records could map to other workflows, and
//! would then be taken for settled.

use anyhow::{Context, Result};
use base64::prelude::*;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::bridge::prepare::intake::max_item_bytes;
use crate::config::{KeyPath, KeySpec, PayloadFormat, Piece, Route, SchemaIds, Workflow};
use crate::wire::to_json;

/// Commits outlive upgrades, so what a route's hash is made of must not change.
pub fn hash(route: &Route) -> Result<String> {
    let mut hash = Sha256::new();
    hash.update(to_json(&json!([
        [route.format, route.key_format, route.encoding, route.json_in_string, route.tombstones],
        [
            spelling(&route.group_key),
            route.item_key.as_ref().map(spelling),
            route.workflow.id,
            route.workflow.shards
        ],
        [route.item_value, route.headers.to_vec(), route.signal.format, max_item_bytes(route)],
    ])));
    for (written, case) in route.cases.iter().zip(route.by_case()) {
        let Workflow { id, shards, .. } = &case.workflow;
        hash.update(to_json(&json!([
            written.when,
            id,
            shards,
            case.item_value,
            case.signal.format,
            max_item_bytes(case)
        ])));
    }
    for case in route.by_case().iter().filter(|case| case.delivery.runs_each_record()) {
        let Workflow { args, memo, search_attributes, .. } = &case.workflow;
        hash.update(to_json(&json!([args, memo, search_attributes])));
    }
    for case in route.by_case().iter().filter(|case| has_later_refusals(case)) {
        hash.update(to_json(&json!([case.names(), Vec::from_iter(case.record_paths()), case.payload()])));
    }
    if route.schema_ids != SchemaIds::Confluent {
        hash.update(to_json(&route.schema_ids));
    }
    if let Some(namespace) = &route.namespace {
        hash.update(to_json(&json!({"namespace": namespace})));
    }
    if !route.lets.is_empty() {
        hash.update(to_json(&json!({"let": route.lets})));
    }
    if let Some(window) = route.key_window {
        hash.update(to_json(&window));
    }
    if let Some(path) = &route.split {
        hash.update(to_json(path));
    }
    for schema in route.schema.iter().chain(&route.key_schema) {
        hash.update(
            std::fs::read(&schema.file).with_context(|| format!("cannot read {}", schema.file.display()))?,
        );
        hash.update(schema.message.as_deref().unwrap_or_default());
        hash.update(if schema.length_prefix { "length_prefix" } else { "" });
    }
    Ok(BASE64_STANDARD.encode(&hash.finalize()[..9]))
}

/// Whether it may refuse a record in a way that earlier releases, whose hashes must stay, could not.
fn has_later_refusals(case: &Route) -> bool {
    let has_filled_name = case.names().iter().any(|(_, name)| name.fixed().is_none());
    let is_later_start =
        has_filled_name || case.text_paths().next().is_some() || case.payload() != PayloadFormat::Json;
    if case.delivery.runs_each_record() { is_later_start } else { case.calls_depend_on_record() }
}

pub fn spelling(KeySpec(recipes): &KeySpec) -> Value {
    let spell = |piece: &Piece<KeyPath>| match piece {
        Piece::Text(text) => json!(text),
        Piece::Hole(path) => json!([path]),
    };
    recipes.iter().map(|recipe| recipe.0.iter().map(spell).collect::<Value>()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    #[test]
    fn a_routes_hash_never_changes_and_follows_only_what_maps_records() {
        let of = |keys: &str| {
            let config = Config::parse(&format!("routes: {{r: {{topics: t, group_key: value.id, {keys}}}}}"));
            hash(&config.unwrap().routes["r"]).unwrap()
        };
        assert_eq!(of(""), "8UcyK+OKbkM5");
        assert_eq!(of("signal: {rate: 1}, exclude: {value.id: stuck}"), of(""));
        assert_ne!(of("workflow: {id: 'other-{group}'}"), of(""));
        assert_ne!(of("cases: [{when: {key: a}}]"), of("cases: [{when: {key: b}}]"));
        assert_ne!(of("item_key: value.line"), of(""));
        assert_ne!(of("namespace: other"), of(""));
    }
}
