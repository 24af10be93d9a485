//! Connects [`State`] to Temporal's handlers, timers and activities.
//!
//! Every argument is taken raw. The SDK's typed decoding reorders keys, rounds large numbers, and wedges the
//! workflow on a signal that does not fit.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures::FutureExt;
use futures::future::Fuse;
use serde::Serialize;
use temporalio_common::data_converters::RawValue;
use temporalio_common::{RetryPolicy, UntypedActivity};
use temporalio_macros::{workflow, workflow_methods};
use temporalio_sdk::workflows::select;
use temporalio_sdk::{
    ActivityExecutionError, ActivityOptions, ApplicationFailure, CancellableFuture, MemoValue,
    SyncWorkflowContext, TimerOptions, WaitConditionOptions, WorkflowCancellationToken, WorkflowContext,
    WorkflowContextView, WorkflowResult, WorkflowTermination,
};

use super::observer::{self, Observer, RunName};
use super::state::{Carried, OutgoingBatch, State, Step};
use super::stored_signal::{self, STORED_MARK, SignalVerdict};
use super::usage::Run;
use crate::telemetry::metrics::METRICS;
use crate::telemetry::printable;
use crate::wire::accumulator::{Activity, CLOSING_MEMO, INPUT_VERSION, Input};
use crate::wire::reference::is_reference;
use crate::wire::stream::{DRAINING, PUBLISH, Poll, Publish, TRUNCATED};
use crate::wire::{POSITIONS_HEADER, Positions, Unreadable, json_payload, to_json};

const MAX_RESULT_BYTES: usize = 64 << 10;
const MAX_ERROR_BYTES: usize = 2000;
/// The SDK's timers take no more than this. A longer wait is several.
const LONGEST_TIMER: Duration = Duration::from_secs(365 * 86_400);

type HandlerError = Box<dyn std::error::Error + Send + Sync>;

#[workflow]
pub struct AccumulatorWorkflow {
    state: State,
    /// Why this worker cannot run this workflow. Its tasks then fail, and nothing is lost.
    unreadable: Option<String>,
    /// The run is about to end: open polls return, and new ones are turned away.
    draining: bool,
    name: RunName,
    observer: Option<Arc<dyn Observer>>,
}

impl Drop for AccumulatorWorkflow {
    fn drop(&mut self) {
        if let Some(observer) = &self.observer {
            observer.dropped(&self.name, &mut self.state);
        }
    }
}

fn raw(json: Vec<u8>) -> RawValue {
    RawValue::new(vec![json_payload(json)])
}

fn reply(value: &impl Serialize) -> RawValue {
    raw(to_json(value))
}

fn first_argument(arguments: &RawValue) -> &[u8] {
    arguments.payloads.first().map_or(&[], |payload| &payload.data)
}

fn holds_reference(arguments: &RawValue) -> bool {
    arguments.payloads.first().is_some_and(is_reference)
}

fn unfetched(what: &str, arguments: &RawValue) -> String {
    let why = match arguments.payloads.first().and_then(|reference| reference.metadata.get(STORED_MARK)) {
        Some(why) => String::from_utf8_lossy(why),
        None => "set temporal.external_storage on this worker".into(),
    };
    format!("{what} is in external storage: {why}")
}

fn is_marked_large(ctx: &SyncWorkflowContext<AccumulatorWorkflow>) -> bool {
    let positions = ctx.headers().get(POSITIONS_HEADER).map(|header| serde_json::from_slice(&header.data));
    matches!(positions, Some(Ok(Positions { large: true, .. })))
}

fn millis(time: Option<SystemTime>) -> u64 {
    time.and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok())
        .map_or(0, |since| since.as_millis() as u64)
}

fn failure(kind: &str, message: impl Into<HandlerError>) -> HandlerError {
    ApplicationFailure::builder(message.into()).type_name(kind.to_owned()).build().into()
}

fn parse_poll(arguments: &RawValue) -> Result<Poll, HandlerError> {
    match first_argument(arguments) {
        _ if holds_reference(arguments) => Err(failure("InvalidPoll", Unreadable::ExternalStorage)),
        [] => Ok(Poll::default()),
        json => serde_json::from_slice(json).map_err(|error| failure("InvalidPoll", error)),
    }
}

