//! The fields of a sample that could be keys, and how their values are spread.

use std::collections::{BTreeMap, HashSet};

use serde_json::Value;

use crate::config::{KeyPath, PathStep};

const MAX_DEPTH: usize = 5;
const MAX_FIELDS: usize = 500;

#[derive(Clone)]
pub struct SampledField {
    pub path: KeyPath,
    /// For each record.
    pub values: Vec<Option<String>>,
}

impl SampledField {
    pub fn present(&self) -> usize {
        self.values.iter().flatten().count()
    }

    pub fn distinct(&self) -> usize {
        self.values.iter().flatten().collect::<HashSet<_>>().len()
    }

    /// Whether some of its values come again, and it has more than one.
    pub fn repeats(&self) -> bool {
        let distinct = self.distinct();
        distinct > 1 && 10 * distinct < 9 * self.present()
    }

    pub fn name(&self) -> &str {
        match self.path.steps.last() {
            Some(PathStep::Field(name)) => name,
            _ => "",
        }
    }

    /// Of its last two names, in lower case: `order.id` and `orderId` are alike.
    pub fn words(&self) -> Vec<String> {
        let mut spaced = String::new();
        for step in &self.path.steps[self.path.steps.len().saturating_sub(2)..] {
            let PathStep::Field(name) = step else { continue };
            let mut before = ' ';
            for c in name.chars() {
                if c.is_uppercase() && before.is_lowercase() {
                    spaced.push(' ');
                }
                spaced.push(c);
                before = c;
            }
            spaced.push(' ');
        }
        let words = spaced.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
        words.map(str::to_lowercase).collect()
    }

    pub fn is_named_as_id(&self) -> bool {
        let ids = ["id", "uuid", "guid", "key", "no", "number", "ref"];
        self.words().last().is_some_and(|word| ids.contains(&word.as_str()))
    }
}

/// The strings and whole numbers under `root` in each document. Arrays are not entered.
pub fn under(root: &KeyPath, documents: &[&Value]) -> Vec<SampledField> {
    let mut found = BTreeMap::new();
    for (index, document) in documents.iter().enumerate() {
        collect(document, &mut root.clone(), &mut |path, text| {
            if found.len() < MAX_FIELDS || found.contains_key(path) {
                found.entry(path.clone()).or_insert_with(|| vec![None; documents.len()])[index] = Some(text);
            }
        });
    }
    found.into_iter().map(|(path, values)| SampledField { path, values }).collect()
}

fn collect(value: &Value, path: &mut KeyPath, take: &mut impl FnMut(&KeyPath, String)) {
    // A name goes into the file and its comments, so an odd one is left to be written by hand.
    let is_ordinary =
        |name: &str| name.len() <= 64 && name.chars().all(|c| c.is_alphanumeric() || "_-. @".contains(c));
    match value {
        Value::String(text) if !text.is_empty() => take(path, text.clone()),
        Value::Number(number) if !number.is_f64() => take(path, number.to_string()),
        Value::Object(fields) if path.steps.len() < MAX_DEPTH => {
            for (name, field) in fields.iter().filter(|(name, _)| is_ordinary(name)) {
                path.steps.push(PathStep::Field(name.clone()));
                collect(field, path, take);
                path.steps.pop();
            }
        }
        _ => {}
    }
}
