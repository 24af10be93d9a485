//! Why a payload from someone else cannot be read.

use temporalio_common::protos::temporal::api::common::v1::Payload;

#[derive(Clone, Copy, PartialEq, Debug, thiserror::Error)]
pub enum Unreadable {
    #[error(
        "it is a reference to external storage, which weir cannot fetch; raise the sender's size threshold"
    )]
    ExternalStorage,
    #[error("it is not JSON; an encoded namespace needs temporal.codec")]
    Encoded,
    #[error("its JSON has another shape than expected")]
    Malformed,
}

impl Unreadable {
    pub const ALL: [Self; 3] = [Self::ExternalStorage, Self::Encoded, Self::Malformed];

    /// For a payload that was found unreadable, or that is missing.
    pub fn cause_of(payload: Option<&Payload>) -> Self {
        let is_encoded = |payload: &Payload| {
            let encoding = metadata(payload, "encoding");
            !encoding.starts_with(b"json/") && !matches!(encoding, b"" | b"binary/null")
        };
        match payload {
            Some(payload) if is_reference(payload) => Self::ExternalStorage,
            Some(payload) if is_encoded(payload) => Self::Encoded,
            _ => Self::Malformed,
        }
    }

    pub fn label(self) -> &'static str {
        match self {
            Self::ExternalStorage => "external_storage",
            Self::Encoded => "encoded",
            Self::Malformed => "malformed",
        }
    }
}

fn metadata<'a>(payload: &'a Payload, name: &str) -> &'a [u8] {
    payload.metadata.get(name).map_or(&[], Vec::as_slice)
}

/// A reference is itself JSON, and would pass for any type whose fields are optional. The SDKs mark it in these ways.
pub fn is_reference(payload: &Payload) -> bool {
    !payload.external_payloads.is_empty()
        || metadata(payload, "messageType") == b"temporal.api.sdk.v1.ExternalStorageReference"
        || metadata(payload, "encoding") == b"json/external-storage-reference"
        || metadata(payload, "__temporal_external_storage_reference") == b"true"
}
