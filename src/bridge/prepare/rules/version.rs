//! One version of a route's rules.
//!
//! Its name follows what decides a record's fate, its item and its workflow. How a call is made, such as its task
//! queue, rate or search attributes, is left out, so that a change of that reaches records which are stuck.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use base64::prelude::*;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::mapping::spelling;
use crate::config::{Config, Format, KeySpec, LocalSchema, Reuse, Route, Variable};
use crate::record::self_contained;
use crate::wire::control::{Rules, Schema, VERSION};
use crate::wire::to_json;

pub struct Version {
    pub id: String,
    pub route_name: String,
    pub route: Route,
}

impl Version {
    pub fn new(route_name: &str, route: &Route) -> Result<Self> {
        let mut route = route.clone();
        let sides = [
            (&mut route.schema, route.format),
            (&mut route.key_schema, route.key_format.unwrap_or_default()),
        ];
        for (schema, format) in sides {
            if let Some(schema) = schema {
                *schema = self_contained(schema, format)
                    .with_context(|| format!("cannot use the schema {}", schema.file.display()))?;
            }
        }
        let id = format!("{}.{}", digest(&addressing(route_name, &route)), digest(&reading(&route)));
        Ok(Self { id, route_name: route_name.into(), route })
    }

    pub fn to_json(&self) -> Vec<u8> {
        to_json(&Rules {
            version: VERSION,
            name: self.route_name.clone(),
            route: self.route.written.clone(),
            stores_payloads: self.route.stores_payloads,
            schema: self.route.schema.as_ref().map(stored),
            key_schema: self.route.key_schema.as_ref().map(stored),
        })
    }

    pub fn from_json(id: &str, json: &[u8]) -> Result<Self> {
        let rules: Rules = serde_json::from_slice(json)?;
        ensure!(rules.version <= VERSION, "a later weir wrote it");
        let mut route =
            Config::parse_route(&rules.route, rules.stores_payloads).map_err(|it| it.without_line())?;
        for (schema, stored) in [(&mut route.schema, rules.schema), (&mut route.key_schema, rules.key_schema)]
        {
            if let (Some(schema), Some(Schema { content, message })) = (schema, stored) {
                schema.content = Some(BASE64_STANDARD.decode(content)?);
                schema.message = message;
            }
        }
        Ok(Self { id: id.into(), route_name: rules.name, route })
    }

    pub fn needs_registry(&self) -> bool {
        let Route { format, key_format, schema, key_schema, .. } = &self.route;
        [(Some(*format), schema), (*key_format, key_schema)]
            .iter()
            .any(|side| matches!(side, (Some(Format::Avro | Format::Protobuf), None)))
    }
}

fn stored(schema: &LocalSchema) -> Schema {
    let content = BASE64_STANDARD.encode(schema.content.as_deref().unwrap_or_default());
    Schema { content, message: schema.message.clone() }
}

fn digest(value: &Value) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(&Sha256::digest(to_json(value))[..6])
}

/// What names a record's workflow, and what tells that the workflow has had it.
fn addressing(route_name: &str, route: &Route) -> Value {
    let of_case = |case: &Route| {
        let id = &case.workflow.id;
        let uses_item = id.uses(Variable::Item) || id.uses(Variable::Shard);
        json!([
            [id.uses(Variable::Route).then_some(route_name)],
            [case.item_key.as_ref().filter(|_| uses_item).map(spelling)],
            id,
            case.workflow.shards,
            case.delivery,
            case.workflow.effective_reuse() == Reuse::Reject
        ])
    };
    let conditions: Vec<_> = route.cases.iter().map(|case| &case.when).collect();
    let cases: Vec<_> = route.by_case().iter().map(of_case).collect();
    let mut keys = route.group_key.paths().chain(route.item_key.iter().flat_map(KeySpec::paths));
    let may_use_lets = !conditions.is_empty() || keys.any(|path| path.let_name().is_some());
    let released = json!([
        spelling(&route.group_key),
        route.key_format,
        route.split,
        conditions,
        cases,
        route.namespace
    ]);
    let released = if let Some(window) = route.key_window { json!([released, window]) } else { released };
    if may_use_lets { with_lets(released, route) } else { released }
}

/// A route that has none keeps its hash.
fn with_lets(rules: Value, route: &Route) -> Value {
    if route.lets.is_empty() { rules } else { json!([rules, route.lets]) }
}

