//! Turns the bytes of a value or a Kafka key into JSON text.

use std::borrow::Cow;

use anyhow::Context;
use base64::prelude::*;
use encoding_rs::Encoding;

use super::facts::Facts;
use super::framing::{self, Frame, Headers, MessageIn};
use super::registry::{RegisteredSchema, Schemas};
use super::schema_id::SchemaId;
use super::shapes::{self, Shape};
use super::{DlqCause, Record, Undecoded, avro, glue, json, protobuf, spelling};
use crate::config::{Format, LocalSchema, Route, SchemaIds, decode_text, decode_unicode, is_utf_32};

/// What tells the value's reader from the key's.
pub struct Side {
    pub name: &'static str,
    format_key: &'static str,
    schema_key: &'static str,
    headers: Headers,
    pub cause: DlqCause,
}

pub const VALUE: Side = Side {
    name: "value",
    format_key: "format",
    schema_key: "schema",
    headers: framing::VALUE_HEADERS,
    cause: DlqCause::BadValue,
};
pub const KEY: Side = Side {
    name: "key",
    format_key: "key_format",
    schema_key: "key_schema",
    headers: framing::KEY_HEADERS,
    cause: DlqCause::BadKey,
};

enum LocalFormat {
    Avro(avro::Local),
    /// With whether a length goes before each message.
    Protobuf(prost_reflect::MessageDescriptor, bool),
}

pub struct FormatReader {
    pub side: &'static Side,
    format: Format,
    local: Option<LocalFormat>,
    encoding: Option<&'static Encoding>,
    ids: SchemaIds,
}

/// The same schema, with no need of its file or those that it imports.
pub fn self_contained(schema: &LocalSchema, format: Format) -> anyhow::Result<LocalSchema> {
    let (content, message) = if format == Format::Protobuf {
        let message = protobuf::load(schema)?;
        (message.parent_pool().encode_to_vec(), Some(message.full_name().into()))
    } else {
        (std::fs::read(&schema.file)?, None)
    };
    Ok(LocalSchema { message, content: Some(content), ..schema.clone() })
}

impl FormatReader {
    pub fn new(
        side: &'static Side,
        format: Format,
        schema: Option<&LocalSchema>,
        route: &Route,
    ) -> anyhow::Result<Self> {
        let load = |schema: &LocalSchema| match format {
            Format::Protobuf => {
                protobuf::load(schema).map(|it| LocalFormat::Protobuf(it, schema.length_prefix))
            }
            _ => {
                let bytes = schema.content.clone().map_or_else(|| std::fs::read(&schema.file), Ok)?;
                avro::Local::parse(&decode_unicode(&bytes).context("it is not Unicode")?)
                    .map(LocalFormat::Avro)
            }
        };
        let local = schema.map(|schema| {
            load(schema).with_context(|| format!("cannot use the schema {}", schema.file.display()))
        });
        let encoding =
            route.encoding.as_ref().and_then(|label| Encoding::for_label_no_replacement(label.as_bytes()));
        Ok(Self { side, format, local: local.transpose()?, encoding, ids: route.schema_ids })
    }

    pub fn has_schema_header(&self, record: &Record) -> bool {
        self.format != Format::Json && self.side.headers.name_schema(record)
    }

    pub fn refuse(&self, why: impl std::fmt::Display) -> Undecoded {
        self.side.cause.because(format!("the {} {why}", self.side.name)).into()
    }

    /// For bytes that could not be read. A wrapping that is known goes before `why`.
    pub fn refuse_bytes(&self, bytes: &[u8], why: impl std::fmt::Display) -> Undecoded {
        framing::foreign(bytes).map_or_else(|| self.refuse(why), |wrapping| self.refuse(wrapping))
    }

    /// For any failure to read some bytes. What they seem to be says more than where a parser stopped.
    #[cold]
    pub fn diagnose(&self, bytes: &[u8], mut failure: Undecoded) -> Undecoded {
        let (name, key) = (self.side.name, self.side.format_key);
        let Undecoded::Refused(refusal) = &mut failure else { return failure };
        let is_key = name == KEY.name;
        let may_be_framed = framing::has_id(bytes) && !bytes.starts_with(&[0; 5]);
        match Shape::of(bytes) {
            Some(Shape::Windowed(window)) if is_key => {
                refusal.message = format!("the key {}", shapes::windowed(window))
            }
            Some(Shape::Integer) if self.format != Format::Integer && (is_key || bytes[0] == 0) => {
                let advice = shapes::integer(bytes, key);
                refusal.message = match self.format {
                    // A short message has an integer's length, and values are seldom bare integers.
                    Format::Avro | Format::Protobuf if may_be_framed && !is_key => return failure,
                    Format::Avro | Format::Protobuf if may_be_framed => {
                        format!("{}; or the {name} {advice}", refusal.message)
                    }
                    _ if may_be_framed => format!(
                        "the {name} {advice}; if it is Avro or Protobuf with the registry's framing, set that format"
                    ),
                    _ => format!("the {name} {advice}"),
                };
            }
            _ => {}
        }
        failure
    }

