//! Whether a route passes a record, and by which case.

use anyhow::Result;

use super::Refusal;
use super::expression::Compiler;
use super::places::Places;
use super::rules::{Dissent, MatchRules};
use super::view::View;
use crate::config::Route;

pub enum Verdict<'a> {
    /// An index into the route's `by_case`.
    Case(usize),
    Filtered(&'a MatchRules, Dissent<'a>),
    NoCase,
}

pub struct Judge {
    filter: MatchRules,
    exclude: MatchRules,
    /// Empty where the route has no cases.
    cases: Vec<MatchRules>,
    has_matched_case: std::cell::Cell<bool>,
}

impl Judge {
    /// `compiler` has had the route's `let`.
    pub fn new(route: &Route, compiler: &Compiler, places: &mut Places) -> Result<Self> {
        let mut all = Vec::new();
        for (key, conditions) in route.conditions() {
            let expression =
                conditions.expression.as_ref().map(|text| places.bind(key.clone(), compiler.condition(text)));
            all.push(MatchRules::new(key, conditions, expression.transpose()?, &route.lets, |path| {
                places.add(path)
            }));
        }
        let (filter, exclude) = (all.remove(0), all.remove(0));
        Ok(Self { filter, exclude, cases: all, has_matched_case: false.into() })
    }

    pub fn all(&self) -> impl Iterator<Item = &MatchRules> {
        [&self.filter, &self.exclude].into_iter().chain(&self.cases)
    }

    #[inline]
    pub fn verdict(&self, view: &View, scratch: &mut String) -> Result<Verdict<'_>, Refusal> {
        if let Some(dissent) = self.filter.first_that_is_not(true, view, scratch)? {
            // What `exclude` names is meant to go, whatever its shape.
            if let Err(refusal) = self.filter.refuse_wrapped(view, scratch)
                && !matches!(self.exclude.first_that_is_not(false, view, scratch), Ok(Some(_)))
            {
                return Err(refusal);
            }
            return Ok(Verdict::Filtered(&self.filter, dissent));
        } else if let Some(dissent) = self.exclude.first_that_is_not(false, view, scratch)? {
            return Ok(Verdict::Filtered(&self.exclude, dissent));
        } else if self.cases.is_empty() {
            return Ok(Verdict::Case(0));
        }
        let has_value = view.record.value.is_some();
        for (index, when) in self.cases.iter().enumerate() {
            if (has_value || !when.list_values()) && when.first_that_is_not(true, view, scratch)?.is_none() {
                self.has_matched_case.set(self.has_matched_case.get() || has_value);
                return Ok(Verdict::Case(index));
            }
        }
        self.cases.iter().try_for_each(|when| when.refuse_wrapped(view, scratch))?;
        Ok(Verdict::NoCase)
    }

    /// The key of the rule that decided, and for a record that is skipped, what it saw.
    pub fn explain(&self, verdict: &Verdict, view: &View) -> (Option<String>, Option<String>) {
        match verdict {
            Verdict::Case(index) => {
                let passed = Some(&self.filter).filter(|it| !it.is_empty());
                (self.cases.get(*index).or(passed).map(|rules| rules.key.clone()), None)
            }
            Verdict::Filtered(MatchRules { key, .. }, dissent) => {
                (Some(key.clone()), Some(format!("{key}: {}", dissent.describe(view))))
            }
            Verdict::NoCase => {
                let dissents = self
                    .cases
                    .iter()
                    .filter_map(|when| when.first_that_is_not(true, view, &mut String::new()).ok()?);
                let mut seen: Vec<_> = dissents.map(|dissent| dissent.describe(view)).collect();
                seen.dedup();
                (
                    Some("cases".into()),
                    Some(if seen.is_empty() { "it is a tombstone".into() } else { seen.join("; ") }),
                )
            }
        }
    }

    /// Says so where all records, and at least so many, were skipped for a path that none of them has.
    pub fn unseen_path(&self, least: u64) -> Option<String> {
        let of_cases = || {
            self.cases.iter().find_map(|when| when.unseen_in(least)).filter(|_| !self.has_matched_case.get())
        };
        let in_filter = self.filter.unseen_in(least).map(|why| ("filter", why));
        let (key, why) = in_filter.or_else(|| of_cases().map(|why| ("cases", why)))?;
        Some(format!("every record is skipped, since none has a path of `{key}`: {why}"))
    }
}
