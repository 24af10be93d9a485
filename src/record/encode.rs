//! Writes JSON as a producer would write a value or a key, for sample records.

use anyhow::{Context, Result};
use prost::Message;
use prost_reflect::DynamicMessage;

use super::avro::{AvroSchema, AvroWriter};
use super::{json, protobuf};
use crate::config::{Format, LocalSchema, decode_unicode};

/// `branch` is the full name of an Avro type. With no format, a string is its text.
pub fn encode(
    json: &str,
    format: Option<Format>,
    schema: Option<&LocalSchema>,
    branch: Option<&str>,
) -> Result<Vec<u8>> {
    let schema = || {
        schema.context(
            "its schema is in the registry; name a file with `schema` or `key_schema`, or give its bytes",
        )
    };
    Ok(match format {
        None | Some(Format::Text | Format::Bytes) if json.starts_with('"') => {
            json::unquote(json).as_bytes().into()
        }
        None | Some(Format::Text | Format::Bytes | Format::Json) => json.into(),
        Some(Format::Integer) => {
            json.parse::<i64>().ok().context("expected a whole number")?.to_be_bytes().into()
        }
        Some(Format::Avro) => {
            let text = std::fs::read(&schema()?.file)?;
            let parsed =
                AvroSchema::parse(&decode_unicode(&text).context("its schema is not Unicode")?, &[])?;
            AvroWriter::new(0, parsed)?.encode_plain(json, branch)?
        }
        Some(Format::Protobuf) => {
            let message = DynamicMessage::deserialize(
                protobuf::load(schema()?)?,
                &mut serde_json::Deserializer::from_str(json),
            )?;
            if schema()?.length_prefix {
                message.encode_length_delimited_to_vec()
            } else {
                message.encode_to_vec()
            }
        }
    })
}
