//! Streams an Avro datum straight to JSON text. No length that the bytes claim is ever allocated.
//!
//! `apache-avro` builds a tree first, which costs several times as much: see `make microbench`.

use std::io::Write;

use base64::prelude::*;
use chrono::{DateTime, NaiveTime};
use num_bigint::{BigInt, Sign};

use super::schema::{AvroNode, AvroSchema};
use crate::record::json::{self, MAX_DEPTH, MAX_JSON_BYTES};
use crate::record::varint::read_long;

/// Printing a decimal takes time that grows with the square of its length.
const MAX_DECIMAL_BYTES: usize = 512;
const MAX_DECIMAL_SCALE: i64 = 2000;

/// Where in the JSON each string begins that stands for a number, in order.
pub type QuotedNumbers = Vec<usize>;

pub fn write_json(schema: &AvroSchema, bytes: &[u8], out: &mut Vec<u8>) -> Result<QuotedNumbers, String> {
    let mut datum = Datum { rest: bytes, out, named: &schema.named, numbers: Vec::new() };
    datum.write(&schema.root, 0)?;
    let left = datum.rest.len();
    if left == 0 { Ok(datum.numbers) } else { Err(format!("{left} bytes are left after the datum")) }
}

/// The same under Confluent's framing, which gives a schema that is only `bytes` no length.
pub fn write_framed_json(
    schema: &AvroSchema,
    bytes: &[u8],
    out: &mut Vec<u8>,
) -> Result<QuotedNumbers, String> {
    if !matches!(schema.root, AvroNode::Bytes(None) | AvroNode::Decimal { size: None, .. }) {
        return write_json(schema, bytes, out);
    }
    let mut datum = Vec::new();
    prost::encoding::encode_varint(2 * bytes.len() as u64, &mut datum);
    datum.extend_from_slice(bytes);
    write_json(schema, &datum, out)
}

struct Datum<'a> {
    rest: &'a [u8],
    out: &'a mut Vec<u8>,
    named: &'a [AvroNode],
    numbers: QuotedNumbers,
}

type ReadStep<T = ()> = Result<T, &'static str>;

impl<'a> Datum<'a> {
    #[inline]
    fn long(&mut self) -> ReadStep<i64> {
        read_long(&mut self.rest)
    }

