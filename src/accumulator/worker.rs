//! Runs accumulators for one task queue, on a thread of their own.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use temporalio_client::{Client, ClientOptions, Connection};
use temporalio_common::data_converters::{
    DataConverter, DefaultFailureConverter, DefaultPayloadCodec, FailureConverter, PayloadConversionError,
    PayloadConverter, SerializationContextData,
};
use temporalio_common::error::{ApplicationFailure, IncomingError, OutgoingError, OutgoingWorkflowError};
use temporalio_common::worker::WorkerDeploymentOptions;
use temporalio_sdk::{Runtime, Worker, WorkerOptions};
use tokio_util::sync::CancellationToken;

use super::queries::cutting_histories;
use super::workflow::Accumulator;
use crate::telemetry::metrics::METRICS;
use crate::telemetry::problems::Component;
use crate::temporal::api::failure::v1::{Failure, failure::FailureInfo};
use crate::temporal::{Temporal, backoff};
use crate::wire::Unreadable;

/// A worker holds nothing that Temporal lacks, so it need not wait long for an unreachable server.
const SHUTDOWN: Duration = Duration::from_secs(5);

/// Serves until `stop`, through any outage.
pub async fn run(
    temporal: Temporal,
    task_queue: String,
    cached_workflows: u32,
    stop: CancellationToken,
) -> Result<()> {
    let component = Component::new(format!("worker/{task_queue}"));
    component.set_ready(false);
    // Counters that exist from the start let an alert see their first rise.
    for cause in Unreadable::ALL {
        METRICS.worker_signals_dropped.with([cause.label()]);
    }
    let runtime = tokio::runtime::Handle::current();
    let (finished, outcome) = tokio::sync::oneshot::channel();
    // The SDK's worker cannot move between threads.
    std::thread::Builder::new().name("weir-worker".into()).spawn(move || {
        runtime.block_on(async {
            for failures in 0.. {
                let served = serve(&temporal, &task_queue, cached_workflows, &component, &stop).await;
                component.set_ready(false);
                component.track("stopped", served);
                let pause =
                    tokio::time::sleep(backoff(failures, Duration::from_secs(2), &mut fastrand::Rng::new()));
                if stop.run_until_cancelled(pause).await.is_none() {
                    break;
                }
            }
        });
        let _ = finished.send(());
    })?;
    outcome.await.context("the worker's thread panicked")
}

async fn serve(
    temporal: &Temporal,
    task_queue: &str,
    cached_workflows: u32,
    component: &Component,
    stop: &CancellationToken,
) -> Result<()> {
    // The connection's monitor says why Temporal cannot be used. It need not be said twice.
    let Some(Ok(())) = stop.run_until_cancelled(temporal.ping()).await else { return Ok(()) };
    let mut options = temporal.connection_options();
    (options.service_override, options.dns_load_balancing) =
        (Some(cutting_histories(temporal.relay()?)), None);
    let Some(connection) = stop.run_until_cancelled(Connection::connect(options)).await else {
        return Ok(());
    };
    let converter = match temporal.codec() {
        Some(codec) => DataConverter::new(PayloadConverter::default(), KeepFailureType, codec.clone()),
        None => DataConverter::new(PayloadConverter::default(), KeepFailureType, DefaultPayloadCodec),
    };
    let client =
        Client::new(connection?, ClientOptions::new(temporal.namespace()).data_converter(converter).build())?;
    let options = WorkerOptions::new(task_queue)
        .register_workflow::<Accumulator>()?
        .max_cached_workflows(cached_workflows as usize)
        // By default the SDK hashes the whole binary for this.
        .deployment_options(WorkerDeploymentOptions::from_build_id(
            concat!("weir-", env!("CARGO_PKG_VERSION")).into(),
        ))
        .build();
    let runtime = Runtime::from_current_tokio(Default::default())?;
    let mut worker = Worker::new(&runtime, client, options)?;
    let begin_shutdown = worker.shutdown_handle();
    component.clear_all();
    component.set_ready(true);
    let give_up = async {
        stop.cancelled().await;
        begin_shutdown();
        tokio::time::sleep(SHUTDOWN).await;
    };
    tokio::select! {
        outcome = worker.run() => outcome.map_err(|error| anyhow!(error).context("the worker stopped, and will start again")),
        () = give_up => Ok(()),
    }
}

/// The SDK wraps an update's error in a failure with no type. Stream clients tell errors apart by that type.
struct KeepFailureType;

impl FailureConverter for KeepFailureType {
    fn to_failure(
        &self,
        error: OutgoingError,
        converter: &PayloadConverter,
        context: &SerializationContextData,
    ) -> Failure {
        let inner_type = match &error {
            OutgoingError::Workflow(OutgoingWorkflowError::Application(outer)) => {
                let chain =
                    std::iter::successors(Some(outer.source_error() as &dyn std::error::Error), |error| {
                        error.source()
                    });
                chain
                    .filter_map(|error| error.downcast_ref::<ApplicationFailure>()?.type_name())
                    .map(String::from)
                    .next()
            }
            _ => None,
        };
        let mut failure = DefaultFailureConverter::default().to_failure(error, converter, context);
        if let (Some(FailureInfo::ApplicationFailureInfo(info)), Some(inner_type)) =
            (&mut failure.failure_info, inner_type)
        {
            info.r#type = inner_type;
        }
        failure
    }

    fn to_error(
        &self,
        failure: Failure,
        converter: &PayloadConverter,
        context: &SerializationContextData,
    ) -> Result<IncomingError, PayloadConversionError> {
        DefaultFailureConverter::default().to_error(failure, converter, context)
    }
}
