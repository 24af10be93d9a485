//! Reads plain and single-object Avro under the schema of a file.

use anyhow::Result;

use super::fingerprint::{self, Form};
use super::reader::{QuotedNumbers, write_json};
use super::schema::AvroSchema;
use super::text;

const SINGLE_OBJECT_MARK: [u8; 2] = [0xC3, 0x01];

pub struct Local {
    schema: AvroSchema,
    fingerprints: [[u8; 8]; 2],
}

impl Local {
    pub fn parse(text: &str) -> Result<Self> {
        let schema = AvroSchema::parse(text, &[])?;
        let written = text::parse(text)?;
        let fingerprints = [Form::Canonical, Form::Rust].map(|form| fingerprint::of(&written, form));
        Ok(Self { schema, fingerprints })
    }

    /// Also gives the name of the datum's type.
    pub fn write_json(
        &self,
        bytes: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(QuotedNumbers, Option<&str>), String> {
        let mut read = |datum| Ok((write_json(&self.schema, datum, out)?, self.schema.name_of(datum)));
        let Some(marked) = bytes.strip_prefix(&SINGLE_OBJECT_MARK) else { return read(bytes) };
        match self.fingerprints.iter().find_map(|fingerprint| marked.strip_prefix(fingerprint)) {
            Some(body) => read(body),
            // A plain datum can begin with those two bytes.
            None => read(bytes).map_err(|_| "its single-object fingerprint is that of another schema".into()),
        }
    }
}
