//! An item's value as a whole argument, in the encoding that its route's `payload` asks for.

use prost::Message as _;
use prost_reflect::{DynamicMessage, ReflectMessage};

use super::decoder::Keyed;
use super::{DlqCause, Refusal, protobuf};
use crate::config::PayloadFormat;
use crate::wire::Encoding;
use crate::wire::reference::REFERENCE_TYPE;

impl Keyed<'_> {
    /// Appends the payload's data.
    pub fn write_payload(&self, out: &mut Vec<u8>) -> Result<Encoding, Refusal> {
        match (self.case_payload, self.fields.view.record.value) {
            (PayloadFormat::Json, _) => {
                self.write_value(out);
                Ok(Encoding::Json)
            }
            (_, None) => Ok(Encoding::Null),
            (PayloadFormat::Bytes, Some(bytes)) => {
                out.extend_from_slice(bytes);
                Ok(Encoding::Bytes)
            }
            (PayloadFormat::ProtobufJson, Some(_)) => {
                self.write_value(out);
                self.with_message(|_, _| {}).map(Encoding::ProtobufJson)
            }
            (PayloadFormat::Protobuf, Some(bytes)) => self
                .with_message(|message, whole| match whole {
                    Some(whole) => out.extend_from_slice(whole.bytes(bytes)),
                    // Decoding keeps the fields that the schema lacks, so they are written again.
                    None => out.extend(message.encode_to_vec()),
                })
                .map(Encoding::Protobuf),
        }
    }

    /// `take` gets the item's message, and the record's where that is the same. Returns the message's full name.
    fn with_message(
        &self,
        take: impl FnOnce(&DynamicMessage, Option<&protobuf::Message>),
    ) -> Result<String, Refusal> {
        let found =
            self.fields.view.value.message().zip(self.value_path).and_then(|((whole, start), path)| {
                let steps = [start, &path.steps].concat();
                protobuf::find_message(&whole.tree, &steps, |message| {
                    take(message, steps.is_empty().then_some(whole));
                    message.descriptor().full_name().to_owned()
                })
            });
        match found {
            Some(name) if name == REFERENCE_TYPE => Err(DlqCause::BadValue
                .because(format!("the value is a {name}, for which a worker would fetch another payload"))),
            Some(name) => Ok(name),
            None => Err(DlqCause::BadValue.because(
                "the item's value is no Protobuf message, and `payload` needs one; let `item_value` and `split` pick a message, or set `payload: json`",
            )),
        }
    }
}
