//! How a workflow or an update ended, as weir writes it to Kafka.

use base64::prelude::*;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};
use temporalio_common::protos::temporal::api::common::v1::Payload;

use super::reference::metadata;
use super::{Encoding, JSON_PLAIN, MESSAGE_TYPE};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Completed,
    Failed,
    Canceled,
    Terminated,
    TimedOut,
    /// Only for an update: the workflow did not accept it.
    Rejected,
}

/// How a workflow or an update ended.
#[derive(Clone, Debug, Serialize, JsonSchema)]
pub struct Outcome {
    pub status: Status,
    pub workflow_id: String,
    /// The workflow's last run, or the run that had the update.
    pub run_id: String,
    /// What it returned, with its numbers exact. A result that is not JSON is a string of padded base64.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<serde_json::Value>")]
    pub result: Option<Box<RawValue>>,
    /// Only where `result` is base64: Temporal's name for the encoding of those bytes, such as `binary/protobuf`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub encoding: Option<String>,
    /// Only where the result is a Protobuf message: its full name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message_type: Option<String>,
    /// Why it failed, was rejected or was terminated.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failure: Option<Failure>,
    /// Only where the result or the failure is left out: why. The run's history still has it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub omitted: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct Failure {
    pub message: String,
    /// An application error's own type, which may be empty, or Temporal's kind of failure, such as `ActivityFailure`.
    pub r#type: String,
    /// The failure that led to this one, such as an activity's own error.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cause: Option<Box<Failure>>,
}

impl Outcome {
    /// With neither a result nor a failure.
    pub fn new(status: Status, workflow_id: &str, run_id: &str) -> Self {
        Self {
            status,
            workflow_id: workflow_id.into(),
            run_id: run_id.into(),
            result: None,
            encoding: None,
            message_type: None,
            failure: None,
            omitted: None,
        }
    }

    /// The payload has been through the codec.
    pub fn with_result(self, payload: &Payload) -> Self {
        let text = |name| String::from_utf8_lossy(metadata(payload, name)).into_owned();
        let encoding = text("encoding");
        let json = match encoding.as_str() {
            JSON_PLAIN | "json/protobuf" => serde_json::from_slice(&payload.data).ok(),
            name if name == Encoding::Null.name() => Some(RawValue::NULL.to_owned()),
            _ => None,
        };
        Self {
            encoding: json.is_none().then_some(encoding),
            result: json.or_else(|| to_raw_value(&BASE64_STANDARD.encode(&payload.data)).ok()),
            message_type: Some(text(MESSAGE_TYPE)).filter(|name| !name.is_empty()),
            ..self
        }
    }

    /// For Avro, which has no type for any JSON. Base64 is text already.
    pub fn with_result_as_text(&self) -> Self {
        let mut outcome = self.clone();
        if self.encoding.is_none() {
            outcome.result = self.result.as_ref().and_then(|json| to_raw_value(json.get()).ok());
        }
        outcome
    }

    /// The same end, with a reason in place of its result or failure.
    pub fn omitting(&self, why: impl Into<String>) -> Self {
        Self { omitted: Some(why.into()), ..Self::new(self.status, &self.workflow_id, &self.run_id) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::to_json;

    #[test]
    fn a_result_is_its_exact_json_or_else_base64() {
        let message = || "shop.Order".to_owned();
        let exact = r#"{"z":18446744073709551617,"a":0.10}"#;
        for (encoding, data, expected) in [
            (Encoding::Json, exact, exact),
            (Encoding::Null, "", "null"),
            (Encoding::ProtobufJson(message()), "{}", r#"{},"message_type":"shop.Order""#),
            (Encoding::Bytes, "1", r#""MQ==","encoding":"binary/plain""#),
            (Encoding::Json, "NaN", r#""TmFO","encoding":"json/plain""#),
            (
                Encoding::Protobuf(message()),
                "1",
                r#""MQ==","encoding":"binary/protobuf","message_type":"shop.Order""#,
            ),
        ] {
            let outcome =
                Outcome::new(Status::Completed, "w", "r").with_result(&encoding.payload(data.into()));
            assert_eq!(
                String::from_utf8(to_json(&outcome)).unwrap(),
                format!(r#"{{"status":"completed","workflow_id":"w","run_id":"r","result":{expected}}}"#)
            );
        }
    }
}
