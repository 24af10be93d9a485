//! Streams an Avro datum straight to JSON text. apache-avro parses the schema; reading is done here,
//! where no length that the bytes claim is ever allocated.

use std::collections::HashMap;
use std::io::Write;

use anyhow::{Context, Result};
use apache_avro::Schema;
use apache_avro::schema::{InnerDecimalSchema, Name, UuidSchema};
use base64::prelude::*;
use chrono::{DateTime, NaiveTime};
use num_bigint::{BigInt, Sign};

use super::format::MAX_JSON_BYTES;
use super::json::{self, MAX_DEPTH};

/// Printing a decimal takes time that grows with the square of its length.
const MAX_DECIMAL_BYTES: usize = 512;
const MAX_DECIMAL_SCALE: i64 = 2000;
const SINGLE_OBJECT_MARK: [u8; 2] = [0xC3, 0x01];

/// A schema with its references resolved and its names ready as JSON.
enum Node {
    Null,
    Boolean,
    Long,
    Float,
    Double,
    String,
    /// Each of these has a fixed size, or else a length before it.
    Bytes(Option<usize>),
    Decimal(Option<usize>, i64),
    Uuid(Option<usize>),
    BigDecimal,
    Duration,
    Date,
    /// These hold the digits of a second that their unit has.
    Time(u32),
    Timestamp(u32, &'static str),
    Enum(Vec<Vec<u8>>),
    Array(Box<Node>),
    Map(Box<Node>),
    Union(Vec<Node>),
    /// Each field's name comes with the punctuation around it.
    Record(Vec<(Vec<u8>, Node)>),
    Named(usize),
}

pub struct Reader {
    root: Node,
    named: Vec<Node>,
    fingerprint: Vec<u8>,
}

#[derive(Default)]
struct Compiler {
    indexes: HashMap<Name, usize>,
    named: Vec<Option<Node>>,
}

impl Compiler {
    fn index(&mut self, name: &Name) -> usize {
        *self.indexes.entry(name.clone()).or_insert_with(|| {
            self.named.push(None);
            self.named.len() - 1
        })
    }

    fn define(&mut self, name: &Name, node: Node) -> Node {
        let index = self.index(name);
        self.named[index] = Some(node);
        Node::Named(index)
    }

    fn compile(&mut self, schema: &Schema) -> Node {
        match schema {
            Schema::Null => Node::Null,
            Schema::Boolean => Node::Boolean,
            Schema::Int | Schema::Long => Node::Long,
            Schema::Float => Node::Float,
            Schema::Double => Node::Double,
            Schema::String | Schema::Uuid(UuidSchema::String) => Node::String,
            Schema::Bytes => Node::Bytes(None),
            Schema::Fixed(fixed) => self.define(&fixed.name, Node::Bytes(Some(fixed.size))),
            Schema::Decimal(decimal) => match &decimal.inner {
                InnerDecimalSchema::Bytes => Node::Decimal(None, decimal.scale as i64),
                InnerDecimalSchema::Fixed(fixed) => {
                    self.define(&fixed.name, Node::Decimal(Some(fixed.size), decimal.scale as i64))
                }
            },
            Schema::BigDecimal => Node::BigDecimal,
            Schema::Uuid(UuidSchema::Bytes) => Node::Uuid(None),
            Schema::Uuid(UuidSchema::Fixed(fixed)) => self.define(&fixed.name, Node::Uuid(Some(fixed.size))),
            Schema::Duration(fixed) => self.define(&fixed.name, Node::Duration),
            Schema::Date => Node::Date,
            Schema::TimeMillis => Node::Time(3),
            Schema::TimeMicros => Node::Time(6),
            Schema::TimestampMillis => Node::Timestamp(3, "Z"),
            Schema::TimestampMicros => Node::Timestamp(6, "Z"),
            Schema::TimestampNanos => Node::Timestamp(9, "Z"),
            Schema::LocalTimestampMillis => Node::Timestamp(3, ""),
            Schema::LocalTimestampMicros => Node::Timestamp(6, ""),
            Schema::LocalTimestampNanos => Node::Timestamp(9, ""),
            Schema::Enum(symbols) => self.define(
                &symbols.name,
                Node::Enum(symbols.symbols.iter().map(crate::wire::to_json).collect()),
            ),
            Schema::Array(array) => Node::Array(self.compile(&array.items).into()),
            Schema::Map(map) => Node::Map(self.compile(&map.types).into()),
            Schema::Union(union) => {
                Node::Union(union.variants().iter().map(|variant| self.compile(variant)).collect())
            }
            Schema::Record(record) => {
                let fields = record.fields.iter().enumerate().map(|(index, field)| {
                    let comma: &[u8] = if index == 0 { b"" } else { b"," };
                    ([comma, &crate::wire::to_json(&field.name), b":"].concat(), self.compile(&field.schema))
                });
                let node = Node::Record(fields.collect());
                self.define(&record.name, node)
            }
            Schema::Ref { name } => Node::Named(self.index(name)),
        }
    }
}

pub(super) fn parse_schemas(text: &str, references: &[String]) -> Result<(Schema, Vec<Schema>)> {
    Schema::parse_str_with_list(text, references).context("the Avro schema is not valid")
}

impl Reader {
    pub fn parse(text: &str, references: &[String]) -> Result<Self> {
        let (schema, references) = parse_schemas(text, references)?;
        let mut compiler = Compiler::default();
        for reference in &references {
            compiler.compile(reference);
        }
        let root = compiler.compile(&schema);
        let named = compiler
            .named
            .into_iter()
            .collect::<Option<_>>()
            .context("the Avro schema names a type that it never defines")?;
        Ok(Self { root, named, fingerprint: schema.fingerprint::<apache_avro::rabin::Rabin>().bytes })
    }

