//! How a number or binary data is spelled as a key. Workflow IDs depend on this: it must never change.

use std::fmt::Write;

const BINARY_PREFIX: &str = "hex:";
/// Keeps `1e999999999` from becoming a gigabyte of zeros.
const MAX_EXPONENT: i64 = 400;

/// Appends a JSON number in plain decimal, so that `42`, `42.0` and `4.2e1` agree. No digit is lost.
pub fn push_number(out: &mut String, number: &str) -> Option<()> {
    if number.bytes().all(|byte| byte.is_ascii_digit()) {
        out.push_str(number);
        return Some(());
    }
    let (mantissa, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
    let exponent =
        exponent.parse().ok().filter(|exponent| (-MAX_EXPONENT..=MAX_EXPONENT).contains(exponent))?;
    let unsigned = mantissa.trim_start_matches('-');
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let padding = "0".repeat(i64::unsigned_abs(exponent) as usize);
    let digits = [&padding, whole, fraction, &padding].concat();
    let (whole, fraction) = digits.split_at(((padding.len() + whole.len()) as i64 + exponent) as usize);
    let (whole, fraction) = (whole.trim_start_matches('0'), fraction.trim_end_matches('0'));
    let negative = mantissa.starts_with('-') && !(whole.is_empty() && fraction.is_empty());
    let (sign, point) = (if negative { "-" } else { "" }, if fraction.is_empty() { "" } else { "." });
    out.extend([sign, if whole.is_empty() { "0" } else { whole }, point, fraction]);
    Some(())
}

/// Appends printable UTF-8 as it is, and all else as `hex:` and its bytes.
pub fn push_bytes(out: &mut String, bytes: &[u8]) {
    match std::str::from_utf8(bytes) {
        // Text that starts with the prefix is spelled out too, or it could meet a binary key.
        Ok(text) if !text.starts_with(BINARY_PREFIX) && !bytes.iter().any(u8::is_ascii_control) => {
            out.push_str(text)
        }
        _ => {
            out.push_str(BINARY_PREFIX);
            push_hex(out, bytes);
        }
    }
}

pub fn push_hex(out: &mut String, bytes: &[u8]) {
    for byte in bytes {
        let _ = write!(out, "{byte:02x}");
    }
}

/// The bytes behind a spelling that begins with `hex:`.
pub fn bytes_of(spelled: &str) -> Option<Vec<u8>> {
    let (pairs, []) = spelled.strip_prefix(BINARY_PREFIX)?.as_bytes().as_chunks::<2>() else { return None };
    let digit = |byte: u8| char::from(byte).to_digit(16);
    pairs.iter().map(|[high, low]| Some((digit(*high)? * 16 + digit(*low)?) as u8)).collect()
}

/// As Kafka's serializers write a short, an integer and a long.
pub fn integer(bytes: &[u8]) -> Option<i64> {
    let sign = i64::from(*bytes.first()? as i8 >> 7);
    matches!(bytes.len(), 2 | 4 | 8)
        .then(|| bytes.iter().fold(sign, |number, byte| number << 8 | i64::from(*byte)))
}
