//! Why a payload from someone else cannot be read.

use temporalio_common::protos::temporal::api::common::v1::Payload;

use super::reference::{is_reference, metadata};

#[derive(Clone, Copy, PartialEq, Debug, thiserror::Error)]
pub enum Unreadable {
    #[error(
        "it is a reference to external storage; temporal.external_storage lets weir read those of the S3 driver"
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
