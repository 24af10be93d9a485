//! The encodings by which Temporal's SDKs choose a payload's converter.

use temporalio_common::protos::temporal::api::common::v1::Payload;

use super::JSON_PLAIN;

pub const MESSAGE_TYPE: &str = "messageType";

/// The two of Protobuf have the message's full name.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Encoding {
    #[default]
    Json,
    Null,
    Bytes,
    Protobuf(String),
    ProtobufJson(String),
}

impl Encoding {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Json => JSON_PLAIN,
            Self::Null => "binary/null",
            Self::Bytes => "binary/plain",
            Self::Protobuf(_) => "binary/protobuf",
            Self::ProtobufJson(_) => "json/protobuf",
        }
    }

    pub fn message_type(&self) -> Option<&str> {
        if let Self::Protobuf(name) | Self::ProtobufJson(name) = self { Some(name) } else { None }
    }

    pub fn payload(&self, data: Vec<u8>) -> Payload {
        let message_type = self.message_type().map(|name| (MESSAGE_TYPE.into(), name.into()));
        let metadata = message_type.into_iter().chain([("encoding".into(), self.name().into())]).collect();
        Payload { metadata, data, ..Payload::default() }
    }
}
