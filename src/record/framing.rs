//! Where a record says which schema it has, and the wrappings that weir knows but does not read.

use flate2::{Decompress, FlushDecompress, Status};

use super::glue;
use super::schema_id::SchemaId;
use crate::config::SchemaIds;
use crate::wire::Record;

pub struct Headers {
    confluent: &'static str,
    global_id: &'static str,
    content_id: &'static str,
    message_name: &'static str,
}

pub const VALUE_HEADERS: Headers = Headers {
    confluent: "__value_schema_id",
    global_id: "apicurio.value.globalId",
    content_id: "apicurio.value.contentId",
    message_name: "apicurio.protobuf.type",
};
pub const KEY_HEADERS: Headers = Headers {
    confluent: "__key_schema_id",
    global_id: "apicurio.key.globalId",
    content_id: "apicurio.key.contentId",
    message_name: "apicurio.protobuf.type.key",
};

/// Where a Protobuf record says which of its schema's messages it holds.
pub enum MessageIn<'a> {
    /// As Confluent's indexes, before the data.
    Indexes,
    /// The same in these bytes of a header.
    HeaderIndexes(&'a [u8]),
    /// By Apicurio's name: this header's, or one before the data.
    Name(Option<&'a str>),
    /// As Glue's one index, before the data.
    SortedIndex,
}

pub struct Frame<'a> {
    pub id: SchemaId,
    pub message: MessageIn<'a>,
    pub body: &'a [u8],
}

fn split_confluent(bytes: &[u8]) -> Option<(SchemaId, &[u8])> {
    let number = |id: &[u8; 4]| SchemaId::Number(u32::from_be_bytes(*id).into());
    let guid = |id: &[u8; 16]| SchemaId::Guid(uuid::Uuid::from_bytes(*id));
    match bytes.split_first()? {
        (0, rest) => rest.split_first_chunk().map(|(id, rest)| (number(id), rest)),
        (1, rest) => rest.split_first_chunk().map(|(id, rest)| (guid(id), rest)),
        _ => None,
    }
}

impl Headers {
    pub fn name_schema(&self, record: &Record) -> bool {
        [self.confluent, self.global_id, self.content_id].iter().any(|name| record.header(name).is_some())
    }

    #[inline]
    pub fn frame<'a>(&self, bytes: &'a [u8], record: &Record<'a>, ids: SchemaIds) -> Option<Frame<'a>> {
        if let Some(header) = record.header(self.confluent) {
            let (id, indexes) = split_confluent(header)?;
            return Some(Frame { id, message: MessageIn::HeaderIndexes(indexes), body: bytes });
        }
        let long = |name| record.header(name)?.try_into().ok().map(u64::from_be_bytes);
        let named =
            |id, body| Frame { id, message: MessageIn::Name(record.header_text(self.message_name)), body };
        let global = long(self.global_id).map(SchemaId::Global);
        if let Some(id) = global.or_else(|| long(self.content_id).map(SchemaId::Number)) {
            return Some(named(id, bytes));
        }
        let kind = match ids {
            SchemaIds::Confluent => {
                let (id, body) = split_confluent(bytes)?;
                return Some(Frame { id, message: MessageIn::Indexes, body });
            }
            SchemaIds::Global => SchemaId::Global,
            SchemaIds::Content => SchemaId::Number,
        };
        let (id, body) = bytes.strip_prefix(&[0])?.split_first_chunk()?;
        Some(named(kind(u64::from_be_bytes(*id)), body))
    }
}

/// Whether it begins with a schema ID. UTF-16 starts with a zero too, but would make an ID of over 150 million.
pub fn has_id(bytes: &[u8]) -> bool {
    matches!(bytes, [0, 0..9, _, _, _, ..])
}

pub fn is_glues(bytes: &[u8]) -> bool {
    glue::Framed::split(bytes).is_some()
}

/// What the bytes are wrapped in, and its mend. Ask only of those that could not be read: data can begin so by chance.
pub fn foreign(bytes: &[u8]) -> Option<String> {
    let compressed = |codec| {
        format!(
            "is compressed with {codec} by its application; have the producer use Kafka's own `compression.type`, or pass it on with `bytes`"
        )
    };
    Some(match bytes {
        [0x1f, 0x8b, ..] => compressed("gzip"),
        [b'H', b'4', b's', b'I', b'A' | b'C', ..] => compressed("gzip, in base64,"),
        [b'B', b'Z', b'h', b'1'..=b'9', b'1', b'A', b'Y', ..] => compressed("bzip2"),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => compressed("xz"),
        [b'P', b'K', 3, 4, ..] => compressed("zip"),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => compressed("zstd"),
        [0x04, 0x22, 0x4d, 0x18, ..] => compressed("lz4"),
        [0x82, b'S', b'N', b'A', b'P', ..] | [0xff, 6, 0, 0, b's', b'N', ..] => compressed("snappy"),
        [b'O', b'b', b'j', 1, ..] => {
            "is an Avro container file; weir reads one datum a record, so have the producer write those"
                .into()
        }
        [0xac, 0xed, 0, 5, ..] => "is a serialised Java object, which weir does not read".into(),
        _ if is_glues(bytes) => {
            "has the framing of the AWS Glue schema registry; set `schema_registry.glue`, and no schema file"
                .into()
        }
        _ if inflates(bytes, true) => compressed("zlib"),
        _ if inflates(bytes, false) => compressed("deflate"),
        _ => return None,
    })
}

/// zlib's header is short and deflate has none, so only trying tells.
fn inflates(bytes: &[u8], has_header: bool) -> bool {
    let (mut inflater, mut out) = (Decompress::new(has_header), Vec::with_capacity(64 << 10));
    match inflater.decompress_vec(bytes, &mut out, FlushDecompress::None) {
        Ok(Status::StreamEnd) => {
            inflater.total_in() == bytes.len() as u64 && (has_header || looks_like_json(&out))
        }
        Ok(_) => out.len() == out.capacity() && (has_header || looks_like_json(&out)),
        Err(_) => false,
    }
}

fn looks_like_json(bytes: &[u8]) -> bool {
    matches!(bytes.trim_ascii_start(), [b'{' | b'[', _, ..])
}

/// For bytes that are not text: the binary kin of JSON that they begin like.
pub fn binary_document(bytes: &[u8]) -> Option<&'static str> {
    Some(match bytes {
        [b':', b')', b'\n', ..] => "Smile",
        [0x80, 2..=5, .., b'.'] => "a Python pickle",
        [0x81..=0x8f, 0xa1..=0xbf, b' '..=b'~', ..] | [0xde, 0, _, 0xa1..=0xbf, ..] => "MessagePack",
        [0xa1..=0xb7 | 0xbf, 0x61..=0x78, b' '..=b'~', ..] | [0xd9, 0xd9, 0xf7, ..] => "CBOR",
        [a, b, c, d, .., 0] if u32::from_le_bytes([*a, *b, *c, *d]) as usize == bytes.len() => "BSON",
        _ => return None,
    })
}