/// Besides a whole [`Input`], a person may start the workflow with only a group, or with nothing.
fn parse_input(arguments: &RawValue, workflow_id: &str) -> (Input<Carried>, Option<String>) {
    let bare = |group: String| Input::new(group, Default::default(), None);
    match (first_argument(arguments), serde_json::from_slice::<Input<Carried>>(first_argument(arguments))) {
        (_, Ok(input)) if input.version <= INPUT_VERSION => (input, None),
        (_, Ok(_)) => {
            (bare(String::new()), Some("the workflow's input is from a later weir; upgrade this worker".into()))
        }
        _ if holds_reference(arguments) => {
            (bare(String::new()), Some(unfetched("the workflow's input", arguments)))
        }
        ([], _) => (bare(workflow_id.into()), None),
        (json, Err(_)) => match serde_json::from_slice(json) {
            Ok(group) => (bare(group), None),
            Err(_) => (
                bare(String::new()),
                Some(
                    "the workflow's input cannot be read; if payloads are encoded, set temporal.codec on this worker".into(),
                ),
            ),
        },
    }
}

/// Waits for a condition, whether or not the workflow is cancelled.
async fn until(
    ctx: &WorkflowContext<AccumulatorWorkflow>,
    condition: impl FnMut(&AccumulatorWorkflow) -> bool,
) {
    let options =
        WaitConditionOptions::builder().cancellation_token(WorkflowCancellationToken::new()).build();
    let _ = ctx.wait_condition_with_options(condition, options).await;
}

#[workflow_methods]
impl AccumulatorWorkflow {
    #[init]
    fn new(ctx: &WorkflowContextView, arguments: RawValue) -> Self {
        let (input, unreadable) = parse_input(&arguments, ctx.workflow_id());
        let mut state = State::new(input, ctx.first_execution_run_id(), millis(ctx.start_time()));
        state.kept_by_sdk = first_argument(&arguments).len();
        let name = RunName {
            workflow_id: ctx.workflow_id().into(),
            run_id: ctx.run_id().into(),
            first_run_id: ctx.first_execution_run_id().into(),
            started_at: millis(ctx.start_time()) as i64,
        };
        let observer = observer::current();
        observer.iter().for_each(|observer| observer.loaded(&name, &state));
        Self { state, unreadable, draining: false, name, observer }
    }

    #[run(name = "weir.Accumulator")]
    pub async fn run(ctx: &mut WorkflowContext<Self>) -> WorkflowResult<RawValue> {
        if let Some(why) = ctx.state(|this| this.unreadable.clone()) {
            ctx.force_task_fail(why);
            std::future::pending::<()>().await;
        }
        accumulate(ctx).await
    }

    #[signal(name = "add-items")]
    fn add_items(&mut self, ctx: &mut SyncWorkflowContext<Self>, arguments: RawValue) {
        let Some(may_be_large) = self.admit(ctx, "add-items", &arguments) else { return };
        let json = std::str::from_utf8(first_argument(&arguments)).unwrap_or_default();
        self.state.knows_redelivery = json.contains(",\"redelivered_from\":") && ctx.patched("redelivery");
        if !self.state.add_items(first_argument(&arguments), may_be_large, millis(ctx.workflow_time())) {
            self.reject_signal(ctx, "add-items", &arguments);
        }
        self.show_change(ctx.is_replaying());
    }

    #[signal(name = "flush")]
    fn flush(&mut self, _ctx: &mut SyncWorkflowContext<Self>, _arguments: RawValue) {
        self.state.count_signal(0);
        self.state.flush(None);
    }

    #[signal(name = "close")]
    fn close(&mut self, _ctx: &mut SyncWorkflowContext<Self>, _arguments: RawValue) {
        self.state.count_signal(0);
        self.state.close();
    }

