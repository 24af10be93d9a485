//! Makes an outcome of a result or a failure, through the codec and external storage.

use serde::Deserialize;

use super::api::common::v1::{Payload, Payloads};
use super::api::failure::v1::Failure;
use super::api::failure::v1::failure::FailureInfo;
use super::{CallResult, Cause, Temporal};
use crate::wire::Unreadable;
use crate::wire::outcome::{self, Outcome, Status};
use crate::wire::reference::is_reference;

/// Of one failure and its causes. Each may cost a call to the codec.
const MAX_FAILURES: usize = 10;

/// What an SDK moves into a payload, so that a codec can hide it.
#[derive(Deserialize)]
struct EncodedAttributes {
    message: String,
}

fn type_of(failure: &Failure) -> &str {
    match &failure.failure_info {
        Some(FailureInfo::ApplicationFailureInfo(info)) => &info.r#type,
        Some(FailureInfo::TimeoutFailureInfo(_)) => "TimeoutFailure",
        Some(FailureInfo::CanceledFailureInfo(_)) => "CanceledFailure",
        Some(FailureInfo::TerminatedFailureInfo(_)) => "TerminatedFailure",
        Some(FailureInfo::ServerFailureInfo(_)) => "ServerFailure",
        Some(FailureInfo::ResetWorkflowFailureInfo(_)) => "ResetWorkflowFailure",
        Some(FailureInfo::ActivityFailureInfo(_)) => "ActivityFailure",
        Some(FailureInfo::ChildWorkflowExecutionFailureInfo(_)) => "ChildWorkflowFailure",
        Some(FailureInfo::NexusOperationExecutionFailureInfo(_)) => "NexusOperationFailure",
        Some(FailureInfo::NexusHandlerFailureInfo(_)) => "NexusHandlerFailure",
        None => "",
    }
}

impl Temporal {
    pub async fn outcome_of_result(
        &self,
        workflow_id: &str,
        run_id: &str,
        result: Option<Payloads>,
    ) -> CallResult<Outcome> {
        let outcome = Outcome::new(Status::Completed, workflow_id, run_id);
        // Each SDK returns one value at most.
        let Some(payload) = result.unwrap_or_default().payloads.into_iter().next() else {
            return Ok(outcome);
        };
        Ok(outcome.with_result(&self.plain_payload(payload).await?))
    }

    pub async fn outcome_of_failure(
        &self,
        status: Status,
        workflow_id: &str,
        run_id: &str,
        failure: Failure,
    ) -> CallResult<Outcome> {
        let chain: Vec<_> =
            std::iter::successors(Some(&failure), |it| it.cause.as_deref()).take(MAX_FAILURES).collect();
        let mut cause = None;
        for failure in chain.into_iter().rev() {
            let (message, r#type) = (self.message_of(failure).await?, type_of(failure).into());
            cause = Some(outcome::Failure { message, r#type, cause: cause.map(Box::new) });
        }
        Ok(Outcome { failure: cause, ..Outcome::new(status, workflow_id, run_id) })
    }

    /// Without the codec that hid it, that is the SDK's "Encoded failure".
    async fn message_of(&self, failure: &Failure) -> CallResult<String> {
        let Some(encoded) = failure.encoded_attributes.clone() else { return Ok(failure.message.clone()) };
        let attributes =
            serde_json::from_slice::<EncodedAttributes>(&self.plain_payload(encoded).await?.data);
        Ok(attributes.map_or_else(|_| failure.message.clone(), |attributes| attributes.message))
    }

    /// A reference is JSON too, and must not pass for what it names.
    pub(super) async fn plain_payload(&self, payload: Payload) -> CallResult<Payload> {
        if self.storage().is_none() && is_reference(&payload) {
            let why = Unreadable::ExternalStorage;
            return Err(Cause::ExternalStorage.because(format_args!("the outcome cannot be read: {why}")));
        }
        Ok(self.inbound(vec![payload]).await?.pop().unwrap_or_default())
    }
}