    /// Reads a plain datum, or one in single-object encoding.
    pub fn write_unframed(&self, bytes: &[u8], out: &mut Vec<u8>) -> Result<(), String> {
        let marked = bytes.strip_prefix(&SINGLE_OBJECT_MARK);
        let body = marked.and_then(|rest| rest.strip_prefix(self.fingerprint.as_slice()));
        self.write_json(body.unwrap_or(bytes), out).map_err(|why| match bytes {
            _ if marked.is_some() && body.is_none() => "its single-object fingerprint is that of another schema".into(),
            [0, 0, ..] => format!("{why}; if it has the registry's framing, set `schema_registry.url` in place of the schema file"),
            _ => why,
        })
    }

    pub fn write_json(&self, bytes: &[u8], out: &mut Vec<u8>) -> Result<(), String> {
        let mut datum = Datum { rest: bytes, out, named: &self.named };
        datum.write(&self.root, 0)?;
        if datum.rest.is_empty() {
            Ok(())
        } else {
            Err(format!("{} bytes are left after the datum", datum.rest.len()))
        }
    }
}

/// Reads a zigzag varint, as Avro and the registry's Protobuf framing write them.
#[inline]
pub(super) fn read_long(bytes: &mut &[u8]) -> Result<i64, &'static str> {
    let mut zigzag = 0u64;
    for (index, byte) in bytes.iter().take(10).enumerate() {
        zigzag |= u64::from(byte & 0x7f) << (7 * index);
        if byte & 0x80 == 0 {
            *bytes = &bytes[index + 1..];
            return Ok((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64));
        }
    }
    Err("a number is cut short or too long")
}

struct Datum<'a> {
    rest: &'a [u8],
    out: &'a mut Vec<u8>,
    named: &'a [Node],
}

type Step<T = ()> = Result<T, &'static str>;

impl<'a> Datum<'a> {
    #[inline]
    fn long(&mut self) -> Step<i64> {
        read_long(&mut self.rest)
    }

