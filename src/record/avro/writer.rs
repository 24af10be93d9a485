//! Writes JSON as Avro with the registry's framing. It takes the spellings that the Avro reader gives.

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::*;
use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta};
use num_bigint::{BigInt, Sign};
use serde_json::Value;

use super::schema::{Node, Schema};
use crate::record::json::MAX_DEPTH;

pub struct AvroWriter {
    id: u32,
    schema: Schema,
}

impl AvroWriter {
    pub fn new(id: u32, schema: Schema) -> Self {
        Self { id, schema }
    }

    pub fn encode(&self, json: &[u8]) -> Result<Vec<u8>> {
        let mut datum = Vec::new();
        self.write(
            &self.schema.root,
            &serde_json::from_slice(json).context("the event is not JSON")?,
            0,
            &mut datum,
        )?;
        let mut body = datum.as_slice();
        // This framing gives a schema that is only `bytes` no length.
        if matches!(self.schema.root, Node::Bytes(None) | Node::Decimal { size: None, .. }) {
            prost::encoding::decode_varint(&mut body)?;
        }
        Ok([&[0][..], &self.id.to_be_bytes(), body].concat())
    }

    fn write(&self, node: &Node, value: &Value, depth: usize, out: &mut Vec<u8>) -> Result<()> {
        // A default can hold its own record.
        ensure!(depth <= MAX_DEPTH, "it is nested deeper than {MAX_DEPTH} levels");
        match (node, value) {
            (Node::Named(index), _) => self.write(&self.schema.named[*index], value, depth, out)?,
            (Node::Union(branches), _) => {
                let start = out.len();
                let fits = branches.iter().enumerate().any(|(index, branch)| {
                    out.truncate(start);
                    write_long(out, index as i64);
                    self.write(branch, value, depth, out).is_ok()
                });
                ensure!(fits, "it fits no branch of the union");
            }
            (Node::Record(fields), Value::Object(given)) => {
                if let Some(extra) = given.keys().find(|name| fields.iter().all(|field| field.name != **name))
                {
                    bail!("the schema has no field {extra:?}, which would be lost");
                }
                for field in fields {
                    let value = given.get(&field.name).or(field.default.as_ref()).unwrap_or(&Value::Null);
                    self.write(&field.node, value, depth + 1, out)
                        .with_context(|| format!("field {}", field.name))?;
                }
            }
            (Node::Array(items), Value::Array(elements)) => {
                write_block(out, elements.iter(), |element, out| self.write(items, element, depth + 1, out))?;
            }
            (Node::Map(values), Value::Object(entries)) => {
                write_block(out, entries.iter(), |(key, value), out| {
                    write_bytes(out, key.as_bytes());
                    self.write(values, value, depth + 1, out)
                })?
            }
            _ => write_scalar(node, value, out).with_context(|| format!("expected {}", expected(node)))?,
        }
        Ok(())
    }
}

fn expected(node: &Node) -> &'static str {
    match node {
        Node::Null => "null",
        Node::Boolean => "true or false",
        Node::Int | Node::Long => "a whole number in range",
        Node::Float | Node::Double => "a number",
        Node::String => "text",
        Node::Bytes(_) => "base64",
        Node::Decimal { .. } => "a decimal that fits its precision and scale",
        Node::Uuid(_) => "a UUID",
        Node::Date | Node::Time(_) | Node::Timestamp(..) => "a date or time",
        Node::Enum(_) => "a symbol of the enum",
        Node::Array(_) => "an array",
        Node::Map(_) | Node::Record(_) => "an object",
        Node::BigDecimal | Node::Duration | Node::Union(_) | Node::Named(_) => "a type that weir can write",
    }
}

fn write_scalar(node: &Node, value: &Value, out: &mut Vec<u8>) -> Option<()> {
    let float =
        || value.as_f64().or_else(|| value.as_str()?.parse().ok().filter(|number: &f64| !number.is_finite()));
    let binary = || BASE64_STANDARD.decode(value.as_str()?).ok();
    let uuid = || uuid::Uuid::parse_str(value.as_str()?).ok();
    match node {
        Node::Null => value.as_null()?,
        Node::Boolean => out.push(value.as_bool()?.into()),
        Node::Int => write_long(out, i32::try_from(value.as_i64()?).ok()?.into()),
        Node::Long => write_long(out, value.as_i64()?),
        Node::Float => out.extend((float()? as f32).to_le_bytes()),
        Node::Double => out.extend(float()?.to_le_bytes()),
        Node::String => write_bytes(out, value.as_str()?.as_bytes()),
        Node::Uuid(None) => write_bytes(out, uuid()?.as_bytes()),
        Node::Uuid(Some(_)) => out.extend(uuid()?.as_bytes()),
        Node::Bytes(None) => write_bytes(out, &binary()?),
        Node::Bytes(Some(size)) => out.extend(binary().filter(|bytes| bytes.len() == *size)?),
        Node::Enum(symbols) => {
            write_long(out, symbols.iter().position(|symbol| *value == symbol.name)? as i64)
        }
        Node::Decimal { size, precision, scale } => {
            let unscaled = unscaled(value, *scale as usize, *precision as usize)?;
            let bytes = unscaled.to_signed_bytes_be();
            match size {
                None => write_bytes(out, &bytes),
                Some(size) => {
                    let padding = if unscaled.sign() == Sign::Minus { 0xff } else { 0 };
                    out.extend(std::iter::repeat_n(padding, size.checked_sub(bytes.len())?).chain(bytes));
                }
            }
        }
        _ => write_long(out, time_count(node, value)?),
    }
    Some(())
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
fn time_count(node: &Node, value: &Value) -> Option<i64> {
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
        Node::Date => date().map(|span| span.num_days()),
        Node::Time(digits) => in_unit(time(), digits),
        Node::Timestamp(digits, "") => in_unit(local(), digits),
        Node::Timestamp(digits, _) => in_unit(instant(), digits),
        _ => return None,
    };
    count.or(value.as_i64())
}

fn write_long(out: &mut Vec<u8>, number: i64) {
    prost::encoding::encode_varint(((number << 1) ^ (number >> 63)) as u64, out);
}

fn write_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    write_long(out, bytes.len() as i64);
    out.extend_from_slice(bytes);
}

fn write_block<T>(
    out: &mut Vec<u8>,
    mut elements: impl ExactSizeIterator<Item = T>,
    write: impl Fn(T, &mut Vec<u8>) -> Result<()>,
) -> Result<()> {
    if elements.len() > 0 {
        write_long(out, elements.len() as i64);
    }
    elements.try_for_each(|element| write(element, out))?;
    out.push(0);
    Ok(())
}
