//! Waits for the ends of the runs that the core asks about, with calls that are not billed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio_util::task::AbortOnDropHandle;

use super::namespaces;
use super::patience::Patience;
use crate::bridge::core::{Core, LaneId, Watch};
use crate::bridge::inbox::Inbox;
use crate::bridge::report::Recurring;
use crate::bridge::route_context::RouteContext;
use crate::telemetry::metrics::METRICS;
use crate::temporal::api::history::v1::history_event::Attributes;
use crate::temporal::{CallError, Cause, Temporal, backoff};

/// Under the time for which a problem shows, so that one which lasts does not flicker.
const LONGEST_PAUSE: Duration = Duration::from_secs(3);
/// A frontend that restarts fails its long polls, which is no problem yet.
const PASSING_FAILURES: u32 = 5;
const RETRIES_AT_ONCE: usize = 100;

pub struct Watches {
    shared: Arc<Shared>,
    tasks: foldhash::HashMap<LaneId, AbortOnDropHandle<()>>,
    /// An ID that has no open run, with whether it has a closed one. Or why one cannot be watched.
    news: Inbox<Result<(Watch, bool), String>>,
    failing: Recurring,
}

struct Shared {
    context: Arc<RouteContext>,
    /// It has channels of its own.
    temporal: Temporal,
    patience: Patience,
    /// Few pause after a failure at a time, so that an outage does not bring thousands of tries a second.
    retries: tokio::sync::Semaphore,
}

impl Watches {
    pub fn new(context: &Arc<RouteContext>) -> Self {
        let (temporal, patience) =
            (context.temporal.with_own_channels(), Patience::new(context.route.max_long_polls));
        let retries = tokio::sync::Semaphore::new(RETRIES_AT_ONCE);
        Self {
            shared: Shared { context: context.clone(), temporal, patience, retries }.into(),
            tasks: Default::default(),
            news: Inbox::new(),
            failing: Recurring::new(&context.component, "watch"),
        }
    }

    /// `left` is the namespace of earlier rules.
    pub fn begin(&mut self, watch: Watch, workflow_id: Arc<str>, left: Option<Temporal>) {
        let (shared, tell) = (self.shared.clone(), self.news.sender());
        let task = self.news.spawn(async move {
            let mut failures = 0;
            loop {
                let began = Instant::now();
                let ask = |may_wait| shared.has_ended(&workflow_id, left.clone(), may_wait);
                let error = match shared.patience.until(ask).await {
                    Ok(is_taken) => return Ok((watch, is_taken)),
                    Err(error) => error,
                };
                METRICS.call_errors.with([&shared.context.name, error.cause.label()]).inc();
                failures = if began.elapsed() > 10 * LONGEST_PAUSE { 1 } else { failures + 1 };
                if failures > PASSING_FAILURES {
                    tell(Err(format!("cannot tell whether the workflow {workflow_id} has ended, so its queue waits: {error}")));
                }
                let _turn = shared.retries.acquire().await;
                tokio::time::sleep(backoff(failures, LONGEST_PAUSE, &mut fastrand::Rng::new())).await;
            }
        });
        self.tasks.insert(watch.lane, AbortOnDropHandle::new(task));
    }

    pub fn stop(&mut self, lane: LaneId) {
        self.tasks.remove(&lane);
    }

    pub fn take_answers(&mut self, core: &mut Core) {
        while let Some(news) = self.news.take() {
            match news {
                Ok((watch, is_taken)) => core.handle_run_ended(watch, is_taken, Instant::now()),
                Err(why) => self.failing.report(why),
            }
        }
        self.failing.clear_if_quiet();
    }
}

impl Shared {
    /// None while a run is open, and else whether the ID has any.
    async fn has_ended(
        &self,
        workflow_id: &str,
        left: Option<Temporal>,
        may_wait: bool,
    ) -> Result<Option<bool>, CallError> {
        let temporal = namespaces::or_current(left, &self.temporal).await?;
        temporal.require_current_histories().await?;
        let look = async || match temporal.describe(workflow_id, "").await? {
            Some(run) => Ok((!run.is_open()).then_some(true)),
            None => Ok(Some(false)),
        };
        if !may_wait {
            return look().await;
        }
        loop {
            match temporal.await_close_event(workflow_id).await {
                Ok(Some(event)) if is_last_of_chain(&event) => return Ok(Some(true)),
                Ok(Some(_)) => {
                    if let Some(is_taken) = look().await? {
                        return Ok(Some(is_taken));
                    }
                }
                Ok(None) => return Ok(None),
                Err(error) if error.cause == Cause::NotFound => return look().await,
                Err(error) => return Err(error),
            }
        }
    }
}

/// False where only a description can tell: a run that is reset or replaced is terminated, and names no successor.
fn is_last_of_chain(close_event: &Attributes) -> bool {
    match close_event {
        Attributes::WorkflowExecutionCompletedEventAttributes(it) => it.new_execution_run_id.is_empty(),
        Attributes::WorkflowExecutionFailedEventAttributes(it) => it.new_execution_run_id.is_empty(),
        Attributes::WorkflowExecutionTimedOutEventAttributes(it) => it.new_execution_run_id.is_empty(),
        Attributes::WorkflowExecutionCanceledEventAttributes(_) => true,
        _ => false,
    }
}
