//! Why a record gives no item.

use super::schema_id::Wanted;
use crate::config::KeyPath;

#[derive(Debug, PartialEq)]
pub enum Undecoded {
    /// The record can never be delivered.
    Refused(Refusal),
    /// Try again once the decoder has been given this schema.
    NeedsSchema(Wanted),
}

/// Why a record is a dead letter.
#[derive(Clone, Debug, PartialEq)]
pub struct Refusal {
    pub cause: DlqCause,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DlqCause {
    BadValue,
    BadKey,
    UnknownSchema,
    BadSchema,
    NoGroupKey,
    NoItemKey,
    Tombstone,
    TooLarge,
    NoWorkflow,
    NoTimestamp,
    ActivityFailed,
    Rejected,
    Expression,
    Abandoned,
}

impl DlqCause {
    pub const ALL: [Self; 14] = [
        Self::BadValue,
        Self::BadKey,
        Self::UnknownSchema,
        Self::BadSchema,
        Self::NoGroupKey,
        Self::NoItemKey,
        Self::Tombstone,
        Self::TooLarge,
        Self::NoWorkflow,
        Self::NoTimestamp,
        Self::ActivityFailed,
        Self::Rejected,
        Self::Expression,
        Self::Abandoned,
    ];

    pub fn label(self) -> &'static str {
        match self {
            Self::BadValue => "bad_value",
            Self::BadKey => "bad_key",
            Self::UnknownSchema => "unknown_schema",
            Self::BadSchema => "bad_schema",
            Self::NoGroupKey => "no_group_key",
            Self::NoItemKey => "no_item_key",
            Self::Tombstone => "tombstone",
            Self::TooLarge => "too_large",
            Self::NoWorkflow => "no_workflow",
            Self::NoTimestamp => "no_timestamp",
            Self::ActivityFailed => "activity_failed",
            Self::Rejected => "rejected",
            Self::Expression => "expression",
            Self::Abandoned => "abandoned",
        }
    }

    /// Kafka Connect's name for the step that failed.
    pub fn stage(self) -> &'static str {
        match self {
            Self::BadValue | Self::UnknownSchema | Self::BadSchema => "VALUE_CONVERTER",
            Self::BadKey => "KEY_CONVERTER",
            Self::NoGroupKey | Self::NoItemKey | Self::Tombstone | Self::NoTimestamp | Self::Expression => {
                "TRANSFORMATION"
            }
            Self::TooLarge | Self::NoWorkflow | Self::ActivityFailed | Self::Rejected | Self::Abandoned => {
                "TASK_PUT"
            }
        }
    }

    pub fn because(self, message: impl Into<String>) -> Refusal {
        Refusal { cause: self, message: message.into() }
    }
}

impl From<Refusal> for Undecoded {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl Undecoded {
    /// Says which element of a split record a refusal is about.
    pub fn at(mut self, element: &KeyPath) -> Self {
        if let Self::Refused(refusal) = &mut self {
            refusal.message = format!("in the event at {element}: {}", refusal.message);
        }
        self
    }
}
