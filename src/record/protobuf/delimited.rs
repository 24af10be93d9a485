//! A message with its length before it, as streams of messages and gRPC write it.

use prost::encoding::decode_varint;
use prost_reflect::MessageDescriptor;

use super::bounded::decode;
use super::message::Message;
use super::printer::read;

/// What follows a length that is that of all the rest.
fn after_length(bytes: &[u8]) -> Option<&[u8]> {
    fn fixed(bytes: &[u8]) -> Option<&[u8]> {
        let (length, rest) = bytes.split_first_chunk()?;
        (u32::from_be_bytes(*length) as usize == rest.len()).then_some(rest)
    }
    let mut rest = bytes;
    let after_varint = (decode_varint(&mut rest).ok()? == rest.len() as u64).then_some(rest);
    after_varint.or_else(|| fixed(bytes)).or_else(|| fixed(bytes.strip_prefix(&[0])?))
}

fn holds_several(descriptor: &MessageDescriptor, mut bytes: &[u8]) -> bool {
    let mut count = 0;
    while !bytes.is_empty() {
        let length =
            decode_varint(&mut bytes).ok().and_then(|it| usize::try_from(it).ok()).filter(|it| *it > 0);
        if !length.and_then(|length| bytes.split_off(..length)).is_some_and(|it| is_clean(descriptor, it)) {
            return false;
        }
        count += 1;
    }
    count > 1
}

fn is_clean(descriptor: &MessageDescriptor, bytes: &[u8]) -> bool {
    decode(descriptor, bytes).is_ok_and(|message| message.unknown_fields().next().is_none())
}

/// Reads a message under a local schema, whose key in the file is `schema_key`.
pub fn read_local(
    descriptor: &MessageDescriptor,
    has_prefix: bool,
    schema_key: &str,
    bytes: &[u8],
    out: &mut Vec<u8>,
) -> Result<Message, String> {
    let several = "it holds several messages, each after a length prefix, and weir reads one a record";
    let outcome = match after_length(bytes) {
        Some(body) if has_prefix => return read(descriptor, body, out),
        None if has_prefix => Err("it has no length prefix that gives its length".into()),
        body => {
            let outcome = read(descriptor, bytes, out);
            // A length can pass for a field's tag, and the message for that field's bytes.
            let is_doubtful = outcome.as_ref().map_or(true, |it| it.tree.unknown_fields().next().is_some());
            let fits = |body: &[u8]| {
                if outcome.is_ok() { is_clean(descriptor, body) } else { decode(descriptor, body).is_ok() }
            };
            if is_doubtful && body.is_some_and(fits) {
                return Err(format!(
                    "it begins with a length prefix; set `{schema_key}.length_prefix: true`"
                ));
            }
            outcome
        }
    };
    outcome.map_err(|why| if holds_several(descriptor, bytes) { several.into() } else { why })
}
