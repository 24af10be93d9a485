//! What a lane's calls have left it in, and why its records wait.

use crate::temporal::CallError;

impl LaneState {
    pub fn after(self, event: LaneEvent) -> Self {
        use {LaneEvent::*, LaneState::*};
        match (self, event) {
            (_, Settled) => Sending,
            (_, NoWorkflow) => AwaitingWorkflow,
            (_, NoAnswer) => Unanswered,
            (AwaitingWorkflow, WaitEnded | HeadChanged) => Sending,
            (Unanswered, LookedUp) => Resending,
            (Unanswered, HeadChanged) => Unsure,
            (Unsure, LookedUp) | (Resending, HeadChanged) => Sending,
            (state, WaitEnded | HeadChanged | LookedUp) => state,
        }
    }

    /// Whether the history must be asked before anything is sent.
    pub fn needs_lookup(self) -> bool {
        matches!(self, Self::Unanswered | Self::Unsure)
    }

    /// Whether the head must go again as it is: only then does Temporal know a late first try by its request ID.
    pub fn may_land_late(self) -> bool {
        matches!(self, Self::Unanswered | Self::Resending)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum LaneState {
    Sending,
    /// The head is a signal, and found no open run.
    AwaitingWorkflow,
    /// The head was sent and no answer came. It may be in the history, or may yet land.
    Unanswered,
    /// The history did not have it, but it may yet land.
    Resending,
    /// The head is no longer the one that went unanswered, but some of its records may be in the history.
    Unsure,
}

pub enum LaneEvent {
    /// The head was delivered, or is a duplicate or a dead letter.
    Settled,
    NoWorkflow,
    NoAnswer,
    LookedUp,
    /// The head no longer waits for a run: it was given up or overtaken, or something else holds it.
    WaitEnded,
    /// The head was split, or lost some of its records.
    HeadChanged,
}

/// Why a lane's records are not delivered yet.
pub enum Wait {
    /// For their linger, the rate, a commit or a free call.
    Turn,
    /// For their window to end.
    Window,
    /// For that or for their turn, in Kafka and with no lane.
    Parked,
    /// For their ID's last run to end, or for a slot of `max_running`.
    Queue,
    /// For their group's standalone activity to end.
    Activity,
    /// For their workflow to have an open run.
    Workflow,
    /// For an operator to resume its group or its route.
    Paused,
    /// For the run to end: its history is at the guard's mark, or it is closing.
    NextRun(String),
    /// For a call that failed to be tried again.
    Retry(CallError),
}

impl Wait {
    /// As the metrics and the status page name it.
    pub fn reason(&self) -> &'static str {
        match self {
            Self::Turn | Self::Window => "rate",
            Self::Parked => "parked",
            Self::Queue => "queue",
            Self::Activity => "activity",
            Self::Paused => "paused",
            Self::Workflow => "no_workflow",
            Self::NextRun(_) => "history",
            Self::Retry(error) => error.cause.label(),
        }
    }

    /// What holds the lane, in words. None for a wait that is no hold.
    pub fn hold(&self) -> Option<&str> {
        match self {
            Self::NextRun(detail) | Self::Retry(CallError { message: detail, .. }) => Some(detail),
            Self::Turn
            | Self::Window
            | Self::Parked
            | Self::Queue
            | Self::Activity
            | Self::Workflow
            | Self::Paused => None,
        }
    }
}
