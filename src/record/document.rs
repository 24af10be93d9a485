//! One side of a record, value or key, as JSON.

use std::borrow::Cow;

use super::elements::{Element, Elements};
use super::facts::{Facts, NO_FACTS};
use super::format::{FormatReader, VALUE};
use super::json::{self, Finder, PathId};
use super::protobuf::Message;
use super::refusal::{DlqCause, Undecoded};
use super::registry::Schemas;
use super::{lines, miss, protobuf};
use crate::config::{KeyPath, PathStep};
use crate::wire::Record;

/// A key path, and where its finder keeps it.
pub struct Place {
    pub path: KeyPath,
    pub id: PathId,
}

/// A document that has been validated. Its text is empty where the record has no such side.
#[derive(Clone, Copy)]
pub struct Scanned<'a> {
    pub text: &'a str,
    pub pretty: bool,
    pub opens_strings: bool,
    finder: &'a Finder,
    pub facts: &'a Facts,
    /// Where the text is in the whole record, of which the facts are.
    element: Option<&'a Element<'a>>,
}

impl<'a> Scanned<'a> {
    /// `finder` has scanned the text.
    pub fn plain(text: &'a str, finder: &'a Finder, opens_strings: bool) -> Self {
        Self { text, pretty: false, opens_strings, finder, facts: &NO_FACTS, element: None }
    }

    pub fn with_strings_closed(self) -> Self {
        Self { opens_strings: false, ..self }
    }

    /// What Protobuf was decoded to, and where in that the text is.
    pub fn message(&self) -> Option<(&'a Message, &'a [PathStep])> {
        Some((self.facts.message.as_ref()?, self.element.map_or(&[], |element| &element.path.steps)))
    }

    /// Whether a string, which is a slice of the text, stands for a number, as an Avro decimal does.
    pub fn is_number(&self, token: &str) -> bool {
        let start = self.element.map_or(Some(0), |element| element.start);
        let at = json::offset_in(self.text, token).zip(start).map(|(at, start)| at + start);
        at.is_some_and(|at| self.facts.quoted_numbers.binary_search(&at).is_ok())
    }

    /// As [`get`](Self::get) finds it, but not a Protobuf field at its default.
    pub fn is_set(&self, place: &Place) -> bool {
        let steps = &place.path.steps;
        let in_message = |(message, start): (&Message, &[PathStep])| {
            protobuf::visit(&message.tree, &[start, steps].concat(), false, |_| ())
        };
        self.shown(place).is_some()
            || self.message().and_then(in_message).is_some()
            || self.in_string(steps).is_some()
    }

    /// What the text itself has at a place.
    #[inline]
    pub fn shown(&self, place: &Place) -> Option<&'a str> {
        self.finder.get(self.text, place.id)
    }

    /// That, or what the text hides: a Protobuf field at its default or by its name in the .proto, or JSON in a string.
    #[inline]
    pub fn get(&self, place: &Place) -> Option<Cow<'a, str>> {
        self.shown(place).map(Cow::Borrowed).or_else(|| self.hidden(place).map(Cow::Owned))
    }

    fn hidden(&self, place: &Place) -> Option<String> {
        let steps = &place.path.steps;
        let in_message = self
            .message()
            .and_then(|(message, start)| protobuf::find(&message.tree, &[start, steps].concat()));
        in_message.or_else(|| self.in_string(steps))
    }

    fn in_string(&self, steps: &[PathStep]) -> Option<String> {
        self.opens_strings.then(|| self.finder.get_in_string(self.text, steps))?
    }
}

pub struct Document {
    reader: FormatReader,
    finder: Finder,
    opens_strings: bool,
    scratch: Vec<u8>,
    /// JSON that was in a string, or in lines.
    rewritten: String,
    facts: Facts,
}

impl Document {
    pub fn new(reader: FormatReader, finder: Finder, opens_strings: bool) -> Self {
        Self {
            reader,
            finder,
            opens_strings,
            scratch: Vec::new(),
            rewritten: String::new(),
            facts: Facts::default(),
        }
    }

    /// Then an empty value is a message with no field set.
    pub fn has_schema_header(&self, record: &Record) -> bool {
        self.reader.has_schema_header(record)
    }

    #[inline]
    pub fn read<'a>(
        &'a mut self,
        bytes: Option<&'a [u8]>,
        record: &Record,
        schemas: &mut Schemas,
    ) -> Result<Scanned<'a>, Undecoded> {
        self.read_as(false, bytes, record, schemas)
    }

    /// With `takes_lines`, several JSON documents are read as an array of them.
    #[inline]
    fn read_as<'a>(
        &'a mut self,
        takes_lines: bool,
        bytes: Option<&'a [u8]>,
        record: &Record,
        schemas: &mut Schemas,
    ) -> Result<Scanned<'a>, Undecoded> {
        let Self { reader, finder, opens_strings, scratch, rewritten, facts } = self;
        let Some(bytes) = bytes else {
            finder.forget();
            return Ok(Scanned::plain("", finder, false));
        };
        let mut text =
            reader.read(bytes, record, schemas, scratch, facts).map_err(|it| reader.diagnose(bytes, it))?;
        let not_json =
            |text, error| reader.diagnose(bytes, reader.refuse_bytes(bytes, miss::not_json(text, &error)));
        let is_value = reader.side.name == VALUE.name;
        let mut scanned = finder.scan(text);
        if scanned.is_err()
            && is_value
            && let Some(array) = lines::as_array(text)
        {
            let array = array.map_err(|why| reader.refuse(why))?;
            if !takes_lines {
                return Err(reader.refuse("holds several JSON documents, as NDJSON does; to take each as an item, set `split: value` on the route"));
            }
            *rewritten = array;
            text = rewritten;
            scanned = finder.scan(text);
        } else if *opens_strings
            && is_value
            && scanned.is_ok()
            && let Some(quoted) = finder.get(text, json::ROOT).filter(|root| root.starts_with('"'))
        {
            *rewritten = json::unquote(quoted).into_owned();
            text = rewritten;
            facts.quoted_numbers.clear();
            scanned = finder.scan(text);
        }
        let pretty = scanned.map_err(|error| not_json(text, error))?;
        Ok(Scanned { text, pretty, opens_strings: *opens_strings, finder, facts, element: None })
    }

    pub fn split(
        &mut self,
        place: &Place,
        record: &Record,
        schemas: &mut Schemas,
    ) -> Result<Elements, Undecoded> {
        let whole = self.read_as(place.path.steps.is_empty(), record.value, record, schemas)?;
        let mut found = whole.get(place).ok_or_else(|| {
            let why = miss::in_json(&place.path, whole.text, whole.opens_strings);
            DlqCause::BadValue.because(format!("nothing to split: {why}"))
        })?;
        if whole.opens_strings && found.starts_with('"') {
            found = json::find(&json::unquote(&found), &[], false).map_or(found.clone(), Cow::Owned);
        }
        Ok(Elements::new(&found, &place.path, &whole)?)
    }

    pub fn read_element<'a>(&'a mut self, element: &'a Element) -> Result<Scanned<'a>, Undecoded> {
        let Element { text, facts, .. } = element;
        let pretty =
            self.finder.scan(text).map_err(|error| self.reader.refuse(miss::not_json(text, &error)))?;
        Ok(Scanned {
            text,
            pretty,
            opens_strings: self.opens_strings,
            finder: &self.finder,
            facts,
            element: Some(element),
        })
    }
}
