//! Passes the headers that an accumulator was started with to its activities and to its next run.
//!
//! A replay does not compare headers, so recorded histories are not affected.

use std::cell::RefCell;
use std::collections::HashMap;

use temporalio_sdk::WorkflowContextView;
use temporalio_workflow::workflow_interceptors::*;

use crate::telemetry::trace;
use crate::temporal::api::common::v1::Payload;
use crate::wire::{POSITIONS_HEADER, SOURCE_HEADER};

#[derive(Default)]
struct Propagator(RefCell<HashMap<String, Payload>>);

pub fn propagator() -> WorkflowInterceptorConstructor {
    WorkflowInterceptorConstructor::new(|_| Propagator::default())
}

impl WorkflowInterceptor for Propagator {
    fn initialize_workflow(
        &self,
        _: WorkflowContextView,
        input: InitializeWorkflowInput,
        next: WorkflowNext<'_, InitializeWorkflowInput, InitializeWorkflowOutput>,
    ) -> InitializeWorkflowOutput {
        let mut headers = input.headers().clone();
        // These describe only the first signal.
        headers.retain(|name, _| {
            ![POSITIONS_HEADER, SOURCE_HEADER, trace::TEMPORAL_HEADER].contains(&name.as_str())
        });
        self.0.replace(headers);
        next.run(input)
    }

    fn schedule_activity(
        &self,
        _: WorkflowInterceptorContext,
        mut input: ScheduleActivityInput,
        next: WorkflowNext<
            'static,
            ScheduleActivityInput,
            CancellableWorkflowOutboundFuture<ScheduleActivityResult>,
        >,
    ) -> CancellableWorkflowOutboundFuture<ScheduleActivityResult> {
        input.headers_mut().extend(self.0.borrow().clone());
        next.run(input)
    }

    fn continue_as_new(
        &self,
        _: SyncWorkflowInterceptorContext,
        mut input: ContinueAsNewInput,
        next: WorkflowNext<'static, ContinueAsNewInput, ContinueAsNewResult>,
    ) -> ContinueAsNewResult {
        input.headers_mut().extend(self.0.borrow().clone());
        next.run(input)
    }
}
