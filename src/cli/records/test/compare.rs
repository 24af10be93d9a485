//! How a preview differs from what a test expects.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::file::{Expected, Fate, JsonText};
use crate::cli::records::preview::{Preview, shortened};
use crate::config::{KeyPath, PathStep};
use crate::record::push_number;

type Fields<'a> = BTreeMap<String, &'a RawValue>;

fn fields(json: &str) -> Fields<'_> {
    serde_json::from_str(json).unwrap_or_default()
}

pub fn differences(expected: &Expected, preview: &Preview) -> Vec<String> {
    let fate = Fate::of(preview.outcome);
    if fate != expected.fate {
        return vec![format!("fate: expected {}, got {}", expected.fate.name(), fate.name())];
    }
    let printed = serde_json::to_string(preview).unwrap_or_default();
    let (got, mut found) = (fields(&printed), Vec::new());
    let at = |key: &str| got.get(key).map(|json| json.get()).filter(|json| *json != "null");
    let Expected {
        workflow_id,
        delivery,
        group,
        item_key,
        signal,
        update,
        workflow_type,
        task_queue,
        case,
        cause,
        ..
    } = expected;
    let plain = json!({
        "workflow_id": workflow_id, "delivery": delivery, "group": group, "item_key": item_key, "signal": signal,
        "update": update, "workflow_type": workflow_type, "task_queue": task_queue, "case": case, "cause": cause,
    });
    for (key, wanted) in plain.as_object().into_iter().flatten().filter(|(_, wanted)| !wanted.is_null()) {
        let fixed = preview.fixed_name(key).map(|name| json!(name).to_string());
        compare(key, &mut Vec::new(), Some(&wanted.to_string()), at(key).or(fixed.as_deref()), &mut found);
    }
    let lets = fields(at("let").unwrap_or_default());
    let of_lets = expected
        .lets
        .iter()
        .map(|(name, it)| (format!("let.{name}"), Some(it), lets.get(name).map(|it| it.get())));
    let whole = [
        ("argument".into(), expected.argument.as_ref(), preview.argument.as_deref()),
        ("args".into(), expected.args.as_ref(), at("args")),
    ];
    for (key, wanted, got) in whole.into_iter().chain(of_lets) {
        if let Some(JsonText(wanted)) = wanted {
            compare(&key, &mut Vec::new(), Some(wanted), got, &mut found);
        }
    }
    let error = at("error").and_then(|json| serde_json::from_str::<String>(json).ok());
    if let Some(part) =
        expected.error.as_ref().filter(|part| !error.is_some_and(|error| error.contains(*part)))
    {
        found.push(format!("error: expected a message with {part:?}"));
    }
    found
}

/// Neither the order of fields nor a number's spelling counts.
fn compare(
    key: &str,
    steps: &mut Vec<PathStep>,
    wanted: Option<&str>,
    got: Option<&str>,
    found: &mut Vec<String>,
) {
    let mut inner = |step, wanted: Option<&&RawValue>, got: Option<&&RawValue>| {
        steps.push(step);
        compare(key, steps, wanted.map(|it| it.get()), got.map(|it| it.get()), found);
        steps.pop();
    };
    let (one, other) = (wanted.unwrap_or_default(), got.unwrap_or_default());
    if one.starts_with('{') && other.starts_with('{') {
        let (one, other) = (fields(one), fields(other));
        let names: BTreeSet<_> = one.keys().chain(other.keys()).collect();
        names
            .into_iter()
            .for_each(|name| inner(PathStep::Field(name.clone()), one.get(name), other.get(name)));
    } else if let (Ok(one), Ok(other)) =
        (serde_json::from_str::<Vec<&RawValue>>(one), serde_json::from_str::<Vec<&RawValue>>(other))
    {
        (0..one.len().max(other.len()))
            .for_each(|index| inner(PathStep::Index(index), one.get(index), other.get(index)));
    } else if canonical(one) != canonical(other) {
        let path = KeyPath { steps: steps.clone(), ..KeyPath::KEY }.to_string().replacen("key", key, 1);
        let shown = |json: Option<&str>| json.map_or("nothing".into(), shortened);
        found.push(format!("{path}: expected {}, got {}", shown(wanted), shown(got)));
    }
}

fn canonical(scalar: &str) -> String {
    let mut number = String::new();
    match scalar.as_bytes() {
        [b'-' | b'0'..=b'9', ..] if push_number(&mut number, scalar).is_some() => number,
        [b'"', ..] => serde_json::from_str::<Value>(scalar).unwrap_or_default().to_string(),
        _ => scalar.into(),
    }
}
