//! Carries out the core's calls to Temporal.

use std::collections::BTreeMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Instant;

use futures::FutureExt;
use futures::future::BoxFuture;

use super::attempt::{Attempt, Meters, Waiting};
use super::lookup::{self, LookupLists, Trail};
use super::namespaces;
use super::watches::Watches;
use crate::bridge::consume::Assignment;
use crate::bridge::core::{
    Answer, Call, CaseId, ChunkKind, Core, DeliveredKeys, Destination, DueCall, HistorySize, LaneId,
    Outgoing, WatchOrder,
};
use crate::bridge::dead_letters::DeadLetters;
use crate::bridge::inbox::Inbox;
use crate::bridge::prepare::Version;
use crate::bridge::route_context::RouteContext;
use crate::now::Now;
use crate::telemetry::metrics::METRICS;
use crate::telemetry::printable;
use crate::temporal::{CallError, Cause, Executions, Temporal, Waking};
use crate::wire::accumulator::CLOSING_MEMO;

pub type Pending = BoxFuture<'static, Result<Answer, CallError>>;

pub struct Caller {
    context: Arc<RouteContext>,
    /// By the core's ID of each case: its version, and its index there.
    cases: Vec<(Arc<Version>, usize)>,
    /// By version, for those whose namespace is not the route's. A list answers for one namespace, so each has its own.
    left_namespaces: BTreeMap<String, (Temporal, Arc<LookupLists>)>,
    meters: Arc<Meters>,
    /// With no answer, the lane's call goes on, and waits for the visibility store or a worker.
    answers: Inbox<(LaneId, Option<Result<Answer, CallError>>)>,
    lists: Arc<LookupLists>,
    watches: Watches,
    waiting: Arc<Waiting>,
    /// The core's lease holds only while this lasts.
    waking: Waking,
}

impl Caller {
    pub fn new(context: Arc<RouteContext>, dead_letters: &DeadLetters) -> Self {
        Self {
            watches: Watches::new(&context),
            waiting: Waiting::new(&context, dead_letters).into(),
            cases: cases_of(&context.version).collect(),
            left_namespaces: BTreeMap::new(),
            meters: Meters::new(&context.name).into(),
            context,
            answers: Inbox::new(),

            lists: Arc::default(),
            waking: Waking::current(),
        }
    }

    /// In the order in which the core learns them.
    pub fn learn_rules(&mut self, version: &Arc<Version>) -> anyhow::Result<()> {
        self.cases.extend(cases_of(version));
        let left = namespaces::left_by(&self.context, &version.route)?;
        self.left_namespaces.extend(left.map(|temporal| (version.id.clone(), (temporal, Arc::default()))));
        Ok(())
    }

    fn left_namespace(&self, case: CaseId) -> Option<Temporal> {
        self.left_namespaces.get(&self.cases[case].0.id).map(|(temporal, _)| temporal.clone())
    }

    fn executions_of(&self, case: CaseId) -> Executions {
        let (version, index) = &self.cases[case];
        Executions::of(version.route.by_case()[*index].delivery)
    }

    /// Where a lane's records may have gone.
    fn places(&self, with_earlier_rules: bool) -> Vec<(Temporal, Arc<LookupLists>, Executions)> {
        let count = if with_earlier_rules { self.cases.len() } else { self.context.route.by_case().len() };
        let mut places: Vec<(_, Arc<_>, _)> = Vec::new();
        for case in (0..count).rev() {
            let own = || (self.context.temporal.clone(), self.lists.clone());
            let (temporal, lists) =
                self.left_namespaces.get(&self.cases[case].0.id).cloned().unwrap_or_else(own);
            let executions = self.executions_of(case);
            if !places.iter().any(|(_, known, of)| Arc::ptr_eq(known, &lists) && *of == executions) {
                places.push((temporal, lists, executions));
            }
        }
        places
    }

    pub fn void_lease_after_freeze(&mut self, core: &mut Core) {
        let waking = Waking::current();
        if waking != self.waking {
            self.waking = waking;
            core.void_lease(Instant::now());
        }
    }

    pub fn take_answers(&mut self, core: &mut Core) {
        self.watches.take_answers(core);
        while let Some((lane, answer)) = self.answers.take() {
            let Some(answer) = answer else {
                core.handle_long_wait(lane);
                continue;
            };
            let answer = answer.unwrap_or_else(|error| {
                let route = self.context.name.as_str();
                tracing::debug!(route, cause = error.cause.label(), "{}", printable(&error.message));
                METRICS.call_errors.with([route, error.cause.label()]).inc();
                Answer::Failed(error)
            });
            core.handle_answer(lane, answer, Now::read());
        }
    }

