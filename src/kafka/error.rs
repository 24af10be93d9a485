//! How Kafka fails, and which failures pass by themselves.

use std::time::Duration;

use rdkafka::ClientContext;
use rdkafka::client::Client;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use tokio_util::sync::CancellationToken;

use crate::telemetry::problems::Component;

const REJOIN_PAUSE: Duration = Duration::from_secs(2);

/// No broker answered. The connection's monitor says why, so others need not report it.
#[derive(Debug, thiserror::Error)]
#[error("no broker answered")]
pub struct Unanswered;

#[derive(Debug, thiserror::Error)]
#[error("{words}")]
pub struct Refused {
    code: RDKafkaErrorCode,
    words: String,
}

impl Refused {
    /// `words` are the broker's own, and may be empty.
    pub fn new(code: RDKafkaErrorCode, words: String) -> Self {
        Self { code, words: if words.is_empty() { code.to_string() } else { words } }
    }
}

/// What an error from a route's poll calls for.
pub enum Failure {
    Fatal,
    /// The consumer has stopped fetching some partition, and does not say which.
    OutOfRange,
    /// The checks of offsets and the connection's monitor report these, with more to say.
    ReportedElsewhere,
    Other,
}

impl Failure {
    pub fn of(error: &KafkaError) -> Self {
        use RDKafkaErrorCode::*;
        if let KafkaError::MessageConsumptionFatal(_) = error {
            return Self::Fatal;
        }
        match error.rdkafka_error_code() {
            Some(AutoOffsetReset | OffsetOutOfRange | LogTruncation) => Self::OutOfRange,
            Some(AllBrokersDown | BrokerTransportFailure | Resolve | Authentication | SSL) => {
                Self::ReportedElsewhere
            }
            Some(UnknownTopicOrPartition | UnknownPartition | UnknownTopic | UnknownTopicId) => {
                Self::ReportedElsewhere
            }
            _ => Self::Other,
        }
    }
}

/// Why the client has failed for good, if it has. Its calls then say only that.
pub fn fatal_error(client: &Client<impl ClientContext>) -> Option<anyhow::Error> {
    client.fatal_error().map(|(code, words)| Refused::new(code, words).into())
}

pub fn code_of(error: &anyhow::Error) -> Option<RDKafkaErrorCode> {
    error.chain().find_map(|cause| {
        let refused = cause.downcast_ref::<Refused>().map(|refused| refused.code);
        refused
            .or_else(|| cause.downcast_ref::<KafkaError>()?.rdkafka_error_code())
            .or_else(|| cause.downcast_ref().copied())
    })
}

pub fn is_denied(error: &anyhow::Error) -> bool {
    use RDKafkaErrorCode::*;
    let denials = [
        TopicAuthorizationFailed,
        GroupAuthorizationFailed,
        ClusterAuthorizationFailed,
        TransactionalIdAuthorizationFailed,
    ];
    code_of(error).is_some_and(|code| denials.contains(&code))
}

/// Whether only a change of rights or settings will end it.
pub fn needs_mending(error: &anyhow::Error) -> bool {
    use RDKafkaErrorCode::*;
    let refusals = [PolicyViolation, InvalidConfig, InvalidRecord, MessageSizeTooLarge, UnsupportedVersion];
    is_denied(error) || code_of(error).is_some_and(|code| refusals.contains(&code))
}

/// Whether a consumer can be told this because a leader or its coordinator has moved.
pub fn is_of_a_move(code: RDKafkaErrorCode) -> bool {
    use RDKafkaErrorCode::*;
    let of_leader = [
        NotLeaderForPartition,
        LeaderNotAvailable,
        FencedLeaderEpoch,
        UnknownLeaderEpoch,
        OffsetNotAvailable,
    ];
    let of_coordinator =
        [NotCoordinator, CoordinatorNotAvailable, CoordinatorLoadInProgress, WaitingForCoordinator];
    let of_either = [RequestTimedOut, OperationTimedOut, TimedOutQueue, NetworkException, DestroyBroker];
    of_leader.contains(&code) || of_coordinator.contains(&code) || of_either.contains(&code)
}

/// rdkafka's errors repeat their causes, which would then be said twice.
pub fn in_words(error: &anyhow::Error) -> String {
    let mut parts: Vec<String> = error.chain().map(ToString::to_string).collect();
    parts.dedup_by(|cause, before| before.contains(cause.as_str()));
    parts.join(": ")
}

/// A leader or coordinator that moves fails calls in many ways, so all but a plain refusal must last to be a problem.
pub fn report(component: &Component, cause: &'static str, error: &anyhow::Error) {
    if needs_mending(error) {
        component.report(cause, in_words(error));
    } else {
        component.report_if_lasting(cause, in_words(error));
    }
}

/// [`report`]s an error, or clears the problem on success.
pub fn track<T>(component: &Component, cause: &'static str, result: anyhow::Result<T>) -> Option<T> {
    result.inspect(|_| component.clear(cause)).inspect_err(|error| report(component, cause, error)).ok()
}

/// Runs a member of a group, and a new one whenever it fails for a cause that someone can mend. It blocks.
pub fn rejoining(
    component: &Component,
    stop: &CancellationToken,
    mut be_member: impl FnMut() -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    use RDKafkaErrorCode::{GroupIdNotFound, GroupMaxSizeReached, UnreleasedInstanceId};
    // A replica restarted under its `group.instance.id` must wait for its old session to end.
    let passes = |error: &_| {
        matches!(code_of(error), Some(GroupIdNotFound | GroupMaxSizeReached | UnreleasedInstanceId))
    };
    loop {
        match be_member() {
            Err(error) if needs_mending(&error) || passes(&error) => component.report("group", error),
            outcome => return outcome,
        }
        std::thread::sleep(REJOIN_PAUSE);
        if stop.is_cancelled() {
            return Ok(());
        }
    }
}
