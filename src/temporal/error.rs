//! Why a call failed. One gRPC code covers causes that need opposite handling, so details and messages decide.

use prost::Message;
use temporalio_common::protos::google::rpc;
use tonic::{Code, Status};

use super::api::enums::v1::ResourceExhaustedCause;
use super::api::errordetails::v1::multi_operation_execution_failure::OperationStatus;
use super::api::errordetails::v1::{MultiOperationExecutionFailure, ResourceExhaustedFailure};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Cause {
    /// No answer, or none that says what happened.
    Unreachable,
    /// The server or namespace is over a rate or resource limit.
    Overloaded,
    /// One workflow is locked or closing.
    Busy,
    /// The run has all the signals or updates that it may.
    RunFull,
    /// A lookup needs a list, and the visibility store is slow or fails.
    Visibility,
    /// A lookup would be answered from a standby cluster's older copy.
    Standby,
    NamespaceMissing,
    /// The credential is refused.
    Denied,
    /// The payload or message is over a size limit.
    TooLarge,
    /// A search attribute's value is not of its type.
    BadAttribute,
    /// No such workflow or run.
    NotFound,
    /// The ID's workflow is open, or its reuse policy rules another out.
    AlreadyStarted,
    /// The request is refused for another reason, such as an unknown search attribute.
    Rejected,
    /// The server has no standalone activities.
    NoActivities,
    /// No worker has taken an update. One that comes later may still find it.
    NoWorker,
    /// The workflow has rejected an update.
    UpdateRejected,
    /// The handler of an update takes long.
    SlowHandler,
    /// An update's reply cannot be written to Kafka.
    Reply,
    /// The payload codec failed.
    Codec,
    /// A payload cannot be written to external storage, or read from it.
    ExternalStorage,
    /// weir's own code failed, before or after the request was sent.
    Panic,
}

impl Cause {
    pub fn label(self) -> &'static str {
        match self {
            Self::Unreachable => "unreachable",
            Self::Overloaded => "overloaded",
            Self::Busy => "busy",
            Self::RunFull => "run_full",
            Self::Visibility => "visibility",
            Self::Standby => "standby",
            Self::NamespaceMissing => "namespace_missing",
            Self::Denied => "denied",
            Self::TooLarge => "too_large",
            Self::NotFound => "not_found",
            Self::AlreadyStarted => "already_started",
            Self::Rejected | Self::NoActivities | Self::BadAttribute | Self::UpdateRejected => "rejected",
            Self::NoWorker => "no_worker",
            Self::SlowHandler => "slow_handler",
            Self::Reply => "reply",
            Self::Codec => "codec",
            Self::ExternalStorage => "external_storage",
            Self::Panic => "panic",
        }
    }

    /// Whether calls for other workflows are likely to fail too.
    pub fn is_widespread(self) -> bool {
        matches!(
            self,
            Self::Unreachable | Self::Overloaded | Self::NamespaceMissing | Self::Denied | Self::Codec
        )
    }

    /// Whether what was asked for cannot exist there, so that a search may take the error for an empty answer.
    pub fn leaves_nothing_to_find(self) -> bool {
        matches!(self, Self::NamespaceMissing | Self::NoActivities)
    }

    /// Whether the request may yet reach the server, or be carried out there.
    pub fn may_be_under_way(self) -> bool {
        matches!(self, Self::Unreachable | Self::Panic)
    }

    /// Temporal's frontend retries inside, so even a refusal for load may follow a write that landed.
    pub fn may_have_landed(self) -> bool {
        self.may_be_under_way() || matches!(self, Self::Overloaded | Self::Busy | Self::NoWorker)
    }

    pub fn because(self, message: impl std::fmt::Display) -> CallError {
        CallError { cause: self, message: format!("{message:#}") }
    }
}

pub type CallResult<T> = Result<T, CallError>;

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct CallError {
    pub cause: Cause,
    pub message: String,
}

/// The error of an update-with-start says only that one of its parts failed. The other part is then aborted.
fn failed_operation(type_url: &str, detail: &[u8]) -> Option<Status> {
    let failure = type_url
        .ends_with("MultiOperationExecutionFailure")
        .then(|| MultiOperationExecutionFailure::decode(detail))?;
    let has_failed = |it: &OperationStatus| ![Code::Ok, Code::Aborted].contains(&Code::from_i32(it.code));
    // It has the fields of gRPC's own status.
    let failed = failure.ok()?.statuses.into_iter().find(has_failed)?;
    Some(Status::with_details(Code::from_i32(failed.code), &failed.message, failed.encode_to_vec().into()))
}

