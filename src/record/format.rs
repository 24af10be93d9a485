//! Turns the bytes of a value or a Kafka key into JSON text.

use std::borrow::Cow;

use anyhow::Context;
use base64::prelude::*;
use encoding_rs::Encoding;

use super::registry::{Schema, Schemas};
use super::schema_id::SchemaId;
use super::{Cause, Record, Undecoded, avro, json, protobuf};
use crate::config::{Format, LocalSchema, decode_unicode};

/// What tells the value's reader from the key's.
pub struct Side {
    pub name: &'static str,
    format_key: &'static str,
    schema_header: &'static str,
    pub cause: Cause,
}

pub const VALUE: Side =
    Side { name: "value", format_key: "format", schema_header: "__value_schema_id", cause: Cause::BadValue };
pub const KEY: Side =
    Side { name: "key", format_key: "key_format", schema_header: "__key_schema_id", cause: Cause::BadKey };

enum Local {
    Avro(avro::Local),
    Protobuf(prost_reflect::MessageDescriptor),
}

pub struct Reader {
    pub side: &'static Side,
    format: Format,
    local: Option<Local>,
    encoding: Option<&'static Encoding>,
}

impl Reader {
    pub fn new(
        side: &'static Side,
        format: Format,
        schema: Option<&LocalSchema>,
        encoding: Option<&str>,
    ) -> anyhow::Result<Self> {
        let load = |schema: &LocalSchema| match format {
            Format::Protobuf => protobuf::load(schema).map(Local::Protobuf),
            _ => {
                let bytes = std::fs::read(&schema.file)?;
                avro::Local::parse(&decode_unicode(&bytes).context("it is not Unicode")?).map(Local::Avro)
            }
        };
        let local = schema.map(|schema| {
            load(schema).with_context(|| format!("cannot use the schema {}", schema.file.display()))
        });
        let encoding = encoding.and_then(|label| Encoding::for_label_no_replacement(label.as_bytes()));
        Ok(Self { side, format, local: local.transpose()?, encoding })
    }

    pub fn refuse(&self, why: impl std::fmt::Display) -> Undecoded {
        self.side.cause.because(format!("the {} {why}", self.side.name)).into()
    }

    /// The text is not validated yet. It borrows from `bytes` where it can, and else from `scratch`.
    pub fn read<'a>(
        &self,
        bytes: &'a [u8],
        record: &Record,
        schemas: &mut Schemas,
        scratch: &'a mut Vec<u8>,
    ) -> Result<&'a str, Undecoded> {
        scratch.clear();
        match self.format {
            Format::Json => match self.text(self.unframed_json(bytes, record)?)? {
                Cow::Borrowed(text) => return Ok(text),
                Cow::Owned(text) => *scratch = text.into_bytes(),
            },
            Format::Text => json::write_string(scratch, &self.text(bytes)?),
            Format::Bytes => json::write_string(scratch, &BASE64_STANDARD.encode(bytes)),
            Format::Avro | Format::Protobuf => self.binary(bytes, record, schemas, scratch)?,
        }
        std::str::from_utf8(scratch).map_err(|error| self.refuse(format!("is not valid Unicode: {error}")))
    }

    #[inline]
    fn text<'a>(&self, bytes: &'a [u8]) -> Result<Cow<'a, str>, Undecoded> {
        if let Some(encoding) = self.encoding.filter(|_| Encoding::for_bom(bytes).is_none()) {
            let text = encoding.decode_without_bom_handling_and_without_replacement(bytes);
            return text.ok_or_else(|| self.refuse(format!("is not valid {}", encoding.name())));
        }
        decode_unicode(bytes).ok_or_else(|| {
            let at = std::str::from_utf8(bytes).map_or_else(|error| error.valid_up_to(), str::len);
            let compressed = if bytes.starts_with(&[0x1f, 0x8b]) { "; it looks compressed with gzip" } else { "" };
            self.refuse(format!("is not valid Unicode (UTF-8 fails at byte {at}{compressed}); for a legacy code page set `encoding` on the route"))
        })
    }

    #[inline]
    fn unframed_json<'a>(&self, bytes: &'a [u8], record: &Record) -> Result<&'a [u8], Undecoded> {
        let key = self.side.format_key;
        let is_json =
            |body: &[u8]| matches!(body.trim_ascii(), [b'{', .., b'}'] | [b'[', .., b']'] | [b'"', .., b'"']);
        match bytes {
            // UTF-16 starts with a zero too, but its second byte would make a schema ID of over 150 million.
            [0, 0..9, _, _, _, body @ ..] if is_json(body) => Ok(body),
            [0, 0..9, _, _, _, ..] => {
                Err(self.refuse(format!("is not JSON: it has the schema registry's framing, as Avro and Protobuf do; set `{key}: avro` or `{key}: protobuf`, and `schema_registry.url`")))
            }
            [0xC3, 0x01, ..] | [b'O', b'b', b'j', 1, ..] => Err(self.refuse(format!("is Avro, not JSON; set `{key}: avro`"))),
            _ if record.header(self.side.schema_header).is_some() && !is_json(bytes) && bytes.iter().any(|byte| *byte < 9) => {
                Err(self.refuse(format!("is not JSON, and a header names its schema; set `{key}: avro` or `{key}: protobuf`")))
            }
            _ => Ok(bytes),
        }
    }

    fn binary(
        &self,
        bytes: &[u8],
        record: &Record,
        schemas: &mut Schemas,
        out: &mut Vec<u8>,
    ) -> Result<(), Undecoded> {
        let written = match &self.local {
            Some(Local::Avro(reader)) => reader.write_json(bytes, out),
            Some(Local::Protobuf(message)) => protobuf::read(message, bytes, out).map(drop),
            None => {
                let header = record.header(self.side.schema_header);
                let (id, rest) = SchemaId::split(header.unwrap_or(bytes)).ok_or_else(|| {
                    let hint = if bytes.trim_ascii().starts_with(b"{") {
                        "it looks like JSON, so set the format to `json`"
                    } else {
                        "for records with no framing set a local schema file"
                    };
                    self.refuse(format!("has no schema ID, in its first bytes or in a header; {hint}"))
                })?;
                let body = |rest| if header.is_some() { bytes } else { rest };
                match (schemas.get(id, record.topic, self.side.name, self.format)?, self.format) {
                    (Schema::Avro(schema), Format::Avro) => avro::write_framed_json(schema, body(rest), out),
                    (Schema::Protobuf(file), Format::Protobuf) => file
                        .split_indexes(rest)
                        .and_then(|(message, rest)| protobuf::read(&message, body(rest), out).map(drop)),
                    (other, _) => {
                        return Err(self.refuse(format!(
                            "has {id}, which is {0}; set `{1}: {0}`",
                            other.format(),
                            self.side.format_key
                        )));
                    }
                }
            }
        };
        written.map_err(|why| self.refuse(format!("is not valid {:?}: {why}", self.format)))
    }
}
