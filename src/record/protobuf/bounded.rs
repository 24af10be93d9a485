//! Decoding builds a tree, in which a value of one byte takes dozens. So a large message's values are counted first.

use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};
use prost_reflect::{DynamicMessage, Kind, MessageDescriptor};

use crate::record::json::MAX_DEPTH;

const MAX_VALUES: usize = 2 << 20;

pub fn decode(descriptor: &MessageDescriptor, bytes: &[u8]) -> Result<DynamicMessage, String> {
    if bytes.len() > MAX_VALUES && count(descriptor, bytes, 0).unwrap_or(bytes.len()) > MAX_VALUES {
        return Err(format!("it is broken, or has over {MAX_VALUES} values"));
    }
    DynamicMessage::decode(descriptor.clone(), bytes).map_err(|error| error.to_string())
}

/// At least as many as it has. None where it is broken.
fn count(descriptor: &MessageDescriptor, mut bytes: &[u8], depth: usize) -> Option<usize> {
    let mut values = 0;
    while !bytes.is_empty() {
        let (number, wire_type) = decode_key(&mut bytes).ok()?;
        if wire_type != WireType::LengthDelimited {
            let before = bytes.len();
            skip_field(wire_type, number, &mut bytes, DecodeContext::default()).ok()?;
            values += if wire_type == WireType::StartGroup { before - bytes.len() } else { 1 };
            continue;
        }
        let length = usize::try_from(decode_varint(&mut bytes).ok()?).ok()?;
        let inner = bytes.split_off(..length)?;
        let field = descriptor.get_field(number).map(|field| field.kind());
        values += 1 + match field.or_else(|| descriptor.get_extension(number).map(|field| field.kind())) {
            None | Some(Kind::String | Kind::Bytes) => 0,
            Some(Kind::Message(message)) if depth < MAX_DEPTH => count(&message, inner, depth + 1)?,
            Some(_) => length,
        };
    }
    Some(values)
}

#[cfg(test)]
mod tests {
    use prost::Message;
    use prost_reflect::ReflectMessage;
    use prost_types::{ListValue, Value};

    use super::*;

    #[test]
    fn a_large_message_is_refused_only_for_its_count_of_values() {
        let descriptor = ListValue::default().descriptor();
        let long_text = ListValue { values: vec![Value::from("x".repeat(2 * MAX_VALUES))] };
        assert!(decode(&descriptor, &long_text.encode_to_vec()).is_ok());
        let empty_values = [0x0a, 0].repeat(MAX_VALUES + 1);
        assert!(decode(&descriptor, &empty_values).unwrap_err().contains("values"));
    }
}
