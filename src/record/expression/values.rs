//! Between JSON text and CEL's values.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};

use base64::prelude::*;
use cel::ExecutionError;
use cel::common::types::*;
use cel::common::value::Val;
use chrono::SecondsFormat;

use super::Value;
use super::cost::{MAP_STEPS, charge, charge_bytes};
use super::message::{Message, entries};
use crate::record::{json, spelling};

/// A double keeps any number of so many digits.
const SAFE_DIGITS: usize = 15;

thread_local! {
    /// The event's longer numbers, by the double that stands for each. None where it stands for several.
    static LONG_NUMBERS: RefCell<BTreeMap<u64, Option<String>>> = const { RefCell::new(BTreeMap::new()) };
}

pub fn begin_event() {
    LONG_NUMBERS.with_borrow_mut(BTreeMap::clear);
}

pub fn text(text: impl Into<String>) -> Value {
    Box::new(CelString::from(text.into()))
}

pub fn unsigned(number: u64) -> Value {
    i64::try_from(number).map_or(Box::new(CelUInt::from(number)), |it| Box::new(CelInt::from(it)) as Value)
}

fn number(digits: &str) -> Value {
    if let Ok(whole) = digits.parse::<i64>() {
        return Box::new(CelInt::from(whole));
    } else if let Ok(large) = digits.parse() {
        return unsigned(large);
    }
    let near: f64 = digits.parse().unwrap_or(f64::NAN);
    let mut exact = String::new();
    let is_long = digits.len() > SAFE_DIGITS || !near.is_normal();
    if is_long && digits.ends_with(|c: char| c.is_ascii_digit()) {
        let exact = spelling::push_number(&mut exact, digits).map(|()| exact);
        LONG_NUMBERS.with_borrow_mut(|known| {
            known
                .entry(near.to_bits())
                .or_insert(exact.clone())
                .take_if(|other| Some(&*other) != exact.as_ref());
        });
    }
    Box::new(CelDouble::from(near))
}

/// The record's own digits, where it has more than a double holds.
pub fn exact_digits(number: f64) -> Result<Option<String>, ExecutionError> {
    match LONG_NUMBERS.with_borrow(|known| known.get(&number.to_bits()).cloned()) {
        Some(None) => Err(ExecutionError::function_error(
            "",
            format!("a double cannot keep the digits of the record's numbers near {number:e}"),
        )),
        known => Ok(known.flatten()),
    }
}

/// `json` has been validated. `is_number` says which of its strings, each with its quotes, stand for numbers.
pub fn from_json(json: &str, is_number: impl Fn(&str) -> bool) -> Result<Value, ExecutionError> {
    Reader { rest: json, is_number: &is_number }.value()
}

struct Reader<'a> {
    rest: &'a str,
    is_number: &'a dyn Fn(&str) -> bool,
}

impl<'a> Reader<'a> {
    fn take(&mut self, length: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(length);
        self.rest = rest;
        taken
    }

    /// Goes to the next value or closing bracket, and returns whether it is a value.
    fn has_next(&mut self) -> bool {
        self.rest = self.rest.trim_start_matches([' ', '\t', '\r', '\n', ',', ':']);
        !self.rest.is_empty() && !self.rest.starts_with([']', '}'])
    }

    fn quoted(&mut self) -> Result<&'a str, ExecutionError> {
        let quoted = self.take(json::string_length(self.rest));
        charge_bytes(quoted.len()).map(|()| quoted)
    }

    fn value(&mut self) -> Result<Value, ExecutionError> {
        self.has_next();
        Ok(match self.rest.as_bytes() {
            [b'"', ..] => match self.quoted()? {
                quoted if (self.is_number)(quoted) => number(&json::unquote(quoted)),
                quoted => text(json::unquote(quoted)),
            },
            [b'[', ..] => {
                let mut elements = Vec::new();
                self.take(1);
                charge(1)?;
                while self.has_next() {
                    elements.push(self.value()?);
                }
                self.take(1);
                Box::new(CelList::from(elements))
            }
            [b'{', ..] => {
                let mut fields = HashMap::new();
                self.take(1);
                charge(MAP_STEPS)?;
                while self.has_next() {
                    fields.insert(json::unquote(self.quoted()?).into_owned().into(), self.value()?);
                }
                self.take(1);
                Box::new(CelMap::from(fields))
            }
            bytes => {
                let length = bytes.iter().take_while(|byte| !b",]} \t\r\n".contains(byte)).count();
                charge_bytes(length)?;
                match self.take(length) {
                    "null" => Box::new(CelNull),
                    word @ ("true" | "false") => Box::new(CelBool::from(word == "true")),
                    digits => number(digits),
                }
            }
        })
    }
}

