//! Writes JSON as Avro with the registry's framing. It takes the spellings that the Avro reader gives.

use std::collections::HashMap;

use anyhow::{Context, Result, bail};
use apache_avro::Schema;
use apache_avro::schema::{InnerDecimalSchema, Name, ResolvedSchema, UuidSchema};
use base64::prelude::*;
use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime};
use num_bigint::{BigInt, Sign};
use serde_json::Value;

pub struct AvroWriter {
    id: u32,
    schema: Schema,
    named: HashMap<Name, Schema>,
}

impl AvroWriter {
    pub(super) fn new(id: u32, text: &str, references: &[String]) -> Result<Self> {
        let (schema, references) = super::avro::parse_schemas(text, references)?;
        let resolved = ResolvedSchema::new_with_schemata(references.iter().chain([&schema]).collect())?;
        let named =
            resolved.get_names().iter().map(|(name, schema)| (name.clone(), (*schema).clone())).collect();
        Ok(Self { id, schema, named })
    }

    pub fn encode(&self, json: &[u8]) -> Result<Vec<u8>> {
        let mut out = [&[0][..], &self.id.to_be_bytes()].concat();
        self.write(&self.schema, &serde_json::from_slice(json).context("the event is not JSON")?, &mut out)?;
        Ok(out)
    }

    fn write(&self, schema: &Schema, value: &Value, out: &mut Vec<u8>) -> Result<()> {
        match (schema, value) {
            (Schema::Ref { name }, _) => {
                self.write(self.named.get(name).context("an undefined type")?, value, out)?
            }
            (Schema::Union(union), _) => {
                let start = out.len();
                let fits = union.variants().iter().enumerate().any(|(index, variant)| {
                    out.truncate(start);
                    write_long(out, index as i64);
                    self.write(variant, value, out).is_ok()
                });
                anyhow::ensure!(fits, "it fits no branch of the union");
            }
            (Schema::Record(record), Value::Object(fields)) => {
                if let Some(extra) = fields.keys().find(|name| !record.lookup.contains_key(*name)) {
                    bail!("the schema has no field {extra:?}, which would be lost");
                }
                for field in &record.fields {
                    let value = fields.get(&field.name).or(field.default.as_ref()).unwrap_or(&Value::Null);
                    self.write(&field.schema, value, out).with_context(|| format!("field {}", field.name))?;
                }
            }
            (Schema::Array(array), Value::Array(elements)) => {
                write_block(out, elements.iter(), |element, out| self.write(&array.items, element, out))?;
            }
            (Schema::Map(map), Value::Object(entries)) => {
                write_block(out, entries.iter(), |(key, value), out| {
                    write_bytes(out, key.as_bytes());
                    self.write(&map.types, value, out)
                })?
            }
            _ => write_scalar(schema, value, out)
                .with_context(|| format!("expected {:?}", apache_avro::schema::SchemaKind::from(schema)))?,
        }
        Ok(())
    }
}

fn write_scalar(schema: &Schema, value: &Value, out: &mut Vec<u8>) -> Option<()> {
    let float =
        || value.as_f64().or_else(|| value.as_str()?.parse().ok().filter(|number: &f64| !number.is_finite()));
    let binary = || BASE64_STANDARD.decode(value.as_str()?).ok();
    let uuid = || uuid::Uuid::parse_str(value.as_str()?).ok();
    match schema {
        Schema::Null => value.as_null()?,
        Schema::Boolean => out.push(value.as_bool()?.into()),
        Schema::Int => write_long(out, i32::try_from(value.as_i64()?).ok()?.into()),
        Schema::Long => write_long(out, value.as_i64()?),
        Schema::Float => out.extend((float()? as f32).to_le_bytes()),
        Schema::Double => out.extend(float()?.to_le_bytes()),
        Schema::String | Schema::Uuid(UuidSchema::String) => write_bytes(out, value.as_str()?.as_bytes()),
        Schema::Uuid(UuidSchema::Bytes) => write_bytes(out, uuid()?.as_bytes()),
        Schema::Uuid(UuidSchema::Fixed(_)) => out.extend(uuid()?.as_bytes()),
        Schema::Bytes => write_bytes(out, &binary()?),
        Schema::Fixed(fixed) => out.extend(binary().filter(|bytes| bytes.len() == fixed.size)?),
        Schema::Enum(symbols) => {
            write_long(out, symbols.symbols.iter().position(|symbol| value == symbol)? as i64)
        }
        Schema::Decimal(decimal) => {
            let unscaled = unscaled(value, decimal.scale, decimal.precision.get())?;
            let bytes = unscaled.to_signed_bytes_be();
            match &decimal.inner {
                InnerDecimalSchema::Bytes => write_bytes(out, &bytes),
                InnerDecimalSchema::Fixed(fixed) => {
                    let padding = if unscaled.sign() == Sign::Minus { 0xff } else { 0 };
                    out.extend(
                        std::iter::repeat_n(padding, fixed.size.checked_sub(bytes.len())?).chain(bytes),
                    );
                }
            }
        }
        _ => write_long(out, time_count(schema, value)?),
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
fn time_count(schema: &Schema, value: &Value) -> Option<i64> {
    let text = value.as_str().unwrap_or_default();
    let epoch = DateTime::UNIX_EPOCH.naive_utc();
    let date = || Some(text.parse::<NaiveDate>().ok()? - epoch.date());
    let time = || Some(text.parse::<NaiveTime>().ok()? - NaiveTime::MIN);
    let instant = || Some(DateTime::parse_from_rfc3339(text).ok()?.naive_utc() - epoch);
    let local = || Some(text.parse::<NaiveDateTime>().ok()? - epoch);
    let count = match schema {
        Schema::Date => date().map(|span| span.num_days()),
        Schema::TimeMillis => time().map(|span| span.num_milliseconds()),
        Schema::TimeMicros => time().and_then(|span| span.num_microseconds()),
        Schema::TimestampMillis => instant().map(|span| span.num_milliseconds()),
        Schema::TimestampMicros => instant().and_then(|span| span.num_microseconds()),
        Schema::TimestampNanos => instant().and_then(|span| span.num_nanoseconds()),
        Schema::LocalTimestampMillis => local().map(|span| span.num_milliseconds()),
        Schema::LocalTimestampMicros => local().and_then(|span| span.num_microseconds()),
        Schema::LocalTimestampNanos => local().and_then(|span| span.num_nanoseconds()),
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