    pub fn begin_due_calls(&self, core: &mut Core, assignment: &Assignment, dead_letters: &mut DeadLetters) {
        let now = Now::read();
        let take_turn = || self.context.call_rate.as_ref().map_or(Ok(()), |rate| rate.try_take());
        let has_earlier_rules =
            self.cases.len() > self.context.route.by_case().len() && core.has_earlier_rules();
        while let Some(DueCall { lane, destination, case, call }) = core.poll_call(now, take_turn) {
            let context = self.context.clone();
            let pending = match call {
                Call::Deliver(outgoing) | Call::Reply(outgoing) => {
                    self.deliver(lane, &destination, &outgoing, assignment)
                }
                Call::Measure => measure(context, self.left_namespace(case), destination).boxed(),
                Call::Lookup { epochs, since, runs_again } => {
                    let all = self.places(has_earlier_rules);
                    let (trail, tell) = (Trail::new(epochs, since), self.answers.sender());
                    async move {
                        let id = &destination.workflow_id;
                        lookup::last_offsets(all, id, trail, runs_again, move || tell((lane, None)))
                            .await
                            .map(Answer::Found)
                    }
                    .boxed()
                }
                Call::Keys { partitions, since, most } => {
                    let (left, executions) = (self.left_namespace(case), self.executions_of(case));
                    async move {
                        let temporal = namespaces::or_current(left, &context.temporal).await?;
                        let id = &destination.workflow_id;
                        let keys = match executions {
                            Executions::Workflows => lookup::recent_keys(&temporal, id, since, most).await?,
                            Executions::Activities => lookup::activities::recent_keys(&temporal, id).await?,
                        };
                        Ok(Answer::Keys(DeliveredKeys { partitions, keys }))
                    }
                    .boxed()
                }
                Call::DeadLetter { chunk, mut epochs } => {
                    // Other workflows may still be owed their shares of a record that was split.
                    let may_be_split = self.cases.iter().any(|(it, _)| it.route.split.is_some());
                    if chunk.kind != ChunkKind::Orphans && may_be_split {
                        epochs.fill(None);
                    }
                    dead_letters.write_for_lane(
                        chunk,
                        epochs,
                        (&destination.workflow_id, may_be_split),
                        assignment,
                    )
                }
            };
            self.answers.spawn(async move { (lane, Some(surviving(pending).await)) });
        }
    }

    /// Call after the due calls have begun, which may make a watch needless.
    pub fn follow_runs(&mut self, core: &mut Core) {
        while let Some(order) = core.poll_watch(Instant::now()) {
            match order {
                WatchOrder::Begin { watch, workflow_id, case } => {
                    self.watches.begin(watch, workflow_id, self.left_namespace(case))
                }
                WatchOrder::Stop(lane) => self.watches.stop(lane),
            }
        }
    }

    fn deliver(
        &self,
        lane: LaneId,
        destination: &Destination,
        outgoing: &Outgoing,
        assignment: &Assignment,
    ) -> Pending {
        let (chunk, deadline) = (outgoing.chunk, outgoing.deadline);
        let (version, case) = &self.cases[chunk.case];
        let tell = self.answers.sender();
        let attempt = Attempt {
            waiting: self.waiting.clone(),
            step_aside: Box::new(move || tell((lane, None))),
            context: self.context.clone(),
            version: version.clone(),
            case: *case,
            left_namespace: self.left_namespace(chunk.case),
            meters: self.meters.clone(),
            workflow_id: destination.workflow_id.clone(),
            timestamp: chunk.timestamp,
            deadline,
            waking: self.waking,
        };
        attempt
            .begin(destination, outgoing, assignment)
            .unwrap_or_else(|refusal| futures::future::err(Cause::Rejected.because(refusal.message)).boxed())
    }
}

/// A panic fails one call, of which nothing is known, and its lane tries again.
async fn surviving<T>(call: impl Future<Output = Result<T, CallError>>) -> Result<T, CallError> {
    let outcome = AssertUnwindSafe(call).catch_unwind().await;
    outcome.unwrap_or_else(|_| {
        Err(Cause::Panic.because("a call panicked, which is a fault in weir; see its log"))
    })
}

fn cases_of(version: &Arc<Version>) -> impl Iterator<Item = (Arc<Version>, usize)> {
    (0..version.route.by_case().len()).map(|index| (version.clone(), index))
}

async fn measure(
    context: Arc<RouteContext>,
    left: Option<Temporal>,
    destination: Arc<Destination>,
) -> Result<Answer, CallError> {
    let (temporal, workflow_id) =
        (namespaces::or_current(left, &context.temporal).await?, &destination.workflow_id);
    let Some(run) = temporal.describe(workflow_id, "").await?.filter(|run| run.is_open()) else {
        return Ok(Answer::Measured(HistorySize::default()));
    };
    if run.is_accumulator() && run.info.memo.as_ref().is_some_and(|it| it.fields.contains_key(CLOSING_MEMO)) {
        return Ok(Answer::Closing);
    }
    let mut bytes = run.info.history_size_bytes;
    // A worker loads an accumulator's stored signals at once. Another workflow may never end for their sake.
    if run.is_accumulator() && temporal.storage().is_some() {
        bytes += temporal.stored_bytes(workflow_id, &run, context.settings.mark.bytes - bytes).await?;
    }
    Ok(Answer::Measured(HistorySize { bytes, events: run.info.history_length }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_call_that_panics_is_answered() {
        let answer = surviving::<()>(async { panic!("in a call") }).await;
        assert_eq!(answer.map_err(|error| error.cause), Err(Cause::Panic));
    }
}
