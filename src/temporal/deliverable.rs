//! The requests that carry records to a workflow.

use std::collections::BTreeMap;

use super::Owner;
use super::api::common::v1::{Memo, Payload, Payloads, SearchAttributes};
use super::api::workflowservice::v1::{
    SignalWithStartWorkflowExecutionRequest, SignalWorkflowExecutionRequest, StartWorkflowExecutionRequest,
};

pub enum Deliverable {
    SignalWithStart(Box<SignalWithStartWorkflowExecutionRequest>),
    Start(Box<StartWorkflowExecutionRequest>),
    Signal(Box<SignalWorkflowExecutionRequest>),
}

fn arguments(input: &mut Option<Payloads>) -> impl Iterator<Item = &mut Payload> {
    input.iter_mut().flat_map(|input| &mut input.payloads)
}

fn memo(memo: &mut Option<Memo>) -> impl Iterator<Item = &mut Payload> {
    // In one order, so that a retry's payloads can take the places of its first try's.
    memo.iter_mut().flat_map(|memo| memo.fields.iter_mut().collect::<BTreeMap<_, _>>().into_values())
}

impl Deliverable {
    pub(super) fn owner(&self) -> Owner {
        let (kind, workflow_id) = match self {
            Self::SignalWithStart(request) => (request.workflow_type.clone(), request.workflow_id.clone()),
            Self::Start(request) => (request.workflow_type.clone(), request.workflow_id.clone()),
            Self::Signal(request) => {
                (None, request.workflow_execution.clone().unwrap_or_default().workflow_id)
            }
        };
        Owner { workflow_type: kind.unwrap_or_default().name, workflow_id, run_id: String::new() }
    }

    pub(super) fn search_attributes_mut(&mut self) -> Option<&mut SearchAttributes> {
        match self {
            Self::SignalWithStart(request) => request.search_attributes.as_mut(),
            Self::Start(request) => request.search_attributes.as_mut(),
            Self::Signal(_) => None,
        }
    }

    /// Those that a codec encodes. The server reads search attributes, and weir's lookups read headers.
    pub(super) fn payloads_mut(&mut self) -> Vec<&mut Payload> {
        match self {
            Self::SignalWithStart(request) => {
                let summary = request.user_metadata.iter_mut().flat_map(|metadata| &mut metadata.summary);
                let inputs = arguments(&mut request.input).chain(arguments(&mut request.signal_input));
                inputs.chain(memo(&mut request.memo)).chain(summary).collect()
            }
            Self::Start(request) => arguments(&mut request.input).chain(memo(&mut request.memo)).collect(),
            Self::Signal(request) => arguments(&mut request.input).collect(),
        }
    }
}