    #[signal(name = "ack")]
    fn ack(&mut self, ctx: &mut SyncWorkflowContext<Self>, arguments: RawValue) {
        self.state.count_signal(0);
        match self.judge(ctx, &arguments) {
            SignalVerdict::Inline | SignalVerdict::Fetched => {}
            SignalVerdict::Drop { .. } => return self.drop_signal(ctx, "ack", Unreadable::ExternalStorage),
            SignalVerdict::Wait(why) => return ctx.force_task_fail(why),
        }
        match (first_argument(&arguments), serde_json::from_slice(first_argument(&arguments))) {
            ([], _) => self.state.acknowledge(None),
            (_, Ok(offset)) => self.state.acknowledge(offset),
            _ => self.reject_signal(ctx, "ack", &arguments),
        }
    }

    #[signal(name = "__temporal_workflow_stream_publish")]
    fn publish(&mut self, ctx: &mut SyncWorkflowContext<Self>, arguments: RawValue) {
        if ctx.headers().contains_key(POSITIONS_HEADER) {
            self.state.progress.last_signal_at = millis(ctx.workflow_time());
        }
        if self.admit(ctx, PUBLISH, &arguments).is_none() {
            return;
        }
        let Some(publish) = Publish::parse(first_argument(&arguments)) else {
            return self.reject_signal(ctx, PUBLISH, &arguments);
        };
        self.state.progress.counts.malformed += self.state.host.publish(publish, millis(ctx.workflow_time()));
        self.show_change(ctx.is_replaying());
    }

    #[query(name = "status")]
    fn status(&self, _ctx: &WorkflowContextView, _arguments: RawValue) -> RawValue {
        reply(&self.state.status())
    }

    #[query(name = "__temporal_workflow_stream_offset")]
    fn offset(&self, _ctx: &WorkflowContextView, _arguments: RawValue) -> RawValue {
        reply(&self.state.host.head())
    }

    #[query(name = "__temporal_workflow_stream_poll")]
    fn read(&self, _ctx: &WorkflowContextView, arguments: RawValue) -> Result<RawValue, HandlerError> {
        Ok(reply(&self.state.host.page(&parse_poll(&arguments)?)))
    }

    #[update_validator(poll)]
    fn validate_poll(&self, _ctx: &WorkflowContextView, arguments: &RawValue) -> Result<(), HandlerError> {
        if self.draining || !self.state.usage.takes_polls() {
            return Err(failure(DRAINING, "the run is about to end; poll again"));
        }
        parse_poll(arguments).map(drop)
    }

    #[update(name = "__temporal_workflow_stream_poll")]
    async fn poll(ctx: &mut WorkflowContext<Self>, arguments: RawValue) -> Result<RawValue, HandlerError> {
        // Only a replay comes here with a reference, since the validator refuses one.
        if holds_reference(&arguments) {
            ctx.force_task_fail(unfetched("a poll", &arguments));
        }
        let poll = Poll { large_page: false, data_from: None, ..parse_poll(&arguments)? };
        ctx.state_mut(|this| {
            this.state.usage.updates += 1;
            this.state.host.poll_opened(poll.from_offset);
        });
        until(ctx, |this| this.draining || this.state.host.head() > poll.from_offset).await;
        let (now, task) = (millis(ctx.workflow_time()), ctx.history_length());
        ctx.state_mut(|this| this.state.answer_poll(&poll, task, now)).map(raw).map_err(|base| {
            failure(TRUNCATED, format!("offset {} is gone; the log starts at {base}", poll.from_offset))
        })
    }

    #[update(name = "flush-and-wait")]
    async fn flush_and_wait(ctx: &mut WorkflowContext<Self>, _arguments: RawValue) -> RawValue {
        let ticket = ctx.state_mut(|Self { state, .. }| {
            state.usage.updates += 1;
            state.flush(Some(state.usage.updates));
            state.usage.updates
        });
        until(ctx, |this| this.state.flushes.contains_key(&ticket)).await;
        reply(&ctx.state_mut(|this| this.state.flushes.remove(&ticket)).flatten())
    }
}

impl AccumulatorWorkflow {
    /// It must follow whatever adds to the stream, since a mirror trusts the head that it is told.
    fn show_change(&self, is_replaying: bool) {
        self.observer.iter().for_each(|observer| observer.changed(&self.name, &self.state, is_replaying));
    }

