//! The events of a record that holds an array of them.

use serde_json::value::RawValue;

use super::document::Scanned;
use super::facts::Facts;
use super::json;
use super::refusal::{DlqCause, Refusal};
use crate::config::{KeyPath, PathStep};

/// Each becomes an item at once, with its own copy of the record's place and headers.
const MAX_ELEMENTS: usize = 10_000;

pub struct Elements {
    texts: Vec<(Box<RawValue>, Option<usize>)>,
    facts: Facts,
    path: KeyPath,
    is_array: bool,
}

pub struct Element<'a> {
    pub index: usize,
    pub text: &'a str,
    /// Of the whole record.
    pub(super) facts: &'a Facts,
    /// Of its text in the record's, unless it was in a string.
    pub(super) start: Option<usize>,
    /// Where it is in the record.
    pub path: KeyPath,
}

impl Elements {
    /// `json` is what the record has at `path`. Producers often send one event bare.
    pub(super) fn new(json: &str, path: &KeyPath, whole: &Scanned) -> Result<Self, Refusal> {
        let is_array = json.starts_with('[');
        let texts: Option<Vec<&RawValue>> = match json.as_bytes() {
            [b'[', ..] => serde_json::from_str(json).ok(),
            [b'{', ..] => serde_json::from_str(json).ok().map(|only| vec![only]),
            b"null" => Some(Vec::new()),
            _ => None,
        };
        let texts = texts
            .ok_or_else(|| DlqCause::BadValue.because(format!("nothing to split: {path} is no array")))?;
        if texts.len() > MAX_ELEMENTS {
            return Err(DlqCause::TooLarge
                .because(format!("{path} has {} elements; the most is {MAX_ELEMENTS}", texts.len())));
        }
        let texts =
            texts.into_iter().map(|it| (it.to_owned(), json::offset_in(whole.text, it.get()))).collect();
        Ok(Self { texts, facts: whole.facts.clone(), path: path.clone(), is_array })
    }

    pub fn iter(&self) -> impl Iterator<Item = Element<'_>> {
        self.texts.iter().enumerate().map(|(index, (text, start))| {
            let mut path = self.path.clone();
            path.steps.extend(self.is_array.then_some(PathStep::Index(index)));
            Element { index, text: text.get(), facts: &self.facts, start: *start, path }
        })
    }
}