    #[inline]
    fn bytes(&mut self, fixed: Option<usize>) -> ReadStep<&'a [u8]> {
        let length = match fixed {
            Some(length) => length,
            None => usize::try_from(self.long()?).map_err(|_| "a length is negative")?,
        };
        self.rest.split_off(..length).ok_or("a length is larger than the rest of the record")
    }

    fn fixed<const N: usize>(&mut self) -> ReadStep<[u8; N]> {
        self.bytes(Some(N))?.try_into().map_err(|_| "the record is cut short")
    }

    #[inline]
    fn string(&mut self) -> ReadStep {
        let text = std::str::from_utf8(self.bytes(None)?).map_err(|_| "a string is not valid Unicode")?;
        json::write_string(self.out, text);
        Ok(())
    }

    fn choice<T>(&mut self, options: &'a [T]) -> ReadStep<&'a T> {
        let index = usize::try_from(self.long()?).ok();
        index.and_then(|index| options.get(index)).ok_or("a union or enum index is out of range")
    }

    fn quoted(&mut self, text: impl std::fmt::Display) {
        let _ = write!(self.out, "\"{text}\"");
    }

    fn float<F: Copy + Into<f64> + serde::Serialize>(&mut self, number: F) {
        self.numbers.extend((!number.into().is_finite()).then_some(self.out.len()));
        json::write_float(self.out, number);
    }

    fn write(&mut self, node: &'a AvroNode, depth: usize) -> ReadStep {
        if self.out.len() > MAX_JSON_BYTES {
            return Err("it expands to more JSON than weir carries");
        }
        match node {
            AvroNode::Null => self.out.extend_from_slice(b"null"),
            AvroNode::Boolean => match self.fixed()? {
                [0] => self.out.extend_from_slice(b"false"),
                [1] => self.out.extend_from_slice(b"true"),
                _ => return Err("a boolean is neither 0 nor 1"),
            },
            AvroNode::Int | AvroNode::Long => {
                let number = self.long()?;
                json::write_integer(self.out, number);
            }
            AvroNode::Float => self.fixed().map(|bytes| self.float(f32::from_le_bytes(bytes)))?,
            AvroNode::Double => self.fixed().map(|bytes| self.float(f64::from_le_bytes(bytes)))?,
            AvroNode::String => self.string()?,
            AvroNode::Enum(symbols) => {
                self.choice(symbols).map(|symbol| self.out.extend_from_slice(&symbol.json))?
            }
            AvroNode::Union(variants) => {
                self.choice(variants).and_then(|variant| self.write(variant, depth))?
            }
            AvroNode::Named(index) => self.write(&self.named[*index], depth)?,
            AvroNode::Record(_) | AvroNode::Array(_) | AvroNode::Map(_) if depth == MAX_DEPTH => {
                return Err("it is nested deeper than 100 levels");
            }
            AvroNode::Record(fields) => {
                self.out.push(b'{');
                for field in fields {
                    self.out.extend_from_slice(&field.json);
                    self.write(&field.node, depth + 1)?;
                }
                self.out.push(b'}');
            }
            AvroNode::Array(element) => self.blocks(*b"[]", |datum| datum.write(element, depth + 1))?,
            AvroNode::Map(value) => self.blocks(*b"{}", |datum| {
                datum.string()?;
                datum.out.push(b':');
                datum.write(value, depth + 1)
            })?,
            AvroNode::Bytes(size) => {
                self.bytes(*size).map(|bytes| self.quoted(BASE64_STANDARD.encode(bytes)))?
            }
            AvroNode::Uuid(size) => {
                let uuid = uuid::Uuid::from_slice(self.bytes(*size)?)
                    .map_err(|_| "a UUID does not have 16 bytes")?;
                self.quoted(uuid);
            }
            AvroNode::Decimal { size, scale, .. } => {
                self.bytes(*size).and_then(|unscaled| self.decimal(unscaled, (*scale).into()))?
            }
            AvroNode::BigDecimal => {
                let inner = self.bytes(None)?;
                let rest = std::mem::replace(&mut self.rest, inner);
                let (unscaled, scale) = (self.bytes(None)?, self.long()?);
                self.rest = rest;
                self.decimal(unscaled, scale)?;
            }
            AvroNode::Duration => {
                let [months, days, millis] =
                    [self.fixed()?, self.fixed()?, self.fixed()?].map(u32::from_le_bytes);
                self.quoted(format_args!("P{months}M{days}DT{}.{:03}S", millis / 1000, millis % 1000));
            }
            AvroNode::Date | AvroNode::Time(_) | AvroNode::Timestamp(..) => {
                self.long().map(|count| self.time(node, count))?
            }
        }
        Ok(())
    }

    fn blocks(&mut self, [open, close]: [u8; 2], mut element: impl FnMut(&mut Self) -> ReadStep) -> ReadStep {
        self.out.push(open);
        loop {
            let count = self.long()?;
            if count == 0 {
                break;
            }
            if count < 0 {
                // The block's size in bytes, for readers that skip.
                self.long()?;
            }
            for _ in 0..count.unsigned_abs() {
                element(self)?;
                self.out.push(b',');
            }
        }
        self.out.pop_if(|last| *last == b',');
        self.out.push(close);
        Ok(())
    }

    fn decimal(&mut self, unscaled: &[u8], scale: i64) -> ReadStep {
        if unscaled.len() > MAX_DECIMAL_BYTES || !(-MAX_DECIMAL_SCALE..=MAX_DECIMAL_SCALE).contains(&scale) {
            return Err("a decimal has over a thousand digits");
        }
        let number = BigInt::from_signed_bytes_be(unscaled);
        let (sign, places) = (if number.sign() == Sign::Minus { "-" } else { "" }, scale.max(0) as usize);
        let digits = format!("{:0>width$}", number.magnitude().to_string(), width = places + 1);
        let (whole, fraction) = digits.split_at(digits.len() - places);
        let between = if scale > 0 { ".".into() } else { "0".repeat(-scale as usize) };
        self.numbers.push(self.out.len());
        self.quoted(format_args!("{sign}{whole}{between}{fraction}"));
        Ok(())
    }

    /// A count that no calendar holds, such as the largest long for "never", stays a number.
    fn time(&mut self, node: &AvroNode, count: i64) {
        let split = |unit: i64| (count.div_euclid(unit), count.rem_euclid(unit));
        let written = match *node {
            AvroNode::Time(digits) => {
                let ((seconds, fraction), digits) = (split(10i64.pow(digits)), digits as usize);
                let of_day = |seconds| NaiveTime::from_num_seconds_from_midnight_opt(seconds, 0);
                let time = u32::try_from(seconds).ok().and_then(of_day);
                time.map(|time| self.quoted(format_args!("{time}.{fraction:0digits$}")))
            }
            AvroNode::Timestamp(digits, zone) => {
                let ((seconds, fraction), digits) = (split(10i64.pow(digits)), digits as usize);
                let time = DateTime::from_timestamp(seconds, 0);
                time.map(|time| self.quoted(format_args!("{:?}.{fraction:0digits$}{zone}", time.naive_utc())))
            }
            _ => DateTime::from_timestamp(count.saturating_mul(86_400), 0)
                .map(|time| self.quoted(time.date_naive())),
        };
        if written.is_none() {
            json::write_integer(self.out, count);
        }
    }
}