    fn show_failure(&self, batch: &OutgoingBatch, error: &str) {
        self.observer
            .iter()
            .for_each(|observer| observer.batch_failed(&self.name, &self.state, batch, error));
    }

    fn judge(&self, ctx: &SyncWorkflowContext<Self>, arguments: &RawValue) -> SignalVerdict {
        stored_signal::judge(ctx, arguments.payloads.first(), self.state.progress.counts.malformed)
    }

    /// Counts a signal. Returns whether it may be over Temporal's payload limit, or None where it is not to be read.
    fn admit(&mut self, ctx: &SyncWorkflowContext<Self>, name: &str, arguments: &RawValue) -> Option<bool> {
        let may_be_large = match self.judge(ctx, arguments) {
            SignalVerdict::Inline => is_marked_large(ctx),
            SignalVerdict::Fetched => true,
            SignalVerdict::Drop { reference_bytes } => {
                self.state.count_signal(reference_bytes);
                self.drop_signal(ctx, name, Unreadable::ExternalStorage);
                return None;
            }
            SignalVerdict::Wait(why) => {
                ctx.force_task_fail(why);
                return None;
            }
        };
        self.state.usage.has_large_payloads |= may_be_large;
        self.state.count_signal(first_argument(arguments).len());
        Some(may_be_large)
    }

    fn reject_signal(&mut self, ctx: &SyncWorkflowContext<Self>, name: &str, arguments: &RawValue) {
        self.drop_signal(ctx, name, Unreadable::cause_of(arguments.payloads.first()));
    }

    /// Another sender's bad signal is counted and dropped. The bridge's holds committed records, so it must wait.
    fn drop_signal(&mut self, ctx: &SyncWorkflowContext<Self>, name: &str, cause: Unreadable) {
        if ctx.headers().contains_key(POSITIONS_HEADER) {
            ctx.force_task_fail("a signal from the bridge cannot be read; if payloads are encoded, set temporal.codec on this worker");
        } else if !ctx.is_replaying() {
            METRICS.worker_signals_dropped.with([cause.label()]).inc();
            let workflow_id = printable(ctx.workflow_id());
            tracing::error!(
                workflow_id,
                cause = cause.label(),
                "SIGNAL DROPPED: {name} cannot be read: {cause}"
            );
        }
        self.state.progress.counts.malformed += 1;
        self.state.last_malformed = Some(format!("{name}: {cause}"));
    }
}

