//! The conditions of `filter`, `exclude` and a case's `when`.

use std::cell::{Cell, OnceCell};

use super::document::Place;
use super::view::{Kind, View};
use super::{Refusal, spelling};
use crate::config::{Conditions, KeyPath, Literal, Root};

/// One spelling that a rule takes, of any kind of value or of one alone.
struct Accepted(String, Option<Kind>);

/// Its own text, and what it is as a number or a boolean. Quotes keep those from matching text.
fn accepted(literal: &Literal) -> impl Iterator<Item = Accepted> + use<> {
    let Literal { text, is_quoted } = literal;
    let only = |kind| is_quoted.then_some(kind);
    let is_number = text.starts_with(|c: char| c == '-' || c.is_ascii_digit())
        && text.ends_with(|c: char| c.is_ascii_digit())
        && serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok();
    let mut number = String::new();
    let meant = match text.to_lowercase().as_str() {
        word @ ("true" | "false") => Some(Accepted(word.into(), only(Kind::Boolean))),
        "yes" | "on" => Some(Accepted("true".into(), Some(Kind::Boolean))),
        "no" | "off" => Some(Accepted("false".into(), Some(Kind::Boolean))),
        _ if is_number => {
            spelling::push_number(&mut number, text).map(|()| Accepted(number, only(Kind::Number)))
        }
        _ => None,
    };
    [Accepted(text.clone(), None)].into_iter().chain(meant)
}

struct Rule {
    place: Place,
    accepted: Vec<Accepted>,
    /// The records that it has judged, while none had its path.
    misses: Cell<Option<u64>>,
    first_miss: OnceCell<String>,
}

impl Rule {
    #[inline]
    fn matches(&self, view: &View, scratch: &mut String) -> bool {
        scratch.clear();
        let Some(kind) = view.spell(&self.place, scratch) else {
            if let Some(misses) = self.misses.get() {
                self.misses.set(Some(misses + 1));
                self.first_miss.get_or_init(|| view.explain(&self.place));
            }
            return false;
        };
        self.misses.set(None);
        let is_it = |Accepted(text, only): &Accepted| text == scratch && only.is_none_or(|only| only == kind);
        kind != Kind::Other && self.accepted.iter().any(is_it)
    }
}

pub struct MatchRules(Vec<Rule>);

impl MatchRules {
    pub fn new(conditions: &Conditions, mut place: impl FnMut(&KeyPath) -> Place) -> Self {
        let rule = |(path, values): (&KeyPath, &Vec<Literal>)| Rule {
            place: place(path),
            accepted: values.iter().flat_map(accepted).collect(),
            misses: Cell::new(Some(0)),
            first_miss: OnceCell::new(),
        };
        Self(conditions.iter().map(rule).collect())
    }

    pub fn look_at_value(&self) -> bool {
        self.0.iter().any(|rule| rule.place.path.root == Root::Value)
    }

    /// The first path that does not match, or with `wanted` false, that does. A tombstone has no value to judge.
    #[inline]
    pub fn first_that_is_not(
        &self,
        wanted: bool,
        view: &View,
        scratch: &mut String,
    ) -> Result<Option<&Place>, Refusal> {
        for rule in &self.0 {
            match (&rule.place.path.root, &view.bad_key) {
                (Root::Key, Some(refusal)) => return Err(refusal.clone()),
                (Root::Value, _) if view.record.value.is_none() => {}
                _ if rule.matches(view, scratch) != wanted => return Ok(Some(&rule.place)),
                _ => {}
            }
        }
        Ok(None)
    }

    /// Why a path was in none of the records that it judged, if those were at least so many.
    pub fn unseen_in(&self, least: u64) -> Option<&str> {
        let unseen = self.0.iter().find(|rule| rule.misses.get().is_some_and(|misses| misses >= least))?;
        unseen.first_miss.get().map(String::as_str)
    }
}
