//! Tells Unicode's encodings apart, by a byte-order mark or by where the zero bytes are.

use std::borrow::Cow;

fn is_plain(byte: u8) -> bool {
    byte.is_ascii_graphic() || byte.is_ascii_whitespace()
}

fn utf_32(bytes: &[u8]) -> Option<String> {
    let unit = match *bytes {
        [0, 0, 0xfe, 0xff, ..] => u32::from_be_bytes,
        [0xff, 0xfe, 0, 0, ..] => u32::from_le_bytes,
        [0, 0, 0, first, ..] if is_plain(first) => u32::from_be_bytes,
        [first, 0, 0, 0, ..] if is_plain(first) => u32::from_le_bytes,
        _ => return None,
    };
    let (units, []) = bytes.as_chunks() else { return None };
    let text: String = units.iter().map(|bytes| char::from_u32(unit(*bytes))).collect::<Option<_>>()?;
    Some(text.strip_prefix('\u{feff}').unwrap_or(&text).into())
}

pub fn is_utf_32(bytes: &[u8]) -> bool {
    utf_32(bytes).is_some()
}

/// Without its mark. None where the bytes are not valid in the encoding that they show.
pub fn decode_unicode(bytes: &[u8]) -> Option<Cow<'_, str>> {
    utf_32(bytes).map(Cow::Owned).or_else(|| utf_8_or_16(bytes))
}

/// The same, but UTF-32 needs its mark: a binary integer looks like one letter of it, and would join that one's group.
pub fn decode_text(bytes: &[u8]) -> Option<Cow<'_, str>> {
    if matches!(bytes, [0, 0, 0xfe, 0xff, ..] | [0xff, 0xfe, 0, 0, ..]) {
        decode_unicode(bytes)
    } else {
        utf_8_or_16(bytes)
    }
}

fn utf_8_or_16(bytes: &[u8]) -> Option<Cow<'_, str>> {
    let (encoding, mark) = match *bytes {
        [0, first, ..] if is_plain(first) => (encoding_rs::UTF_16BE, 0),
        [first, 0, ..] if is_plain(first) => (encoding_rs::UTF_16LE, 0),
        _ => encoding_rs::Encoding::for_bom(bytes).unwrap_or((encoding_rs::UTF_8, 0)),
    };
    encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..])
}
