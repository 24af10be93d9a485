//! `delivery: signal` signals a workflow that something else starts.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;

use super::Deliverer;
use crate::bridge::core::{Answer, CallPolicy};
use crate::bridge::deliver::attempt::{Attempt, Meters};
use crate::bridge::deliver::request::RequestSource;
use crate::config::Route;
use crate::temporal::api::common::v1::WorkflowExecution;
use crate::temporal::api::workflowservice::v1::SignalWorkflowExecutionRequest;
use crate::temporal::{CallError, Cause, Deliverable, Owner, RequestParts, Service, argument_payloads};

pub struct SignalDelivery;

impl Deliverer for SignalDelivery {
    fn policy(&self, route: &Route) -> CallPolicy {
        CallPolicy { missing_workflow: Some(route.missing_workflow), ..CallPolicy::INTO_HISTORY }
    }

    fn send(
        &self,
        source: &RequestSource,
        attempt: Arc<Attempt>,
    ) -> BoxFuture<'static, Result<Answer, CallError>> {
        let (signal_name, input) = source.signal();
        let request = SignalWorkflowExecutionRequest {
            workflow_execution: Some(WorkflowExecution {
                workflow_id: source.workflow_id(),
                run_id: String::new(),
            }),
            request_id: source.request_id(),
            header: source.header(),
            signal_name,
            input,
            ..Default::default()
        };
        async move { attempt.send(request).await }.boxed()
    }

    fn answer_to(&self, error: CallError, _: &Attempt) -> Result<Answer, CallError> {
        if error.cause == Cause::NotFound { Ok(Answer::NoWorkflow) } else { Err(error) }
    }

    fn count(&self, meters: &Meters, items: usize) {
        meters.count_signal(items);
    }

    fn verb(&self, signal_name: &str) -> String {
        format!("signals {signal_name:?} to ")
    }
}

impl Deliverable for SignalWorkflowExecutionRequest {
    type Answer = Answer;

    fn parts(&mut self) -> RequestParts<'_> {
        let workflow_id = self.workflow_execution.clone().unwrap_or_default().workflow_id;
        RequestParts {
            namespace: &mut self.namespace,
            identity: &mut self.identity,
            owner: Owner::of_start(&None, &workflow_id),
            search_attributes: None,
            payloads: argument_payloads(&mut self.input).collect(),
        }
    }

    async fn send(request: tonic::Request<Self>, mut service: Service) -> tonic::Result<Answer> {
        service.signal_workflow_execution(request).await.map(|_| Answer::Accepted { started: false })
    }
}
