//! One try at a delivery, from its request to the core's answer, and what is counted of it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use tokio::sync::Semaphore;

use super::caller::Pending;
use super::deliveries::deliverer;
use super::namespaces;
use super::patience::Patience;
use super::replies::ReplyWriter;
use super::request::{RequestSource, lanes_envelope};
use crate::bridge::consume::Assignment;
use crate::bridge::core::{Answer, Destination, Outgoing};
use crate::bridge::dead_letters::DeadLetters;
use crate::bridge::prepare::Version;
use crate::bridge::route_context::RouteContext;
use crate::config::Route;
use crate::dead_letters::Writer;
use crate::record::Refusal;
use crate::telemetry::actions::Action;
use crate::telemetry::metrics::{Counter, Histogram, METRICS};
use crate::telemetry::{now_millis, trace, warnings};
use crate::temporal::{CallError, Deliverable, Temporal, Waking};

/// A call that waits this long for a worker no longer counts among the route's open ones.
const SLOW_CALL: Duration = Duration::from_secs(1);
const MOST_SLOW_CALLS: usize = 256;

/// The metrics that tasks update as their calls are accepted.
pub struct Meters {
    items: Counter,
    signals: Counter,
    signal_actions: Counter,
    pub starts: Counter,
    pub start_actions: Counter,
    pub update_actions: Counter,
    pub endings: Counter,
    pub skipped_as_duplicate: Counter,
    pub skipped_as_closed: Counter,
    /// Only for a warning.
    pub skipped_as_open: Counter,
    signal_items: Histogram,
    signal_seconds: Histogram,
    delivery_seconds: Histogram,
}

impl Meters {
    pub fn new(route: &str) -> Self {
        // A counter that exists from the start lets an alert see its first rise.
        METRICS.call_errors.with([route, "unreachable"]);
        Self {
            items: METRICS.items.with([route]),
            signals: METRICS.signals.with([route]),
            signal_actions: Action::Signal.of_route(route),
            starts: METRICS.starts.with([route]),
            start_actions: Action::Start.of_route(route),
            update_actions: Action::Update.of_route(route),
            endings: METRICS.endings.with([route]),
            skipped_as_closed: METRICS.records_skipped.with([route, "closed"]),
            skipped_as_duplicate: METRICS.records_skipped.with([route, "duplicate"]),
            skipped_as_open: Counter::default(),
            signal_items: METRICS.signal_items.with([route]),
            signal_seconds: METRICS.signal_seconds.with([route]),
            delivery_seconds: METRICS.delivery_seconds.with([route]),
        }
    }

    pub fn count_signal(&self, items: usize) {
        self.signals.inc();
        self.signal_actions.inc();
        self.signal_items.observe(items as f64);
    }
}

/// What a route's updates and standalone activities share while they wait for workers.
pub struct Waiting {
    /// It has channels of its own.
    pub temporal: Temporal,
    pub patience: Patience,
    pub replies: ReplyWriter,
    /// For the records that are being read, and for those that a batch's items name. They differ in a replay.
    pub record_letters: Arc<Writer>,
    pub item_letters: Arc<Writer>,
    slow_calls: Semaphore,
}

impl Waiting {
    pub fn new(context: &RouteContext, dead_letters: &DeadLetters) -> Self {
        Self {
            record_letters: dead_letters.writer.clone(),
            item_letters: dead_letters.writer_for_items(),
            temporal: context.temporal.with_own_channels(),
            patience: Patience::new(context.route.max_long_polls),
            replies: ReplyWriter::new(context.cluster.clone()),
            slow_calls: Semaphore::new(MOST_SLOW_CALLS),
        }
    }
}

pub struct Attempt {
    pub context: Arc<RouteContext>,
    /// The rules that its records keep, and its case among them.
    pub version: Arc<Version>,
    pub case: usize,
    /// Where those name another namespace than the route has now.
    pub left_namespace: Option<Temporal>,
    pub meters: Arc<Meters>,
    pub waiting: Arc<Waiting>,
    /// Tells the core that the call leaves its place to another lane.
    pub step_aside: Box<dyn Fn() + Send + Sync>,
    pub workflow_id: Arc<str>,
    /// Of its first record.
    pub timestamp: i64,
    pub deadline: Instant,
    pub waking: Waking,
}

impl Attempt {
    pub fn begin(
        self,
        destination: &Destination,
        outgoing: &Outgoing,
        assignment: &Assignment,
    ) -> Result<Pending, Refusal> {
        let (attempt, items) = (Arc::new(self), outgoing.chunk.items());
        let (name, route) = (&attempt.version.route_name, attempt.route());
        let span = trace::SignalSpan::start(
            &outgoing.chunk.traces,
            &attempt.context.name,
            &attempt.workflow_id,
            items,
        );
        let envelope = match outgoing.chunk.envelope() {
            Some(envelope) => envelope,
            None => &lanes_envelope(name, route, destination)?,
        };
        let (deliverer, began) = (deliverer(route.delivery), Instant::now());
        let source =
            RequestSource { name, route, destination, outgoing, envelope, assignment, span: span.as_ref() };
        let sent = deliverer.send(&source, attempt.clone());
        let answer = async move {
            let (answer, items) = match sent.await {
                Ok(answer @ (Answer::Accepted { .. } | Answer::Applied { .. })) => (answer, items),
                Ok(answer @ Answer::Batched { records, run_id: Some(_) }) => (answer, records),
                Ok(answer) => return Ok(answer),
                Err(error) => {
                    span.iter().for_each(|span| span.fail(error.cause.label()));
                    return deliverer.answer_to(error, &attempt);
                }
            };
            let Self { meters, timestamp, .. } = &*attempt;
            meters.items.inc_by(items as u64);
            deliverer.count(meters, items);
            meters.signal_seconds.observe(began.elapsed().as_secs_f64());
            meters.delivery_seconds.observe(now_millis().saturating_sub(*timestamp).max(0) as f64 / 1000.0);
            Ok(answer)
        };
        Ok(answer.boxed())
    }

    pub fn route(&self) -> &Route {
        &self.version.route.by_case()[self.case]
    }

    pub async fn temporal(&self) -> Result<Temporal, CallError> {
        namespaces::or_current(self.left_namespace.clone(), &self.context.temporal).await
    }

    /// For long polls.
    pub async fn patient_temporal(&self) -> Result<Temporal, CallError> {
        namespaces::or_current(self.left_namespace.clone(), &self.waiting.temporal).await
    }

    /// For a call that needs a worker, so that workflows which have none hold up no others.
    pub async fn aside_if_slow<T>(&self, call: impl Future<Output = T>) -> T {
        let mut call = std::pin::pin!(call);
        if let Ok(answer) = tokio::time::timeout(SLOW_CALL, &mut call).await {
            return answer;
        }
        let _place = self.waiting.slow_calls.try_acquire().inspect(|_| (self.step_aside)());
        call.await
    }

    pub async fn send<R: Deliverable>(&self, request: R) -> Result<R::Answer, CallError> {
        self.temporal().await?.deliver(request, self.deadline, self.waking).await
    }

    pub fn warn(&self, kind: &'static str, message: String) {
        warnings::raise(self.context.component.name(), kind, message);
    }
}
