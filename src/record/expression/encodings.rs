//! The binary forms in which producers write one value into a header or a key.

use cel::common::types::{CelBool, CelDouble, CelInt, CelNull};

use super::{Value, values};
use crate::record::spelling;

/// Big-endian and signed.
pub fn integer(bytes: &[u8]) -> Option<Value> {
    spelling::integer(bytes).map(|number| Box::new(CelInt::from(number)) as Value)
}

/// The other types are too short to tell from other data.
pub fn is_amqp_text(bytes: &[u8]) -> bool {
    matches!(bytes, [0xa1 | 0xa3 | 0xb1 | 0xb3, _, _, ..]) && amqp(bytes).is_some()
}

/// One primitive of AMQP 1.0, whose first byte gives its type. A timestamp is its milliseconds since 1970.
pub fn amqp(bytes: &[u8]) -> Option<Value> {
    let (code, rest) = bytes.split_first()?;
    let unsigned = |bytes: &[u8]| bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte));
    let sized =
        |width| rest.split_at_checked(width).filter(|(length, data)| unsigned(length) == data.len() as u64);
    let text = |bytes| std::str::from_utf8(bytes).ok().map(values::text);
    match (code, rest.len()) {
        (0x40, 0) => Some(Box::new(CelNull)),
        (0x41 | 0x42, 0) | (0x56, 1) => Some(Box::new(CelBool::from(*code == 0x41 || rest == [1]))),
        (0x43 | 0x44, 0) | (0x50 | 0x52 | 0x53, 1) | (0x60, 2) | (0x70, 4) | (0x80, 8) => {
            Some(values::unsigned(unsigned(rest)))
        }
        (0x51 | 0x54 | 0x55, 1) => Some(Box::new(CelInt::from(i64::from(rest[0] as i8)))),
        (0x61, 2) | (0x71, 4) | (0x81 | 0x83, 8) => integer(rest),
        (0x72, 4) => Some(Box::new(CelDouble::from(
            f32::from_bits(unsigned(rest) as u32).to_string().parse::<f64>().ok()?,
        ))),
        (0x82, 8) => Some(Box::new(CelDouble::from(f64::from_bits(unsigned(rest))))),
        (0x98, 16) => Some(values::text(uuid::Uuid::from_slice(rest).ok()?.to_string())),
        (0xa0 | 0xa1 | 0xa3, _) => text(sized(1)?.1),
        (0xb0 | 0xb1 | 0xb3, _) => text(sized(4)?.1),
        _ => None,
    }
}
