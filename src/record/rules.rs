//! The conditions of `filter`, `exclude` and a case's `when`.

use std::cell::{Cell, OnceCell};

use super::document::Place;
use super::expression::Bound;
use super::view::{Kind, View};
use super::{DlqCause, Refusal, json, spelling};
use crate::config::{Conditions, KeyPath, LetNames, Literal, PathStep, Root};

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

/// Whether a list of values has one value, in any of its spellings.
pub fn covers(list: &[Literal], value: &Literal) -> bool {
    let taken: Vec<_> = list.iter().flat_map(accepted).collect();
    accepted(value)
        .any(|Accepted(text, kind)| taken.iter().any(|it| it.0 == text && (it.1.is_none() || it.1 == kind)))
}

struct Rule {
    place: Place,
    /// Where the path is one of `let`.
    let_index: Option<usize>,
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
        let as_number = || view.decimal(&self.place).is_some_and(|it| self.accepts(&it, Kind::Number));
        kind != Kind::Other && (self.accepts(scratch, kind) || as_number())
    }

    #[inline]
    fn accepts(&self, spelled: &str, kind: Kind) -> bool {
        self.accepted
            .iter()
            .any(|Accepted(text, only)| text == spelled && only.is_none_or(|only| only == kind))
    }
}

/// The part of some conditions that gave another answer than the one wanted.
#[derive(Clone, Copy)]
pub enum Dissent<'a> {
    Path(&'a Place),
    Expression(&'a Bound, bool),
}

impl Dissent<'_> {
    pub fn describe(self, view: &View) -> String {
        match self {
            Self::Path(place) => view.describe(place, false),
            Self::Expression(bound, truth) => match bound.seen(view) {
                seen if seen.is_empty() => format!("the expression is {truth}"),
                seen => format!("the expression is {truth}, where {seen}"),
            },
        }
    }
}

pub struct MatchRules {
    /// Where the file has them, such as `cases.0.when`.
    pub key: String,
    rules: Vec<Rule>,
    expression: Option<Bound>,
}

impl MatchRules {
    pub fn new(
        key: String,
        conditions: &Conditions,
        expression: Option<Bound>,
        lets: &LetNames,
        mut place: impl FnMut(&KeyPath) -> Place,
    ) -> Self {
        let rule = |(path, values): (&KeyPath, &Vec<Literal>)| Rule {
            place: place(path),
            let_index: path.let_name().and_then(|name| lets.index_of(name)),
            accepted: values.iter().flat_map(accepted).collect(),
            misses: Cell::new(Some(0)),
            first_miss: OnceCell::new(),
        };
        Self { key, rules: conditions.values.iter().map(rule).collect(), expression }
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty() && self.expression.is_none()
    }

    pub fn places(&self) -> impl Iterator<Item = &Place> {
        self.rules.iter().map(|rule| &rule.place).chain(self.expression.iter().flat_map(Bound::places))
    }

    /// An expression judges a tombstone as it does any record.
    pub fn list_values(&self) -> bool {
        self.rules.iter().any(|rule| rule.place.path.is_of_value())
    }

    /// The first path that does not match, or with `wanted` false, that does. A tombstone has no value to judge.
    #[inline]
    pub fn first_that_is_not(
        &self,
        wanted: bool,
        view: &View,
        scratch: &mut String,
    ) -> Result<Option<Dissent<'_>>, Refusal> {
        for rule in &self.rules {
            view.lets.require(rule.let_index.as_slice(), view)?;
            match (&rule.place.path.root, &view.bad_key) {
                (Root::Key, Some(refusal)) => return Err(refusal.clone()),
                (Root::Value | Root::Schema, _) if view.record.value.is_none() => {}
                _ if rule.matches(view, scratch) != wanted => return Ok(Some(Dissent::Path(&rule.place))),
                _ => {}
            }
        }
        match &self.expression {
            Some(bound) if bound.holds(view)? != wanted => Ok(Some(Dissent::Expression(bound, !wanted))),
            _ => Ok(None),
        }
    }

    /// For a record that they do not pass. Where its events are in an array or a string, they have judged none of them.
    #[inline]
    pub fn refuse_wrapped(&self, view: &View, scratch: &mut String) -> Result<(), Refusal> {
        let text = view.value.text.trim_ascii();
        let is_wrapped = text.starts_with('[') && !text[1..].trim_ascii_start().starts_with(']')
            || text.starts_with('"') && json::unquote(text).trim_start().starts_with('{');
        if !is_wrapped {
            return Ok(());
        }
        let is_field = |place: &&Place| {
            place.path.root == Root::Value && matches!(place.path.steps[..], [PathStep::Field(_), ..])
        };
        let mut others = self.rules.iter().filter(|rule| !is_field(&&rule.place));
        let rests_on_fields = others.all(|rule| rule.matches(view, scratch))
            && self
                .expression
                .iter()
                .flat_map(Bound::places)
                .all(|place| matches!(place.path.root, Root::Value | Root::Let));
        match self.places().find(is_field).filter(|_| rests_on_fields) {
            Some(place) => Err(DlqCause::BadValue.because(format!(
                "{} cannot judge the record: {}",
                self.key,
                view.explain(place)
            ))),
            None => Ok(()),
        }
    }

    /// Why a path was in none of the records that it judged, if those were at least so many.
    pub fn unseen_in(&self, least: u64) -> Option<&str> {
        let unseen =
            self.rules.iter().find(|rule| rule.misses.get().is_some_and(|misses| misses >= least))?;
        unseen.first_miss.get().map(String::as_str)
    }
}
