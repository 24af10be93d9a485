//! Stores the large payloads of what a worker sends to the server. Inside the SDK, each replay would store them again.

use prost::Message;

use crate::temporal::api::command::v1::command::Attributes;
use crate::temporal::api::common::v1::Payloads;
use crate::temporal::api::update::v1::{Response, outcome};
use crate::temporal::api::workflowservice::v1::RespondWorkflowTaskCompletedRequest;
use crate::temporal::{CallError, Owner, Storage};

pub async fn store_all(
    storage: &Storage,
    owner: &Owner,
    payloads: Option<&mut Payloads>,
) -> Result<(), CallError> {
    let Some(Payloads { payloads }) = payloads else { return Ok(()) };
    for payload in payloads {
        storage.store_if_large(owner, payload).await?;
    }
    Ok(())
}

pub async fn store_in_completion(
    storage: &Storage,
    owner: &Owner,
    completion: &mut RespondWorkflowTaskCompletedRequest,
) -> Result<(), CallError> {
    for command in &mut completion.commands {
        let payloads = match &mut command.attributes {
            Some(Attributes::ScheduleActivityTaskCommandAttributes(activity)) => activity.input.as_mut(),
            Some(Attributes::ContinueAsNewWorkflowExecutionCommandAttributes(next)) => next.input.as_mut(),
            _ => None,
        };
        store_all(storage, owner, payloads).await?;
    }
    for result in completion.query_results.values_mut() {
        store_all(storage, owner, result.answer.as_mut()).await?;
    }
    for message in &mut completion.messages {
        let Some(body) = message.body.as_mut().filter(|body| body.type_url.ends_with("update.v1.Response"))
        else {
            continue;
        };
        let mut response = Response::decode(body.value.as_slice()).unwrap_or_default();
        if let Some(outcome::Value::Success(result)) =
            response.outcome.as_mut().and_then(|it| it.value.as_mut())
        {
            store_all(storage, owner, Some(result)).await?;
            body.value = response.encode_to_vec();
        }
    }
    Ok(())
}
