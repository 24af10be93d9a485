//! The framing of the AWS Glue schema registry: 3, a byte for the compression, a version's UUID, and the data.

use std::borrow::Cow;
use std::io::Read;

use flate2::read::ZlibDecoder;

use super::json::MAX_JSON_BYTES;
use super::schema_id::SchemaId;

const PLAIN: u8 = 0;
const ZLIB: u8 = 5;

pub struct Framed<'a> {
    pub id: SchemaId,
    is_compressed: bool,
    data: &'a [u8],
}

impl<'a> Framed<'a> {
    #[inline]
    pub fn split(bytes: &'a [u8]) -> Option<Self> {
        let [3, compression @ (PLAIN | ZLIB), rest @ ..] = bytes else { return None };
        let (id, data) = rest.split_first_chunk()?;
        let id = SchemaId::Glue(uuid::Uuid::from_bytes(*id));
        Some(Self { id, is_compressed: *compression == ZLIB, data })
    }

    /// The error goes on from "the value".
    pub fn body(&self) -> Result<Cow<'a, [u8]>, String> {
        if !self.is_compressed {
            return Ok(self.data.into());
        }
        let mut body = Vec::new();
        match ZlibDecoder::new(self.data).take(MAX_JSON_BYTES as u64 + 1).read_to_end(&mut body) {
            Err(error) => Err(format!("has Glue's framing for zlib, and cannot be decompressed: {error}")),
            Ok(length) if length > MAX_JSON_BYTES => {
                Err(format!("decompresses to over {MAX_JSON_BYTES} bytes"))
            }
            Ok(_) => Ok(body.into()),
        }
    }
}
