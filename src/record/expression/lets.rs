//! The names of `let`. All are computed for each event, and a failure counts where its name is used.

use cel::ExecutionError;
use cel::common::value::Val;

use super::scope::Bound;
use super::{Value, cost, functions, values};
use crate::record::Refusal;
use crate::record::document::Scanned;
use crate::record::json::{self, Finder};
use crate::record::view::View;

#[derive(Default)]
pub struct Lets {
    names: Vec<(String, Bound)>,
    results: Vec<Result<Value, ExecutionError>>,
    /// An object with a field for each name that has a value, in which paths find it.
    json: String,
    finder: Finder,
}

/// What the names are for one event.
#[derive(Clone, Copy, Default)]
pub struct Computed<'a> {
    names: &'a [(String, Bound)],
    results: &'a [Result<Value, ExecutionError>],
}

impl Lets {
    pub fn new(names: Vec<(String, Bound)>, finder: Finder) -> Self {
        Self { names, finder, ..Self::default() }
    }

    /// Only the cost limit refuses it here.
    pub fn compute<'a>(&'a mut self, view: &mut View<'a>) -> Result<(), Refusal> {
        if self.names.is_empty() {
            return Ok(());
        }
        self.results.clear();
        let mut json = std::mem::take(&mut self.json).into_bytes();
        json.clear();
        json.push(b'{');
        for (name, bound) in &self.names {
            let start = json.len();
            json.extend((start > 1).then_some(b','));
            json::write_string(&mut json, name);
            json.push(b':');
            let earlier = Computed { names: &self.names, results: &self.results };
            let result = bound.run(view, earlier, |value| keep(bound, value, &mut json));
            if let Err(error) = &result {
                json.truncate(start);
                if cost::is_exceeded() {
                    return Err(bound.refusal(error, view));
                }
            }
            self.results.push(result);
        }
        json.push(b'}');
        self.json = String::from_utf8(json).expect("JSON is written from text");
        self.finder.scan(&self.json).expect("each value is JSON within the depth");
        view.lets = Computed { names: &self.names, results: &self.results };
        view.let_json = Some(Scanned::plain(&self.json, &self.finder, view.value.opens_strings));
        Ok(())
    }
}

fn keep(bound: &Bound, value: &dyn Val, json: &mut Vec<u8>) -> Result<Value, ExecutionError> {
    if !bound.program.is_json_text {
        cost::charge_value(value)?;
        let kept = values::detached(value);
        return values::write_json(&*kept, 1, json).map(|()| kept);
    }
    let text = functions::json_text(value)?;
    let kept = values::from_json(text, |_| false)?;
    // It goes one level down.
    if text.len() > json::MAX_DEPTH && Finder::default().scan(&format!("[{text}]")).is_err() {
        return Err(ExecutionError::function_error("json", "its text is nested too deeply"));
    }
    json::write_compact(json, text.as_bytes());
    Ok(kept)
}

impl<'a> Computed<'a> {
    pub(super) fn value(&self, index: usize) -> Option<&'a (dyn Val + 'static)> {
        self.results.get(index)?.as_deref().ok()
    }

    pub fn refusal(&self, index: usize, view: &View) -> Option<Refusal> {
        let error = self.results.get(index)?.as_ref().err()?;
        Some(self.names[index].1.refusal(error, view))
    }

    #[inline]
    pub fn require(&self, indexes: &[usize], view: &View) -> Result<(), Refusal> {
        indexes.iter().find_map(|index| self.refusal(*index, view)).map_or(Ok(()), Err)
    }

    /// Each name that has no value, and why.
    pub fn failures(&self, view: &View) -> Vec<(String, String)> {
        let failure = |(index, (name, _)): (usize, &(String, Bound))| {
            Some((name.clone(), self.refusal(index, view)?.message))
        };
        self.names.iter().enumerate().filter_map(failure).collect()
    }
}
