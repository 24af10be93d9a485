//! Why a record got its fate. It costs time, so only the commands that show records ask for it.

use std::collections::BTreeMap;

use super::expression;
use super::judge::{Judge, Verdict};
use super::view::View;
use crate::config::KeyPath;

/// Of one record, or one element of it.
#[derive(Default)]
pub struct Explanation {
    /// The key of the rule that decided, such as `filter` or `cases.1.when`.
    pub rule: Option<String>,
    /// What a rule saw in a record that it skipped.
    pub reason: Option<String>,
    pub schema_name: Option<String>,
    /// An object of the names of `let` that have a value.
    pub lets: Option<String>,
    pub failed_lets: Vec<(String, String)>,
    /// The item's value as JSON, however it travels.
    pub value: Option<String>,
}

#[derive(Default)]
pub struct Explainer {
    pub last: Explanation,
    /// By each rule's key and path: why the first record lacked it, while all have.
    unseen: BTreeMap<(String, KeyPath), Option<String>>,
}

impl Explainer {
    /// It looks at every rule's paths, also at those that the record never reaches.
    pub(super) fn explain(&mut self, view: &View, judge: &Judge, verdict: Option<&Verdict>) {
        let explain = |verdict| expression::free_of_charge(|| judge.explain(verdict, view));
        (self.last.rule, self.last.reason) = verdict.map(explain).unwrap_or_default();
        self.last.schema_name = Some(view.value.facts.name.clone()).filter(|name| !name.is_empty());
        self.last.lets = view.let_json.map(|json| json.text.into());
        self.last.failed_lets = view.lets.failures(view);
        for rules in judge.all() {
            for place in rules.places().filter(|it| view.record.value.is_some() || !it.path.is_of_value()) {
                let is_there = view.spell(place, &mut String::new()).is_some();
                let why = self
                    .unseen
                    .entry((rules.key.clone(), place.path.clone()))
                    .or_insert_with(|| Some(view.explain(place)));
                why.take_if(|_| is_there);
            }
        }
    }

    pub fn unseen_paths(&self) -> impl Iterator<Item = String> {
        self.unseen.iter().filter_map(|((key, path), why)| {
            Some(format!("{key}: {path} was in none of the records: {}", why.as_ref()?))
        })
    }
}
