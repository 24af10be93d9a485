//! Runs a program on one record, and reads only what it asks for.

use std::collections::HashMap;
use std::sync::OnceLock;

use cel::ExecutionError;
use cel::common::types::{CelBool, CelInt, CelMap, CelMapKey, CelNull, CelTimestamp};
use cel::common::value::{CowVal, Val};
use cel::context::VariableResolver;
use chrono::DateTime;

use super::compile::{Input, Program, evaluate, input_index};
use super::lets::Computed;
use super::{Value, failure, message, values};
use crate::config::{KeyPath, Root};
use crate::record::document::Place;
use crate::record::view::{Source, View};
use crate::record::{DlqCause, Refusal, protobuf, spelling};

/// How many of an expression's paths a message shows.
const MAX_SHOWN: usize = 5;

/// A program, with a place for each of its inputs that is a path.
pub struct Bound {
    /// Where the file has it, such as `filter`.
    key: String,
    pub program: Program,
    places: Vec<Option<Place>>,
}

impl Bound {
    pub fn new(key: String, program: Program, place: &mut impl FnMut(&KeyPath) -> Place) -> Self {
        let place_of = |input: &Input| match input {
            Input::At(path) | Input::Has(path) => Some(place(path)),
            _ => None,
        };
        Self { key, places: program.inputs.iter().map(place_of).collect(), program }
    }

    pub fn places(&self) -> impl Iterator<Item = &Place> {
        self.places.iter().flatten()
    }

    pub(super) fn run<T>(
        &self,
        view: &View,
        lets: Computed,
        take: impl FnOnce(&dyn Val) -> Result<T, ExecutionError>,
    ) -> Result<T, ExecutionError> {
        let read = self.places.iter().map(|_| OnceLock::new()).collect();
        evaluate(&self.program.root, &Scope { bound: self, view, lets, read }, take)
    }

    pub fn holds(&self, view: &View) -> Result<bool, Refusal> {
        let truth = |value: &dyn Val| match value.downcast_ref::<CelBool>() {
            Some(truth) => Ok(**truth),
            None => Err(ExecutionError::UnexpectedType {
                got: value.get_type().name().into(),
                want: "true or false".into(),
            }),
        };
        self.run(view, view.lets, truth).map_err(|error| self.refusal(&error, view))
    }

    /// What the record has at its paths.
    pub fn seen(&self, view: &View) -> String {
        let mut seen: Vec<_> =
            self.places().take(MAX_SHOWN).map(|place| view.describe(place, true)).collect();
        seen.dedup();
        seen.join("; ")
    }

    pub(super) fn refusal(&self, error: &ExecutionError, view: &View) -> Refusal {
        let missing =
            if let ExecutionError::UndeclaredReference(name) = error { input_index(name) } else { None };
        let why = match missing.map(|index| (&self.program.inputs[index], &self.places[index])) {
            Some((Input::Let(index), _)) => match view.lets.refusal(*index, view) {
                Some(refusal) => return refusal,
                None => failure::describe(error),
            },
            Some((_, Some(place))) => match (&place.path.root, &view.bad_key) {
                (Root::Key, Some(refusal)) => refusal.message.clone(),
                (Root::Value, _) if view.record.value.is_none() => {
                    format!("{} is missing: the record is a tombstone, for which `value == null`", place.path)
                }
                _ => format!("{}; where it may be missing, test it with `has()`", view.explain(place)),
            },
            Some(_) => "the record has no usable timestamp".into(),
            None => match self.seen(view) {
                seen if seen.is_empty() || matches!(error, ExecutionError::InternalError(_)) => {
                    failure::describe(error)
                }
                seen => format!("{} ({seen})", failure::describe(error)),
            },
        };
        DlqCause::Expression.because(format!("{} failed: {why}", self.key))
    }
}

struct Scope<'a> {
    bound: &'a Bound,
    view: &'a View<'a>,
    lets: Computed<'a>,
    /// Of each input: a loop asks for it again and again.
    read: Vec<OnceLock<Option<Value>>>,
}

impl VariableResolver for Scope<'_> {
    /// The library takes none for an unknown variable, whose name then tells what is missing.
    fn resolve<'b>(&'b self, variable: &str) -> Option<CowVal<'b, 'b>> {
        let index = input_index(variable)?;
        let value: &dyn Val = match &self.bound.program.inputs[index] {
            Input::Constant(value) => &**value,
            Input::Let(index) => self.lets.value(*index)?,
            input => self.read[index]
                .get_or_init(|| self.read(input, self.bound.places[index].as_ref()))
                .as_deref()?,
        };
        Some(CowVal::Borrowed(value))
    }
}

fn spelled(bytes: &[u8]) -> Option<Value> {
    let mut text = String::new();
    super::cost::charge_bytes(bytes.len()).ok()?;
    spelling::push_bytes(&mut text, bytes);
    Some(values::text(text))
}

impl Scope<'_> {
    fn read(&self, input: &Input, place: Option<&Place>) -> Option<Value> {
        let record = &self.view.record;
        let number = |number: i64| Some(Box::new(CelInt::from(number)) as Value);
        match input {
            Input::At(_) => self.at(place?),
            Input::Has(_) => Some(Box::new(CelBool::from(self.has(place?)?))),
            Input::Topic => Some(values::text(record.topic)),
            Input::Partition => number(record.partition.into()),
            Input::Offset => number(record.offset),
            Input::Millis => number(record.timestamp),
            Input::Time => {
                let time =
                    DateTime::from_timestamp_millis(record.timestamp).filter(|_| record.timestamp > 0)?;
                Some(Box::new(CelTimestamp::from(time.fixed_offset())))
            }
            Input::Headers => {
                let mut all = HashMap::new();
                for (name, value) in record.headers {
                    match value {
                        Some(value) => all.insert(name.to_string().into(), spelled(value)?),
                        None => all.remove(&CelMapKey::from(name.to_string())),
                    };
                }
                Some(Box::new(CelMap::from(all)))
            }
            Input::Let(_) | Input::Constant(_) => None,
        }
    }

    fn at(&self, place: &Place) -> Option<Value> {
        let KeyPath { root, steps } = &place.path;
        let null = || {
            (steps.is_empty() && matches!(root, Root::Value | Root::Key)).then(|| Box::new(CelNull) as Value)
        };
        let document = match self.view.source(&place.path) {
            Source::Bytes(bytes) => return bytes.map_or_else(null, spelled),
            Source::Json(document) => document?,
        };
        let in_message = document.message().and_then(|(whole, start)| {
            protobuf::visit(&whole.tree, &[start, steps].concat(), true, message::of_found)
        });
        let in_json = || Some(values::from_json(&document.get(place)?, |token| document.is_number(token)));
        in_message.or_else(in_json).map_or_else(null, Result::ok)
    }

    /// As in CEL, a Protobuf field at its default is not there.
    fn has(&self, place: &Place) -> Option<bool> {
        Some(match self.view.source(&place.path) {
            Source::Bytes(bytes) => bytes.is_some(),
            Source::Json(document) => document?.is_set(place),
        })
    }
}
