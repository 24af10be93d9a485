//! How a record's value reaches a workflow, where it is a whole argument.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{JsonTemplate, Route};

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum PayloadFormat {
    Json,
    Protobuf,
    ProtobufJson,
    Bytes,
}

/// These are for one case.
impl Route {
    pub fn passes_whole_values(&self) -> bool {
        let in_args = match &self.workflow.args {
            Some(args) => self.delivery.starts_workflows() && args.iter().any(JsonTemplate::is_whole_value),
            None => self.delivery.runs_each_record(),
        };
        in_args
            || self.delivery.sends_updates()
            || self.has_activity_for_each_record()
            || (self.delivery.sends_signals() && !self.sends_batches())
    }

    /// JSON where the setting has nothing to encode.
    pub fn payload(&self) -> PayloadFormat {
        self.payload.filter(|_| self.passes_whole_values()).unwrap_or(PayloadFormat::Json)
    }
}