/// A map's own order differs from run to run.
pub fn sorted<'b, 'v>(map: &'b CelMap<'v>) -> Vec<(&'b CelMapKey<'v>, &'b (dyn Val + 'v))> {
    let mut all: Vec<_> = map.inner().iter().map(|(key, value)| (key, &**value)).collect();
    all.sort_unstable_by_key(|(key, _)| *key);
    all
}

/// A copy that borrows nothing. An optional becomes its value, or null.
pub fn detached(value: &dyn Val) -> Value {
    if let Some(message) = value.downcast_ref::<Message>() {
        Box::new(message.clone())
    } else if let Some(list) = value.downcast_ref::<CelList>() {
        Box::new(CelList::from(list.iter().map(|it| detached(&**it)).collect::<Vec<_>>()))
    } else if let Some(map) = value.downcast_ref::<CelMap>() {
        let entries = map.iter().map(|(key, value)| (key.clone().into_static(), detached(&**value)));
        Box::new(CelMap::from(entries.collect::<HashMap<_, _>>()))
    } else if let Some(kind) = value.downcast_ref::<CelType>() {
        kind.clone_as_boxed()
    } else if let Some(optional) = value.downcast_ref::<CelOptional>() {
        optional.inner().map_or(Box::new(CelNull), detached)
    } else {
        cel::Value::try_from(value).and_then(Value::try_from).unwrap_or(Box::new(CelNull))
    }
}

/// `depth` is that of the place where it stands.
pub fn write_json(value: &dyn Val, depth: usize, out: &mut Vec<u8>) -> Result<(), ExecutionError> {
    let refuse = |why: &str| Err(ExecutionError::function_error("", why));
    if depth >= json::MAX_DEPTH && (value.as_indexer().is_some()) {
        return refuse("its result is nested too deeply");
    }
    if let Some(list) = value.downcast_ref::<CelList>() {
        out.push(b'[');
        for (index, element) in list.iter().enumerate() {
            out.extend((index > 0).then_some(b','));
            write_json(&**element, depth + 1, out)?;
        }
        out.push(b']');
    } else if let Some(map) = entries(value) {
        out.push(b'{');
        for (index, (key, value)) in sorted(map).into_iter().enumerate() {
            out.extend((index > 0).then_some(b','));
            let quote = (!matches!(key, CelMapKey::String(_))).then_some(b'"');
            out.extend(quote);
            write_json(key.inner(), depth, out)?;
            out.extend(quote.into_iter().chain([b':']));
            write_json(value, depth + 1, out)?;
        }
        out.push(b'}');
    } else if let Some(text) = value.downcast_ref::<CelString>() {
        json::write_string(out, text);
    } else {
        match cel::Value::try_from(value)? {
            cel::Value::Null => out.extend_from_slice(b"null"),
            cel::Value::Bool(flag) => out.extend(flag.to_string().bytes()),
            cel::Value::Int(number) => json::write_integer(out, number),
            cel::Value::UInt(number) => out.extend(number.to_string().bytes()),
            cel::Value::Float(number) => match exact_digits(number)? {
                Some(digits) => out.extend(digits.bytes()),
                None => json::write_float(out, number),
            },
            cel::Value::Bytes(bytes) => json::write_string(out, &BASE64_STANDARD.encode(&*bytes)),
            cel::Value::Timestamp(time) => {
                json::write_string(out, &time.to_utc().to_rfc3339_opts(SecondsFormat::AutoSi, true))
            }
            cel::Value::Duration(span) => json::write_string(out, &format!("{}s", span.as_seconds_f64())),
            cel::Value::String(name) => json::write_string(out, &name),
            _ => return refuse("its result has no form in JSON"),
        }
    }
    Ok(())
}
