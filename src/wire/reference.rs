//! Temporal's reference to a payload in external storage, as the SDKs' S3 driver writes it.

use serde::{Deserialize, Serialize};
use temporalio_common::protos::temporal::api::common::v1::Payload;
use temporalio_common::protos::temporal::api::common::v1::payload::ExternalPayloadDetails;

use super::{Encoding, MESSAGE_TYPE};

pub const REFERENCE_TYPE: &str = "temporal.api.sdk.v1.ExternalStorageReference";
/// On a reference that has itself been through the codec.
pub const ENCODED_MARK: &str = "__temporal_external_storage_reference";
pub const SHA256: &str = "sha256";

/// Where the serialised payload is, and its hash.
#[derive(Clone, Debug, Deserialize, Serialize, PartialEq)]
#[serde(from = "SpelledClaim", into = "SpelledClaim")]
pub struct Claim {
    pub bucket: String,
    pub key: String,
    pub hash_algorithm: String,
    pub hash_value: String,
}

/// TypeScript's driver spells the hash's keys in camel case, and the others do not. Each reads only its own.
#[derive(Deserialize, Serialize)]
struct SpelledClaim {
    bucket: String,
    key: String,
    hash_algorithm: Option<String>,
    hash_value: Option<String>,
    #[serde(rename = "hashAlgorithm")]
    camel_algorithm: Option<String>,
    #[serde(rename = "hashValue")]
    camel_value: Option<String>,
}

impl From<SpelledClaim> for Claim {
    fn from(spelled: SpelledClaim) -> Self {
        let hash_algorithm = spelled.hash_algorithm.or(spelled.camel_algorithm).unwrap_or_default();
        let hash_value = spelled.hash_value.or(spelled.camel_value).unwrap_or_default();
        Self { bucket: spelled.bucket, key: spelled.key, hash_algorithm, hash_value }
    }
}

impl From<Claim> for SpelledClaim {
    fn from(Claim { bucket, key, hash_algorithm, hash_value }: Claim) -> Self {
        let (hash_algorithm, hash_value) = (Some(hash_algorithm), Some(hash_value));
        let (camel_algorithm, camel_value) = (hash_algorithm.clone(), hash_value.clone());
        Self { bucket, key, hash_algorithm, hash_value, camel_algorithm, camel_value }
    }
}

#[derive(Deserialize)]
struct Reference {
    #[serde(rename = "claimData", alias = "claim_data")]
    claim: Option<Claim>,
    /// Where early SDKs kept it.
    driver_claim: Option<Box<Reference>>,
}

impl Claim {
    /// None for any other payload, and for another driver's reference.
    pub fn of(payload: &Payload) -> Option<Self> {
        if !is_reference(payload) {
            return None;
        }
        let reference: Reference = serde_json::from_slice(&payload.data).ok()?;
        reference.claim.or_else(|| reference.driver_claim?.claim)
    }

    pub fn to_payload(&self, driver_name: &str, stored_bytes: usize) -> Payload {
        let json = serde_json::json!({"claimData": self, "driverName": driver_name}).to_string();
        Payload {
            external_payloads: vec![ExternalPayloadDetails { size_bytes: stored_bytes as i64 }],
            ..Encoding::ProtobufJson(REFERENCE_TYPE.into()).payload(json.into())
        }
    }
}

pub(super) fn metadata<'a>(payload: &'a Payload, name: &str) -> &'a [u8] {
    payload.metadata.get(name).map_or(&[], Vec::as_slice)
}

/// A reference is itself JSON, and would pass for any type whose fields are optional. The SDKs mark it in these ways.
pub fn is_reference(payload: &Payload) -> bool {
    !payload.external_payloads.is_empty()
        || metadata(payload, MESSAGE_TYPE) == REFERENCE_TYPE.as_bytes()
        || metadata(payload, "encoding") == b"json/external-storage-reference"
        || metadata(payload, ENCODED_MARK) == b"true"
}

/// As its sender states it.
pub fn stored_bytes(payload: &Payload) -> usize {
    payload.external_payloads.iter().map(|stored| stored.size_bytes.clamp(0, 1 << 32) as usize).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_claim_is_found_in_each_form_and_only_in_a_reference() {
        let claim = r#"{"bucket": "b", "key": "k", "hash_algorithm": "sha256", "hash_value": "00"}"#;
        let expected: Claim = serde_json::from_str(claim).unwrap();
        let written = expected.to_payload("aws.s3driver", 7);
        let with_data = |data: String| Payload { data: data.into(), ..written.clone() };
        let early = Payload {
            metadata: [("encoding".into(), "json/external-storage-reference".into())].into(),
            data: format!(r#"{{"driver_name": "d", "driver_claim": {{"claim_data": {claim}}}}}"#).into(),
            ..Payload::default()
        };
        let in_camel_case = claim.replace("_a", "A").replace("_v", "V");
        let spelled = [claim, &in_camel_case].map(|it| with_data(format!(r#"{{"claim_data": {it}}}"#)));
        for payload in spelled.into_iter().chain([written.clone(), early]) {
            assert_eq!(Claim::of(&payload).as_ref(), Some(&expected));
        }
        assert_eq!(stored_bytes(&written), 7);
        assert_eq!(Claim::of(&with_data(r#"{"claimData": {"index": "0"}}"#.into())), None);
        assert_eq!(Claim::of(&crate::wire::json_payload(written.data.clone())), None);
    }
}