async fn accumulate(ctx: &WorkflowContext<AccumulatorWorkflow>) -> WorkflowResult<RawValue> {
    // One timer serves many signals: when it fires early it is set again.
    let (mut timer, mut cancelled) = (None, false);
    loop {
        if !cancelled && ctx.cancellation_token().is_cancelled() {
            cancelled = true;
            ctx.state_mut(|this| this.state.close());
        }
        if ctx.state(|this| this.state.is_kept_from_closing()) && ctx.patched("closing-memo") {
            ctx.state_mut(|this| this.state.is_overrun = true);
            let _ = ctx.upsert_memo([(CLOSING_MEMO, Some(MemoValue::new(true)))]);
        }
        let run = Run {
            now: millis(ctx.workflow_time()),
            events: ctx.history_length(),
            is_next_run_suggested: ctx.continue_as_new_suggested(),
        };
        let step = ctx.state_mut(|this| this.state.step(run));
        let is_replaying = ctx.is_replaying();
        ctx.state(|this| this.show_change(is_replaying));
        ctx.set_current_details(ctx.state(|this| details(&this.state)));
        match step {
            Step::HandOn(batch) => {
                let result = match ctx.state(|this| this.state.settings.activity.clone()) {
                    Some(activity) => Some(run_activity(ctx, activity, &batch).await),
                    None => None,
                };
                if let Some(Err(error)) = result.as_ref().filter(|_| !ctx.is_replaying()) {
                    ctx.state(|this| this.show_failure(&batch, error));
                }
                ctx.state_mut(|this| this.state.finish_batch(batch, result));
            }
            Step::Wait(wake_at) => {
                if let Some(wake_at) =
                    wake_at.filter(|wake_at| timer.as_ref().is_none_or(|(fires_at, _)| wake_at < fires_at))
                {
                    let wait =
                        Duration::from_millis(wake_at.saturating_sub(run.now).max(1)).min(LONGEST_TIMER);
                    let options = TimerOptions::builder(wait)
                        .cancellation_token(WorkflowCancellationToken::new())
                        .build();
                    if let Some((_, later)) = timer.replace((wake_at, Box::pin(ctx.timer(options)))) {
                        later.cancel();
                    }
                }
                let fired = {
                    let mut firing = timer.as_mut().map_or(Fuse::terminated(), |(_, timer)| timer.fuse());
                    let mut cancellation =
                        Box::pin(if cancelled { Fuse::terminated() } else { ctx.cancelled().fuse() });
                    select! {
                        _ = firing => true,
                        _ = cancellation => false,
                        () = until(ctx, |this| this.state.news).fuse() => false,
                    }
                };
                timer.take_if(|_| fired);
            }
            Step::ContinueAsNew | Step::Complete => {
                ctx.state_mut(|this| this.draining = true);
                until(ctx, |this| ctx.all_handlers_finished() || this.state.has_mail()).await;
                // Nothing is awaited between this look at the inbox and the end of the run.
                if ctx.state(|this| this.state.has_mail()) {
                    ctx.state_mut(|this| this.draining = false);
                } else if let Step::ContinueAsNew = step {
                    ctx.continue_as_new(
                        raw(ctx.state_mut(|this| this.state.carry(run.now))),
                        Default::default(),
                    )?;
                } else if cancelled {
                    return Err(WorkflowTermination::cancelled());
                } else {
                    return Ok(ctx.state(|this| reply(&this.state.progress.counts)));
                }
            }
        }
    }
}

/// Markdown for Temporal's UI. It has only numbers, so no user's text is ever rendered.
fn details(state: &State) -> String {
    let status = state.status();
    let counts = &status.counts;
    format!(
        "**{}** items waiting, **{}** with the activity. {} handed on in {} batches ({} failed); {} duplicates.",
        status.pending,
        status.processing,
        counts.handed_on,
        counts.batches,
        counts.failed_batches,
        counts.duplicates
    )
}

async fn run_activity(
    ctx: &WorkflowContext<AccumulatorWorkflow>,
    activity: Activity,
    batch: &OutgoingBatch,
) -> Result<Option<Box<serde_json::value::RawValue>>, String> {
    let retry = RetryPolicy::builder()
        .initial_interval(Duration::from_millis(activity.initial_interval_ms))
        .backoff_coefficient(activity.backoff)
        .maximum_interval(Duration::from_millis(activity.max_interval_ms))
        .maximum_attempts(activity.max_attempts)
        .non_retryable_error_types(activity.non_retryable)
        .build();
    let options = ActivityOptions::with_start_to_close_timeout(Duration::from_millis(activity.timeout_ms))
        .maybe_task_queue(activity.task_queue)
        .maybe_heartbeat_timeout(activity.heartbeat_timeout_ms.map(Duration::from_millis))
        .retry_policy(retry)
        .summary(format!("{} items", batch.items.len()))
        // A cancelled workflow still hands on what it holds.
        .cancellation_token(WorkflowCancellationToken::new())
        .build();
    match ctx.execute_activity(UntypedActivity::new(activity.name), reply(batch), options).await {
        Ok(result) => {
            let json = first_argument(&result);
            ctx.state_mut(|this| this.state.usage.bytes += json.len());
            let is_shown = json.len() <= MAX_RESULT_BYTES && !holds_reference(&result);
            Ok(if is_shown { serde_json::from_slice(json).ok() } else { None })
        }
        Err(error) => {
            let mut message = match &error {
                ActivityExecutionError::Failed(failed) => {
                    failed.cause().map_or(error.to_string(), |cause| cause.failure().message.clone())
                }
                _ => error.to_string(),
            };
            message.truncate(message.floor_char_boundary(MAX_ERROR_BYTES));
            Err(message)
        }
    }
}