    /// The text is not validated yet. It borrows from `bytes` where it can, and else from `scratch`.
    pub fn read<'a>(
        &self,
        bytes: &'a [u8],
        record: &Record,
        schemas: &mut Schemas,
        scratch: &'a mut Vec<u8>,
        facts: &mut Facts,
    ) -> Result<&'a str, Undecoded> {
        scratch.clear();
        match self.format {
            Format::Json if framing::is_glues(bytes) => *scratch = self.glues_json(bytes)?,
            Format::Json => match self.text(self.unframed_json(bytes, record)?)? {
                Cow::Borrowed(text) => return Ok(text),
                Cow::Owned(text) => *scratch = text.into_bytes(),
            },
            Format::Text => json::write_string(scratch, &self.text(bytes)?),
            Format::Bytes => json::write_string(scratch, &BASE64_STANDARD.encode(bytes)),
            Format::Integer => {
                let wrong = || {
                    self.refuse_bytes(
                        bytes,
                        format!("has {} bytes, and an integer has 2, 4 or 8", bytes.len()),
                    )
                };
                json::write_integer(scratch, spelling::integer(bytes).ok_or_else(wrong)?)
            }
            Format::Avro | Format::Protobuf => self.binary(bytes, record, schemas, scratch, facts)?,
        }
        std::str::from_utf8(scratch).map_err(|error| self.refuse(format!("is not valid Unicode: {error}")))
    }

    #[inline]
    fn text<'a>(&self, bytes: &'a [u8]) -> Result<Cow<'a, str>, Undecoded> {
        if let Some(encoding) = self.encoding.filter(|_| Encoding::for_bom(bytes).is_none()) {
            let text = encoding.decode_without_bom_handling_and_without_replacement(bytes);
            return text.ok_or_else(|| self.refuse_bytes(bytes, format!("is not valid {}", encoding.name())));
        }
        let text = if self.format == Format::Text { decode_text(bytes) } else { decode_unicode(bytes) };
        text.ok_or_else(|| {
            let at = std::str::from_utf8(bytes).map_or_else(|error| error.valid_up_to(), str::len);
            let mend = match framing::binary_document(bytes) {
                Some(kind) => {
                    format!("it looks like {kind}, which weir does not read; pass it on with `bytes`")
                }
                None if bytes.iter().any(|byte| (1..9).contains(byte)) => {
                    format!(
                        "it is binary, so set `{}` to `avro`, `protobuf` or `bytes`",
                        self.side.format_key
                    )
                }
                None => "for a legacy code page set `encoding` on the route".into(),
            };
            self.refuse_bytes(bytes, format!("is not valid Unicode (UTF-8 fails at byte {at}); {mend}"))
        })
    }

    #[inline]
    fn unframed_json<'a>(&self, bytes: &'a [u8], record: &Record) -> Result<&'a [u8], Undecoded> {
        let key = self.side.format_key;
        let is_json =
            |body: &[u8]| matches!(body.trim_ascii(), [b'{', .., b'}'] | [b'[', .., b']'] | [b'"', .., b'"']);
        match bytes {
            [0, 0..9, _, _, _, body @ ..] if is_json(body) => Ok(body),
            [0, 0, 0, 0, 0, _, _, _, _, body @ ..] if is_json(body) => Ok(body),
            _ if framing::has_id(bytes) && !is_utf_32(bytes) => {
                Err(self.refuse(format!("is not JSON: it has the schema registry's framing, as Avro and Protobuf do; set `{key}: avro` or `{key}: protobuf`, and `schema_registry.url`")))
            }
            [0xC3, 0x01, ..] => Err(self.refuse(format!("is Avro, not JSON; set `{key}: avro`"))),
            _ if self.side.headers.name_schema(record) && !is_json(bytes) && bytes.iter().any(|byte| *byte < 9) => {
                Err(self.refuse(format!("is not JSON, and a header names its schema; set `{key}: avro` or `{key}: protobuf`")))
            }
            _ => Ok(bytes),
        }
    }

    /// JSON needs no schema, so the registry is not asked.
    fn glues_json(&self, bytes: &[u8]) -> Result<Vec<u8>, Undecoded> {
        let body = glue::Framed::split(bytes).map(|framed| framed.body()).transpose();
        let body = body.map_err(|why| self.refuse(why))?.unwrap_or_default();
        if serde_json::from_slice::<serde::de::IgnoredAny>(&body).is_err() {
            let key = self.side.format_key;
            return Err(self.refuse(format!("has the framing of the AWS Glue schema registry around what is not JSON; set `{key}: avro` or `{key}: protobuf`, and `schema_registry.glue`")));
        }
        Ok(body.into_owned())
    }

    fn binary(
        &self,
        bytes: &[u8],
        record: &Record,
        schemas: &mut Schemas,
        out: &mut Vec<u8>,
        facts: &mut Facts,
    ) -> Result<(), Undecoded> {
        let written = match &self.local {
            Some(LocalFormat::Avro(reader)) => {
                reader.write_json(bytes, out).map(|(numbers, name)| facts.of_avro(numbers, name))
            }
            Some(LocalFormat::Protobuf(message, has_prefix)) => {
                protobuf::read_local(message, *has_prefix, self.side.schema_key, bytes, out)
                    .map(|it| facts.of_protobuf(it))
            }
            None => return self.registered(bytes, record, schemas, out, facts),
        };
        written.map_err(|why| {
            let mend = match bytes {
                [0, 0, _, _, _, ..] if !why.contains("length prefix") => "; it seems to have the registry's framing, so set `schema_registry.url` in place of the schema file",
                _ => "",
            };
            self.refuse_bytes(bytes, format!("is not valid {:?}: {why}{mend}", self.format))
        })
    }

    fn registered(
        &self,
        bytes: &[u8],
        record: &Record,
        schemas: &mut Schemas,
        out: &mut Vec<u8>,
        facts: &mut Facts,
    ) -> Result<(), Undecoded> {
        let mut unpacked = Cow::Borrowed(bytes);
        let frame = match glue::Framed::split(bytes).filter(|_| !self.side.headers.name_schema(record)) {
            Some(framed) => {
                unpacked = framed.body().map_err(|why| self.refuse(why))?;
                Some(Frame { id: framed.id, message: MessageIn::SortedIndex, body: &unpacked })
            }
            None => self.side.headers.frame(bytes, record, self.ids),
        };
        let Frame { id, message, body } = frame.ok_or_else(|| {
            let hint = if bytes.trim_ascii().starts_with(b"{") {
                "it looks like JSON, so set the format to `json`"
            } else {
                "for records with no framing set a local schema file"
            };
            self.refuse_bytes(bytes, format!("has no schema ID, in its first bytes or in a header; {hint}"))
        })?;
        let schema = schemas.get(id, record.topic, self.side.name, self.format).map_err(|mut undecoded| {
            if let (Undecoded::Refused(refusal), SchemaId::Number(0), 4..) = (&mut undecoded, id, body.len()) {
                refusal.message += "; it looks like one of Apicurio's 8-byte IDs, so set `schema_ids` on the route to `global` or `content`, as the producer's `use-id` is";
            }
            undecoded
        })?;
        let written = match (schema, self.format) {
            (RegisteredSchema::Avro(schema), Format::Avro) => match message {
                MessageIn::Name(_) | MessageIn::SortedIndex => avro::write_json(schema, body, out),
                _ => avro::write_framed_json(schema, body, out),
            }
            .map(|numbers| facts.of_avro(numbers, schema.name_of(body))),
            (RegisteredSchema::Protobuf(file), Format::Protobuf) => {
                let found = match message {
                    MessageIn::Indexes => {
                        file.split_indexes(body).or_else(|why| file.split_reference(body).ok_or(why))
                    }
                    MessageIn::HeaderIndexes(indexes) => {
                        file.split_indexes(indexes).map(|(message, _)| (message, body))
                    }
                    MessageIn::Name(name) => file.split_name(name, body),
                    MessageIn::SortedIndex => file.split_sorted_index(body),
                };
                found
                    .and_then(|(message, body)| protobuf::read(&message, body, out))
                    .map(|it| facts.of_protobuf(it))
            }
            (other, _) => {
                let (other, key) = (other.format(), self.side.format_key);
                return Err(self.refuse(format!("has {id}, which is {other}; set `{key}: {other}`")));
            }
        };
        written.map_err(|why| self.refuse(format!("is not valid {:?}: {why}", self.format)))?;
        if let (Some(message), Cow::Owned(unpacked)) = (&mut facts.message, unpacked) {
            message.unpacked = Some(unpacked);
        }
        Ok(())
    }
}
