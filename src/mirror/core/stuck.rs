//! Why a workflow cannot be copied.

use crate::temporal::{CallError, Cause};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StuckReason {
    /// A call to Temporal failed, for none of the reasons below.
    Call(Cause),
    NoWorker,
    /// The run answers no stream query.
    NoStream,
    /// The run is pinned to a worker version which has no workers and will get none.
    VersionDrained,
    /// The run has had a signal, and still awaits its start.
    AwaitsItsStart,
    /// The run closed before its first task.
    NeverRan,
    /// The run shows fewer events than were copied.
    WentBack,
    BadEvent,
    /// Kafka refuses an event.
    TooLarge,
    /// A transaction failed.
    Kafka,
    AckLimit,
    /// The run can be read only by update, and has had as many as it should.
    UpdateLimit,
    /// It can be read only by update, and has closed with events that no update has given.
    ClosedUnread,
}

impl StuckReason {
    pub fn label(self) -> &'static str {
        match self {
            Self::Call(cause) => cause.label(),
            Self::NoWorker => "no_worker",
            Self::NoStream | Self::ClosedUnread => "no_stream",
            Self::VersionDrained => "version_drained",
            Self::AwaitsItsStart | Self::NeverRan => Cause::Rejected.label(),
            Self::WentBack => "went_back",
            Self::BadEvent => "bad_event",
            Self::TooLarge => "too_large",
            Self::Kafka => "kafka",
            Self::AckLimit => "ack_limit",
            Self::UpdateLimit => "update_limit",
        }
    }

    /// Whether one slow query or one failed transaction can give it.
    pub fn may_pass(self) -> bool {
        matches!(
            self,
            Self::Call(Cause::Unreachable | Cause::Overloaded | Cause::Busy) | Self::NoWorker | Self::Kafka
        )
    }

    pub fn because(self, detail: impl Into<String>) -> Stuck {
        Stuck { reason: self, detail: detail.into() }
    }
}

#[derive(Clone, Debug)]
pub struct Stuck {
    pub reason: StuckReason,
    pub detail: String,
}

/// The server and the SDKs tell these apart only in words.
impl From<CallError> for Stuck {
    fn from(CallError { cause, message }: CallError) -> Self {
        let text = message.to_lowercase();
        let says = |words: &str| text.contains(words);
        let is_unknown_query =
            ["not found", "unknown query", "did not register", "no query handler"].map(says);
        let reason = match cause {
            _ if says("task is not scheduled yet") => StuckReason::AwaitsItsStart,
            _ if says("before workflowtaskstarted") => StuckReason::NeverRan,
            Cause::Rejected if says("pinned") && says("is drained") => StuckReason::VersionDrained,
            Cause::Rejected if says("poller") => StuckReason::NoWorker,
            Cause::Rejected if says("__temporal_workflow_stream") && is_unknown_query.contains(&true) => {
                StuckReason::NoStream
            }
            cause => StuckReason::Call(cause),
        };
        reason.because(message)
    }
}

pub enum WriteError {
    /// Kafka refused one of the records. None of them was written.
    Refused { largest_event: usize, why: String },
    /// The shard's state is unknown. It must be opened again.
    Broken,
}

impl From<WriteError> for Stuck {
    fn from(error: WriteError) -> Self {
        match error {
            WriteError::Refused { largest_event, why } => StuckReason::TooLarge.because(format!(
                "Kafka refuses an event of {largest_event} bytes; raise the topic's max.message.bytes: {why}"
            )),
            WriteError::Broken => StuckReason::Kafka.because("a transaction failed"),
        }
    }
}
