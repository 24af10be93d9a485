//! How long the bridge remembers item keys, for workflows that do not drop a producer's resends themselves.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{OnDuplicate, Route, Span, WhenOpen};

#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Resends {
    /// For your own workflows: a record is dropped if it is produced within this time of the delivery of one with its `item_key`. `0s` turns that off.
    pub window: Span,
    /// How many of the route's latest keys a replica remembers at least. Each takes up to 80 bytes.
    #[schemars(range(min = 1000, max = 10_000_000))]
    pub keys: u32,
}

impl Default for Resends {
    fn default() -> Self {
        Self { window: Span::seconds(600), keys: 100_000 }
    }
}

impl Route {
    /// Of one case. An accumulator drops resends itself, and so does Temporal for a start whose ID is taken.
    pub fn drops_resends(&self) -> bool {
        let is_for_own_workflow = match self.delivery {
            it if it.sends_signals() => {
                !self.uses_accumulator() && self.accumulator.on_duplicate == OnDuplicate::KeepFirst
            }
            it if it.runs_each_record() => self.workflow.when_open != WhenOpen::Skip,
            it => it.sends_updates() || self.has_activity_for_each_record(),
        };
        is_for_own_workflow && self.item_key.is_some() && !self.resends.window.0.is_zero()
    }
}
