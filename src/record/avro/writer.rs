//! Writes JSON as Avro through `apache-avro`, with the registry's framing. It takes the spellings that the reader gives.

use anyhow::{Context, Result, bail, ensure};
use apache_avro::types::Value as Datum;
use apache_avro::writer::datum::GenericDatumWriter;
use base64::prelude::*;
use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta};
use num_bigint::{BigInt, Sign};
use serde_json::Value;

use super::layout::{field_name, layout, symbol_name};
use super::schema::{AvroNode, AvroSchema};
use crate::record::json::MAX_DEPTH;

pub struct AvroWriter {
    id: u32,
    schema: AvroSchema,
    layout: apache_avro::Schema,
}

/// Where a value comes from, which decides how it is spelled.
#[derive(Clone, Copy, PartialEq)]
enum ValueOrigin {
    Event,
    Default,
}

impl AvroWriter {
    pub fn new(id: u32, schema: AvroSchema) -> Result<Self> {
        Ok(Self { id, layout: layout(&schema)?, schema })
    }

    pub fn encode(&self, json: &[u8]) -> Result<Vec<u8>> {
        let event = serde_json::from_slice(json).context("the event is not JSON")?;
        let mut framed = [&[0][..], &self.id.to_be_bytes()].concat();
        match self.datum(&self.schema.root, &event, ValueOrigin::Event, 0)? {
            // This framing gives a schema that is only `bytes` no length.
            Datum::Bytes(bytes) if !matches!(self.schema.root, AvroNode::Uuid(_)) => framed.extend(bytes),
            datum => {
                GenericDatumWriter::builder(&self.layout).build()?.write_value_ref(&mut framed, &datum)?;
            }
        }
        Ok(framed)
    }

    /// With no framing. `branch` is the full name of a type of the union that the schema is.
    pub fn encode_plain(&self, json: &str, branch: Option<&str>) -> Result<Vec<u8>> {
        let (event, root) = (serde_json::from_str(json)?, &self.schema.root);
        let name_of = |node: &AvroNode| {
            if let AvroNode::Named(index) = node { Some(&*self.schema.names[*index]) } else { None }
        };
        let datum = match root {
            AvroNode::Union(branches) if branch.is_some() => {
                let names = || branches.iter().filter_map(name_of).collect::<Vec<_>>().join(", ");
                let found = (0..).zip(branches).find(|(_, it)| name_of(it) == branch);
                let (index, node) = found.with_context(|| format!("the schema's types are {}", names()))?;
                Datum::Union(index, self.datum(node, &event, ValueOrigin::Event, 0)?.into())
            }
            _ if branch.is_some() && branch != name_of(root) => {
                bail!("the schema's type is {}", name_of(root).unwrap_or("not named"))
            }
            _ => self.datum(root, &event, ValueOrigin::Event, 0)?,
        };
        Ok(GenericDatumWriter::builder(&self.layout).build()?.write_value_to_vec(datum)?)
    }

    fn datum(&self, node: &AvroNode, value: &Value, origin: ValueOrigin, depth: usize) -> Result<Datum> {
        // A default can hold its own record.
        ensure!(depth <= MAX_DEPTH, "it is nested deeper than {MAX_DEPTH} levels");
        let inner = |node, value| self.datum(node, value, origin, depth + 1);
        Ok(match (self.resolve(node), value) {
            (AvroNode::Union(branches), _) => {
                let mut choices: Vec<_> = (0..).zip(branches).collect();
                // A default takes the first branch that fits, as the specification says.
                if origin == ValueOrigin::Event {
                    choices.sort_by_key(|(_, branch)| distance(self.resolve(branch), value));
                }
                let chosen = choices.into_iter().find_map(|(index, branch)| {
                    Some(Datum::Union(index, self.datum(branch, value, origin, depth).ok()?.into()))
                });
                chosen.context("it fits no branch of the union")?
            }
            (AvroNode::Record(fields), Value::Object(given)) => {
                if let Some(extra) = given.keys().find(|name| fields.iter().all(|field| field.name != **name))
                    && origin == ValueOrigin::Event
                {
                    bail!("the schema has no field {extra:?}, which would be lost");
                }
                let written = fields.iter().enumerate().map(|(index, field)| {
                    let datum = match (given.get(&field.name), &field.default) {
                        (None, Some(default)) => {
                            self.datum(&field.node, default, ValueOrigin::Default, depth + 1)
                        }
                        (value, _) => inner(&field.node, value.unwrap_or(&Value::Null)),
                    };
                    Ok((field_name(index), datum.with_context(|| format!("field {}", field.name))?))
                });
                Datum::Record(written.collect::<Result<_>>()?)
            }
            (AvroNode::Array(items), Value::Array(elements)) => {
                Datum::Array(elements.iter().map(|element| inner(items, element)).collect::<Result<_>>()?)
            }
            (AvroNode::Map(values), Value::Object(entries)) => {
                let written = entries.iter().map(|(key, value)| Ok((key.clone(), inner(values, value)?)));
                Datum::Map(written.collect::<Result<_>>()?)
            }
            (node, _) => {
                let datum = match node.binary_size() {
                    Some(size) if origin == ValueOrigin::Default => binary_default(value, size),
                    _ => scalar(node, value),
                };
                datum.with_context(|| format!("expected {}", expected(node)))?
            }
        })
    }

    fn resolve<'a>(&'a self, node: &'a AvroNode) -> &'a AvroNode {
        if let AvroNode::Named(index) = node { &self.schema.named[*index] } else { node }
    }
}