impl From<Status> for CallError {
    fn from(status: Status) -> Self {
        let details = rpc::Status::decode(status.details()).unwrap_or_default().details;
        let detail = details.into_iter().next().unwrap_or_default();
        if let Some(inner) = failed_operation(&detail.type_url, &detail.value) {
            return inner.into();
        }
        let text = status.message().to_lowercase();
        if status.code() == Code::Unimplemented && text.contains("activity") {
            return Cause::NoActivities.because(format_args!(
                "this Temporal server has no standalone activities, which `delivery: activity` needs; use 1.32 or later with activity.enableStandalone on. Or leave `delivery` out, so that an accumulator runs the activity; records that were read keep their rules, so then stop weir and reset the group's offsets to where they are ({})",
                status.message()
            ));
        }
        let busy = || {
            ResourceExhaustedFailure::decode(detail.value.as_slice())
                .is_ok_and(|failure| failure.cause() == ResourceExhaustedCause::BusyWorkflow)
        };
        let is_over_size_limit = text.contains("blob data size exceeds limit")
            || text.contains("memo size exceeds limit")
            || text.contains("input exceeds length limit")
            || (text.contains("search attribute") && text.contains("exceeds size limit"));
        let cause = match status.code() {
            Code::ResourceExhausted | Code::OutOfRange if text.contains("larger than max") => Cause::TooLarge,
            Code::ResourceExhausted if text.contains("in-flight updates") => Cause::Busy,
            Code::FailedPrecondition
                if text.contains("distinct updates") || text.contains("total updates") =>
            {
                Cause::RunFull
            }
            Code::ResourceExhausted if busy() => Cause::Busy,
            Code::ResourceExhausted => Cause::Overloaded,
            Code::InvalidArgument if is_over_size_limit => Cause::TooLarge,
            Code::InvalidArgument if text.contains("invalid value for search attribute") => {
                Cause::BadAttribute
            }
            Code::InvalidArgument if text.contains("limit for signal events") => Cause::RunFull,
            Code::NotFound if detail.type_url.contains("Namespace") || text.starts_with("namespace") => {
                Cause::NamespaceMissing
            }
            Code::FailedPrecondition if detail.type_url.contains("Namespace") => Cause::NamespaceMissing,
            Code::NotFound => Cause::NotFound,
            Code::PermissionDenied | Code::Unauthenticated => Cause::Denied,
            Code::AlreadyExists => Cause::AlreadyStarted,
            Code::InvalidArgument | Code::FailedPrecondition | Code::Unimplemented => Cause::Rejected,
            _ => Cause::Unreachable,
        };
        // A transport error's own message is only "transport error".
        match std::iter::successors(std::error::Error::source(&status), |error| error.source()).last() {
            Some(root) if root.to_string() != status.message() => {
                cause.because(format_args!("{}: {root}", status.message()))
            }
            _ => cause.because(status.message()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_code_is_told_apart_by_its_cause() {
        let exhausted = |cause: ResourceExhaustedCause| {
            let value =
                ResourceExhaustedFailure { cause: cause.into(), ..Default::default() }.encode_to_vec();
            let mut details = rpc::Status { details: vec![Default::default()], ..Default::default() };
            details.details[0].value = value;
            Status::with_details(Code::ResourceExhausted, "limit", details.encode_to_vec().into())
        };
        for (status, cause) in [
            (exhausted(ResourceExhaustedCause::BusyWorkflow), Cause::Busy),
            (exhausted(ResourceExhaustedCause::RpsLimit), Cause::Overloaded),
            (Status::resource_exhausted("grpc: received message larger than max (5 vs. 4)"), Cause::TooLarge),
            (Status::invalid_argument("Blob data size exceeds limit."), Cause::TooLarge),
            (Status::invalid_argument("exceeded workflow execution limit for signal events"), Cause::RunFull),
            (Status::invalid_argument("search attribute Tenant is not defined"), Cause::Rejected),
            (Status::not_found("Namespace billing is not found."), Cause::NamespaceMissing),
            (Status::not_found("workflow not found for ID: namespace"), Cause::NotFound),
            (Status::deadline_exceeded("late"), Cause::Unreachable),
        ] {
            assert_eq!(CallError::from(status.clone()).cause, cause, "{status}");
        }
    }
}
