//! Carries out the core's orders against Temporal.

use std::sync::Arc;
use std::time::Instant;

use futures::FutureExt;
use futures::future::BoxFuture;

use super::core::{Answer, Destination, HistorySize, Signal};
use super::dead_letters::{self, Letter};
use super::report::Meters;
use super::{Plan, Source, request};
use crate::kafka::{OwnedRecord, Partition, blocking};
use crate::record::Refusal;
use crate::telemetry::{now_millis, trace};
use crate::temporal::{CallError, Cause, Waking};

pub type Pending = BoxFuture<'static, Result<Answer, CallError>>;

pub fn signal(
    plan: Arc<Plan>,
    meters: Arc<Meters>,
    destination: &Destination,
    signal: Signal,
    waking: Waking,
) -> Pending {
    let span = trace::SignalSpan::start(signal.traces, &plan.name, &destination.workflow_id, signal.items);
    let request = request::build(&plan.name, &plan.route, destination, &signal, span.as_ref());
    let Signal { deadline, items, timestamp, .. } = signal;
    async move {
        let began = Instant::now();
        let answer = plan.temporal.signal_with_start(request, deadline, waking).await;
        let started =
            answer.inspect_err(|error| span.iter().for_each(|span| span.fail(error.cause.label())))?;
        meters.signals.inc();
        meters.items.inc_by(items as u64);
        meters.signal_items.observe(items as f64);
        meters.signal_seconds.observe(began.elapsed().as_secs_f64());
        meters.delivery_seconds.observe(now_millis().saturating_sub(timestamp).max(0) as f64 / 1000.0);
        Ok(Answer::Accepted { started })
    }
    .boxed()
}

pub async fn measure(plan: Arc<Plan>, destination: Arc<Destination>) -> Result<Answer, CallError> {
    let open_run = plan.temporal.describe(&destination.workflow_id, "").await?.filter(|run| run.is_open());
    let size = open_run
        .map(|run| HistorySize { bytes: run.info.history_size_bytes, events: run.info.history_length });
    Ok(Answer::Measured(size.unwrap_or_default()))
}

/// Dead-letters a record that Temporal refused. Where Kafka has lost it, its item stands in.
pub async fn bury(
    plan: Arc<Plan>,
    partition: Partition,
    offset: i64,
    item: Vec<u8>,
    refusal: Refusal,
) -> Result<Answer, CallError> {
    let (cluster, group, source) = (plan.cluster.clone(), plan.group.clone(), partition.clone());
    let fetched = blocking(move || dead_letters::fetch(&cluster, &group, source, offset)).await;
    let mut record = fetched
        .map_err(|error| {
            Cause::Rejected.because(error.context("cannot read a record that Temporal refused"))
        })?
        .unwrap_or(OwnedRecord {
            partition,
            offset,
            timestamp: 0,
            key: None,
            value: Some(item),
            headers: Vec::new(),
        });
    if let Source::DeadLetters(_) = plan.source {
        record = record.lend(|letter| OwnedRecord::new(&dead_letters::original(letter).unwrap_or(*letter)));
    }
    // The core waits for this call before a handover, so it must end. It is asked for again.
    let letter = Letter { record, refusal };
    let written = tokio::time::timeout(crate::kafka::TIMEOUT, plan.dead_letters.write(vec![&letter])).await;
    written.is_ok_and(|written| written == [true]).then_some(Answer::Buried).ok_or_else(|| {
        Cause::Rejected.because("cannot write the dead letter of a record that Temporal refused")
    })
}