/// How far a union's branch is from holding a value as it is. Of equal ones that fit, the first is taken.
fn distance(branch: &AvroNode, value: &Value) -> u8 {
    match branch {
        AvroNode::Decimal { .. } if value.is_f64() => 2,
        AvroNode::Decimal { .. } | AvroNode::Date | AvroNode::Time(_) | AvroNode::Timestamp(..) => {
            u8::from(value.is_number())
        }
        AvroNode::Double => 2,
        AvroNode::Float => 3,
        AvroNode::Bytes(_) => 4,
        _ => 0,
    }
}

fn expected(node: &AvroNode) -> &'static str {
    match node {
        AvroNode::Null => "null",
        AvroNode::Boolean => "true or false",
        AvroNode::Int | AvroNode::Long => "a whole number in range",
        AvroNode::Float | AvroNode::Double => "a number",
        AvroNode::String => "text",
        AvroNode::Bytes(_) => "base64",
        AvroNode::Decimal { .. } => "a decimal that fits its precision and scale",
        AvroNode::Uuid(_) => "a UUID",
        AvroNode::Date | AvroNode::Time(_) | AvroNode::Timestamp(..) => "a date or time",
        AvroNode::Enum(_) => "a symbol of the enum",
        AvroNode::Array(_) => "an array",
        AvroNode::Map(_) | AvroNode::Record(_) => "an object",
        AvroNode::BigDecimal | AvroNode::Duration | AvroNode::Union(_) | AvroNode::Named(_) => {
            "a type that weir can write"
        }
    }
}

fn scalar(node: &AvroNode, value: &Value) -> Option<Datum> {
    let float =
        || value.as_f64().or_else(|| value.as_str()?.parse().ok().filter(|number: &f64| !number.is_finite()));
    Some(match node {
        AvroNode::Null => value.as_null().map(|()| Datum::Null)?,
        AvroNode::Boolean => Datum::Boolean(value.as_bool()?),
        AvroNode::Int => Datum::Int(value.as_i64()?.try_into().ok()?),
        AvroNode::Long => Datum::Long(value.as_i64()?),
        AvroNode::Float => {
            Datum::Float(float().filter(|it| it.is_finite() == (*it as f32).is_finite())? as f32)
        }
        AvroNode::Double => Datum::Double(float()?),
        AvroNode::String => Datum::String(value.as_str()?.into()),
        AvroNode::Uuid(size) => {
            binary(uuid::Uuid::parse_str(value.as_str()?).ok()?.as_bytes().into(), *size)?
        }
        AvroNode::Bytes(size) => binary(BASE64_STANDARD.decode(value.as_str()?).ok()?, *size)?,
        AvroNode::Enum(symbols) => {
            let index = symbols.iter().position(|symbol| *value == symbol.name)?;
            Datum::Enum(index.try_into().ok()?, symbol_name(index))
        }
        AvroNode::Decimal { size, precision, scale } => {
            let unscaled = unscaled(value, *scale as usize, *precision as usize)?;
            let bytes = unscaled.to_signed_bytes_be();
            let missing = size.map_or(Some(0), |size| size.checked_sub(bytes.len()))?;
            let padding = if unscaled.sign() == Sign::Minus { 0xff } else { 0 };
            binary(std::iter::repeat_n(padding, missing).chain(bytes).collect(), *size)?
        }
        AvroNode::Date | AvroNode::Time(3) => Datum::Int(time_count(node, value)?.try_into().ok()?),
        _ => Datum::Long(time_count(node, value)?),
    })
}

fn binary(bytes: Vec<u8>, size: Option<usize>) -> Option<Datum> {
    match size {
        None => Some(Datum::Bytes(bytes)),
        Some(size) => (bytes.len() == size).then_some(Datum::Fixed(size, bytes)),
    }
}

/// A schema spells each byte as the character of that number, whatever the logical type.
fn binary_default(value: &Value, size: Option<usize>) -> Option<Datum> {
    binary(value.as_str()?.chars().map(|it| u8::try_from(it).ok()).collect::<Option<_>>()?, size)
}

/// None where a digit would be lost.
fn unscaled(value: &Value, scale: usize, precision: usize) -> Option<BigInt> {
    let text = value.as_str().map_or_else(|| value.to_string(), String::from);
    let (whole, fraction) = text.split_once('.').unwrap_or((&text, ""));
    let fraction = fraction.trim_end_matches('0');
    let digits = [whole, fraction, &"0".repeat(scale.checked_sub(fraction.len())?)].concat();
    (!whole.is_empty() && digits.trim_start_matches(['-', '0']).len() <= precision)
        .then(|| digits.parse().ok())?
}

/// A date or time, from its count or its ISO 8601 text.
fn time_count(node: &AvroNode, value: &Value) -> Option<i64> {
    let text = value.as_str().unwrap_or_default();
    let epoch = DateTime::UNIX_EPOCH.naive_utc();
    let date = || Some(text.parse::<NaiveDate>().ok()? - epoch.date());
    let time = || Some(text.parse::<NaiveTime>().ok()? - NaiveTime::MIN);
    let instant = || Some(DateTime::parse_from_rfc3339(text).ok()?.naive_utc() - epoch);
    let local = || Some(text.parse::<NaiveDateTime>().ok()? - epoch);
    let in_unit = |span: Option<TimeDelta>, digits| match digits {
        3 => Some(span?.num_milliseconds()),
        6 => span?.num_microseconds(),
        _ => span?.num_nanoseconds(),
    };
    let count = match *node {
        AvroNode::Date => date().map(|span| span.num_days()),
        AvroNode::Time(digits) => in_unit(time(), digits),
        AvroNode::Timestamp(digits, "") => in_unit(local(), digits),
        AvroNode::Timestamp(digits, _) => in_unit(instant(), digits),
        _ => return None,
    };
    count.or(value.as_i64())
}
