//! The ways in which a record can reach Temporal, and what each does with a route's settings.
//!
//! The rest of weir asks these questions, and names no delivery. Each one's call is in `bridge/deliver/deliveries`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Delivery {
    #[default]
    SignalWithStart,
    Start,
    Signal,
    Update,
    UpdateWithStart,
    Cancel,
    Terminate,
    Activity,
}

impl Delivery {
    pub fn starts_workflows(self) -> bool {
        matches!(self, Self::SignalWithStart | Self::Start | Self::UpdateWithStart)
    }

    /// A standalone activity, whose ID is what `workflow.id` gives.
    pub fn starts_activities(self) -> bool {
        self == Self::Activity
    }

    /// A workflow or an activity.
    pub fn starts_executions(self) -> bool {
        self.starts_workflows() || self.starts_activities()
    }

    /// Its items travel as `signal` says.
    pub fn sends_signals(self) -> bool {
        matches!(self, Self::SignalWithStart | Self::Signal)
    }

    pub fn sends_updates(self) -> bool {
        matches!(self, Self::Update | Self::UpdateWithStart)
    }

    /// Its calls carry nothing of a record's value.
    pub fn ends_workflows(self) -> bool {
        matches!(self, Self::Cancel | Self::Terminate)
    }

    /// Each record has a run of its own, and is its input.
    pub fn runs_each_record(self) -> bool {
        self == Self::Start
    }

    pub fn can_feed_accumulator(self) -> bool {
        self.starts_workflows() && self.sends_signals()
    }
}