    #[inline]
    fn bytes(&mut self, fixed: Option<usize>) -> Step<&'a [u8]> {
        let length = match fixed {
            Some(length) => length,
            None => usize::try_from(self.long()?).map_err(|_| "a length is negative")?,
        };
        self.rest.split_off(..length).ok_or("a length is larger than the rest of the record")
    }

    fn fixed<const N: usize>(&mut self) -> Step<[u8; N]> {
        self.bytes(Some(N))?.try_into().map_err(|_| "the record is cut short")
    }

    #[inline]
    fn string(&mut self) -> Step {
        let text = std::str::from_utf8(self.bytes(None)?).map_err(|_| "a string is not valid Unicode")?;
        json::write_string(self.out, text);
        Ok(())
    }

    fn choice<T>(&mut self, options: &'a [T]) -> Step<&'a T> {
        usize::try_from(self.long()?)
            .ok()
            .and_then(|index| options.get(index))
            .ok_or("a union or enum index is out of range")
    }

    fn quoted(&mut self, text: impl std::fmt::Display) {
        let _ = write!(self.out, "\"{text}\"");
    }

    fn write(&mut self, node: &'a Node, depth: usize) -> Step {
        if self.out.len() > MAX_JSON_BYTES {
            return Err("it expands to more JSON than Temporal could take");
        }
        match node {
            Node::Null => self.out.extend_from_slice(b"null"),
            Node::Boolean => match self.fixed()? {
                [0] => self.out.extend_from_slice(b"false"),
                [1] => self.out.extend_from_slice(b"true"),
                _ => return Err("a boolean is neither 0 nor 1"),
            },
            Node::Long => {
                let number = self.long()?;
                json::write_integer(self.out, number);
            }
            Node::Float => self.fixed().map(|bytes| self.float(f32::from_le_bytes(bytes)))?,
            Node::Double => self.fixed().map(|bytes| self.float(f64::from_le_bytes(bytes)))?,
            Node::String => self.string()?,
            Node::Enum(symbols) => self.choice(symbols).map(|symbol| self.out.extend_from_slice(symbol))?,
            Node::Union(variants) => self.choice(variants).and_then(|variant| self.write(variant, depth))?,
            Node::Named(index) => self.write(&self.named[*index], depth)?,
            Node::Record(_) | Node::Array(_) | Node::Map(_) if depth == MAX_DEPTH => {
                return Err("it is nested deeper than 100 levels");
            }
            Node::Record(fields) => {
                self.out.push(b'{');
                for (name, field) in fields {
                    self.out.extend_from_slice(name);
                    self.write(field, depth + 1)?;
                }
                self.out.push(b'}');
            }
            Node::Array(element) => self.blocks(*b"[]", |datum| datum.write(element, depth + 1))?,
            Node::Map(value) => self.blocks(*b"{}", |datum| {
                datum.string()?;
                datum.out.push(b':');
                datum.write(value, depth + 1)
            })?,
            Node::Bytes(size) => self.bytes(*size).map(|bytes| self.quoted(BASE64_STANDARD.encode(bytes)))?,
            Node::Uuid(size) => {
                let uuid = uuid::Uuid::from_slice(self.bytes(*size)?)
                    .map_err(|_| "a UUID does not have 16 bytes")?;
                self.quoted(uuid);
            }
            Node::Decimal(size, scale) => {
                self.bytes(*size).and_then(|unscaled| self.decimal(unscaled, *scale))?
            }
            Node::BigDecimal => {
                let mut inner = Datum { rest: self.bytes(None)?, out: self.out, named: self.named };
                let (unscaled, scale) = (inner.bytes(None)?, inner.long()?);
                inner.decimal(unscaled, scale)?;
            }
            Node::Duration => {
                let [months, days, millis] =
                    [self.fixed()?, self.fixed()?, self.fixed()?].map(u32::from_le_bytes);
                self.quoted(format_args!("P{months}M{days}DT{}.{:03}S", millis / 1000, millis % 1000));
            }
            Node::Date | Node::Time(_) | Node::Timestamp(..) => {
                self.long().map(|count| self.time(node, count))?
            }
        }
        Ok(())
    }

    fn blocks(&mut self, [open, close]: [u8; 2], mut element: impl FnMut(&mut Self) -> Step) -> Step {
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

    fn float<F: Copy + Into<f64> + serde::Serialize>(&mut self, number: F) {
        match number.into() {
            f64::INFINITY => self.quoted("Infinity"),
            f64::NEG_INFINITY => self.quoted("-Infinity"),
            wide if wide.is_nan() => self.quoted("NaN"),
            _ => drop(serde_json::to_writer(&mut *self.out, &number)),
        }
    }

    fn decimal(&mut self, unscaled: &[u8], scale: i64) -> Step {
        if unscaled.len() > MAX_DECIMAL_BYTES || !(-MAX_DECIMAL_SCALE..=MAX_DECIMAL_SCALE).contains(&scale) {
            return Err("a decimal has over a thousand digits");
        }
        let number = BigInt::from_signed_bytes_be(unscaled);
        let (sign, places) = (if number.sign() == Sign::Minus { "-" } else { "" }, scale.max(0) as usize);
        let digits = format!("{:0>width$}", number.magnitude().to_string(), width = places + 1);
        let (whole, fraction) = digits.split_at(digits.len() - places);
        let between = if scale > 0 { ".".into() } else { "0".repeat(-scale as usize) };
        self.quoted(format_args!("{sign}{whole}{between}{fraction}"));
        Ok(())
    }

    /// A count that no calendar holds, such as the largest long for "never", stays a number.
    fn time(&mut self, node: &Node, count: i64) {
        let split = |digits: u32| {
            (count.div_euclid(10i64.pow(digits)), count.rem_euclid(10i64.pow(digits)), digits as usize)
        };
        let written = match *node {
            Node::Time(digits) => {
                let (seconds, fraction, digits) = split(digits);
                let time = u32::try_from(seconds)
                    .ok()
                    .and_then(|seconds| NaiveTime::from_num_seconds_from_midnight_opt(seconds, 0));
                time.map(|time| self.quoted(format_args!("{time}.{fraction:0digits$}")))
            }
            Node::Timestamp(digits, zone) => {
                let (seconds, fraction, digits) = split(digits);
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