fn reading(route: &Route) -> Value {
    let of_case = |case: &Route| {
        // No header is needed. Temporal refuses a search attribute that it does not know, until that is taken out.
        let needed = case
            .record_paths()
            .filter(|(key, _)| !["workflow/headers", "workflow/search_attributes"].contains(key));
        json!([case.item_value, case.signal.format, needed.collect::<BTreeSet<_>>()])
    };
    let released = json!([
        [route.format, route.encoding, route.json_in_string, route.schema_ids, route.tombstones],
        [route.schema.as_ref().map(stored), route.key_schema.as_ref().map(stored)],
        [route.filter, route.exclude, route.item_key.as_ref().map(spelling), route.headers.to_vec()],
        [route.accumulator.clock, route.by_case().iter().map(of_case).collect::<Value>()],
    ]);
    let prefixes =
        [&route.schema, &route.key_schema].map(|it| it.as_ref().is_some_and(|it| it.length_prefix));
    with_lets(if prefixes.contains(&true) { json!([released, prefixes]) } else { released }, route)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::record::{Decoded, Decoder, Record};

    fn version(keys: &str) -> Version {
        let config = Config::parse(&format!("routes: {{r: {{topics: t, group_key: value.id, {keys}}}}}"));
        Version::new("r", &config.unwrap().routes["r"]).unwrap()
    }

    fn stored_and_read(version: &Version) -> Version {
        Version::from_json(&version.id, &version.to_json()).unwrap()
    }

    #[test]
    fn its_name_follows_what_decides_records_and_not_how_calls_are_made() {
        let same_halves = |keys| {
            let (plain, changed) = (version("").id, version(keys).id);
            plain.split('.').zip(changed.split('.')).map(|(one, other)| one == other).collect::<Vec<_>>()
        };
        assert_eq!(same_halves("signal: {rate: 1}, workflow: {task_queue: q, memo: {a: b}}"), [true, true]);
        assert_eq!(same_halves("exclude: {value.id: stuck}"), [true, false]);
        assert_eq!(same_halves("workflow: {memo: {a: '{header.needed}'}}"), [true, false]);
        assert_eq!(same_halves("accumulator: {clock: log}"), [true, false]);
        assert_eq!(same_halves("namespace: other"), [false, true]);
        assert_eq!(same_halves("filter: value.n > 1"), [true, false]);
        assert_eq!(same_halves("let: {a: value.a}"), [true, false]);
        assert_eq!(same_halves("key_window: time"), [false, true]);
        for keys in ["filter: value.n > N", "let: {a: value.n + N}", "cases: [{when: value.n > N}]"] {
            assert_ne!(version(&keys.replace('N', "1")).id, version(&keys.replace('N', "2")).id);
        }
        assert_eq!(same_halves("workflow: {id: 'other-{group}'}"), [false, true]);
    }

    #[test]
    fn a_stored_route_is_read_back_with_every_value_as_it_was() {
        let written = version(
            r#"filter: {value.a: [1.0, "1.0", true, "null", -1, "a, b", "$${HOME}", "$$${x}", "\"\\ \t größe 😀", ""]},
            cases: [{when: {key: a}, workflow: {type: T, args: [7, "7", ~, {"<<": "{group}"}]}}, {}]"#,
        );
        let read = stored_and_read(&written);
        let shown = |it: &Version| format!("{:?} {:?}", it.route.filter, it.route.by_case()[0].workflow);
        assert_eq!(shown(&read), shown(&written));
        assert_eq!(Version::new("r", &read.route).unwrap().id, written.id);
    }

    #[test]
    fn a_stored_route_needs_none_of_its_schema_files() {
        let folder = tempfile::tempdir().unwrap();
        let files = [
            ("a.proto", r#"syntax = "proto3"; import "b.proto"; message A { string id = 1; B b = 2; }"#),
            ("b.proto", r#"syntax = "proto3"; message B { map<string, int32> m = 1; }"#),
            ("a.avsc", r#"{"type": "record", "name": "A", "fields": [{"name": "id", "type": "string"}]}"#),
        ];
        files.iter().for_each(|(name, text)| std::fs::write(folder.path().join(name), text).unwrap());
        let of = |format, file| {
            version(&format!("format: {format}, schema: {{file: {:?}}}", folder.path().join(file)))
        };
        let cases = [(of("protobuf", "a.proto"), &b"\x0a\x01x"[..]), (of("avro", "a.avsc"), b"\x02x")];
        folder.close().unwrap();
        for (version, value) in cases {
            let mut decoder = Decoder::new(&stored_and_read(&version).route).unwrap();
            let decoded = decoder.decode(&Record { value: Some(value), ..Record::default() }, None);
            assert!(matches!(decoded, Ok(Decoded::Item(keyed)) if keyed.group == "x"));
        }
    }
}
