//! Runs a program on one record, and reads only what it asks for.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::sync::OnceLock;

use cel::ExecutionError;
use cel::common::ast::{Expr, operators};
use cel::common::types::{CelBool, CelInt, CelMap, CelMapKey, CelNull, CelOptional, CelTimestamp};
use cel::common::value::{CowVal, Val};
use cel::context::VariableResolver;
use chrono::DateTime;

use super::compile::{Input, Program, evaluate, input_index};
use super::lets::Computed;
use super::{Value, cost, failure, message, values};
use crate::config::{KeyPath, Root};
use crate::record::document::Place;
use crate::record::view::{Source, View};
use crate::record::{DlqCause, Refusal, protobuf, spelling};

/// How many of an expression's paths a message shows.
const MAX_SHOWN: usize = 5;

/// A program, with a place for each of its inputs that is a path, and then for its indirect paths.
pub struct Bound {
    /// Where the file has it, such as `filter`.
    key: String,
    pub program: Program,
    places: Vec<Option<Place>>,
}

impl Bound {
    pub fn new(key: String, program: Program, place: &mut impl FnMut(&KeyPath) -> Place) -> Self {
        let paths = program.inputs.iter().map(Input::path).chain(program.indirect_paths.iter().map(Some));
        Self { key, places: paths.map(|path| path.map(&mut *place)).collect(), program }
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
        let read = self.program.inputs.iter().map(|_| OnceLock::new()).collect();
        evaluate(&self.program.root, &Scope { bound: self, view, lets, read }, take)
    }

    /// The most common condition compares one path with a literal, and is quicker without the library's interpreter.
    /// None for any other, and where it fails.
    fn compare(&self, view: &View) -> Option<bool> {
        let Expr::Call(call) = &self.program.root.expr else { return None };
        let ([Input::At(_)], [left, right]) = (&self.program.inputs[..], &call.args[..]) else { return None };
        let (Expr::Ident(_), Expr::Literal(literal)) = (&left.expr, &right.expr) else { return None };
        let holds = match &*call.func_name {
            operators::EQUALS | operators::NOT_EQUALS => None,
            operators::LESS => Some(Ordering::is_lt as fn(Ordering) -> bool),
            operators::LESS_EQUALS => Some(Ordering::is_le as _),
            operators::GREATER => Some(Ordering::is_gt as _),
            operators::GREATER_EQUALS => Some(Ordering::is_ge as _),
            _ => return None,
        };
        let scope = Scope { bound: self, view, lets: view.lets, read: Vec::new() };
        let (value, literal) = (scope.at(self.places[0].as_ref()?)?, literal.to_val());
        cost::charge(1).ok()?;
        match holds {
            Some(holds) => value.as_comparer()?.compare(&*literal).ok().map(holds),
            None => Some(value.equals(&*literal) == (call.func_name == operators::EQUALS)),
        }
    }

    pub fn holds(&self, view: &View) -> Result<bool, Refusal> {
        if let Some(truth) = self.compare(view) {
            return Ok(truth);
        }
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
    cost::charge_bytes(bytes.len()).ok()?;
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
            Input::Maybe(_) => {
                let is_readable = !matches!(self.view.source(&place?.path), Source::Json(None));
                is_readable.then(|| Box::new(CelOptional::from(place.and_then(|it| self.at(it)))) as Value)
            }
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
