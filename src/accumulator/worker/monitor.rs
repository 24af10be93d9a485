//! Follows one worker's runs and tasks, for its memory, its metrics and its hints.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use super::cache::Cache;
use super::failed_batches::Failed;
use super::hints::Hints;
use super::route_labels::RouteLabels;
use super::tasks::{Task, Tasks};
use super::waiting::Waiting;
use crate::accumulator::intercept::{CommandOutline, Completion, Events, PolledTask};
use crate::accumulator::workflow::{Observer, OutgoingBatch, RunName, State};
use crate::telemetry::actions::Action;
use crate::telemetry::lock;
use crate::telemetry::metrics::METRICS;
use crate::temporal::api::common::v1::WorkflowExecution;
use crate::wire::accumulator::Counts;
use crate::wire::hint::{Progress, RunNews};

/// What a run last showed of itself.
struct Shown {
    name: RunName,
    route: String,
    head: u64,
    has_batch_out: bool,
    counts: Counts,
    /// As of its last completed task. The metrics get the rest when the next completes.
    completed_counts: Counts,
    was_replayed: bool,
    /// By its last task here. A run that was loaded for a query may have closed long ago.
    is_open: bool,
    /// In the task that is under way.
    failed: Vec<Arc<Failed>>,
}

/// What became of a request to complete a task.
pub enum TaskOutcome {
    Recorded,
    /// The task changed nothing, or a signal came before the run could end.
    Discarded,
    /// The request failed, which it can after the server has taken it.
    Unknown,
}

struct Books {
    runs: HashMap<String, Shown>,
    cache: Cache,
    tasks: Tasks,
}

pub struct Monitor {
    task_queue: String,
    books: Mutex<Books>,
    hints: Arc<Hints>,
    waiting: Arc<Waiting>,
    routes: Arc<RouteLabels>,
}

impl Observer for Monitor {
    fn loaded(&self, run: &RunName, state: &State) {
        let shown = Shown {
            name: run.clone(),
            route: self.routes.label(state.settings.route.as_deref()),
            head: state.host.head(),
            has_batch_out: false,
            counts: state.progress.counts.clone(),
            completed_counts: state.progress.counts.clone(),
            was_replayed: false,
            is_open: false,
            failed: Vec::new(),
        };
        let mut books = lock(&self.books);
        books.runs.insert(run.run_id.clone(), shown);
        books.cache.hold(&run.run_id, state.bytes(), Instant::now());
    }

    fn changed(&self, run: &RunName, state: &State, is_replaying: bool) {
        let Books { runs, cache, .. } = &mut *lock(&self.books);
        let Some(shown) = runs.get_mut(&run.run_id) else { return };
        cache.hold(&run.run_id, state.bytes(), Instant::now());
        shown.head = state.host.head();
        shown.has_batch_out = state.has_batch_out();
        shown.counts = state.progress.counts.clone();
        if is_replaying {
            shown.completed_counts = shown.counts.clone();
            if !shown.was_replayed {
                shown.was_replayed = true;
                METRICS.worker_replays.with([&self.task_queue]).inc();
            }
        }
    }

    fn batch_failed(&self, run: &RunName, state: &State, batch: &OutgoingBatch, error: &str) {
        let (route, batch_id, items) =
            (state.settings.route.clone(), batch.batch_id.clone(), batch.items.clone());
        let failed = Failed { run: run.clone(), route, batch_id, items, error: error.into() };
        if let Some(shown) = lock(&self.books).runs.get_mut(&run.run_id) {
            shown.failed.push(failed.into());
        }
    }

    fn dropped(&self, run: &RunName, _: &mut State) {
        let mut books = lock(&self.books);
        books.tasks.note_dropped(&run.run_id);
        let was_asked = books.cache.release(&run.run_id);
        if books.runs.remove(&run.run_id).is_some_and(|shown| shown.is_open || was_asked) {
            let cause = if was_asked { "memory" } else { "other" };
            METRICS.worker_evictions.with([&self.task_queue, cause]).inc();
        }
    }
}

impl Monitor {
    pub fn new(
        task_queue: &str,
        cache: Cache,
        hints: Arc<Hints>,
        waiting: Arc<Waiting>,
        routes: Arc<RouteLabels>,
    ) -> Self {
        METRICS.worker_evictions.with([task_queue, "memory"]);
        METRICS.worker_replays.with([task_queue]);
        METRICS.worker_task_failures.with([task_queue]);
        METRICS.worker_task_seconds.with([task_queue]);
        let books = Books { runs: HashMap::new(), cache, tasks: Tasks::default() };
        Self { task_queue: task_queue.into(), books: books.into(), hints, waiting, routes }
    }

    /// A sticky poll brings tasks of runs that are in memory already.
    pub fn has_room(&self, is_sticky: bool) -> bool {
        let Books { cache, tasks, .. } = &*lock(&self.books);
        cache.has_room_for_a_task(tasks.bytes(Instant::now())) && (is_sticky || cache.has_room_for_a_run())
    }

    /// For a run whose own task is counted already.
    pub fn has_room_beside(&self, run_id: &str) -> bool {
        let Books { cache, tasks, .. } = &*lock(&self.books);
        cache.has_room_for_a_task(tasks.bytes_beside(run_id, Instant::now()))
    }

    /// Returns the runs to evict, and sets the metrics of memory.
    pub fn poll_evictions(&self) -> Vec<RunName> {
        let (Books { runs, cache, tasks }, now) = (&mut *lock(&self.books), Instant::now());
        tasks.forget_old_ones(now);
        METRICS.worker_cached_workflows.with([&self.task_queue]).set(cache.len() as i64);
        METRICS.worker_memory_bytes.with([&self.task_queue, "cache"]).set(cache.bytes() as i64);
        METRICS.worker_memory_bytes.with([&self.task_queue, "tasks"]).set(tasks.bytes(now) as i64);
        let leaving = cache.poll_evictions(|run_id| tasks.has_run(run_id, now), now);
        leaving.iter().filter_map(|run_id| Some(runs.get(run_id)?.name.clone())).collect()
    }

    pub fn begin_task(&self, task: &PolledTask, bytes: usize) {
        let Books { cache, tasks, .. } = &mut *lock(&self.books);
        let is_cached = task.execution.as_ref().is_some_and(|execution| cache.has(&execution.run_id));
        tasks.begin(task, bytes, is_cached, Instant::now());
        // The SDK reports only a first attempt's failure. A third attempt shows that of the second.
        if task.attempt > 2 {
            METRICS.worker_task_failures.with([&self.task_queue]).inc();
        }
    }

    pub fn add_page(&self, run_id: &str, page: Option<&Events>, bytes: usize) {
        lock(&self.books).tasks.add_page(run_id, page, bytes);
    }

    pub fn received_bytes(&self, run_id: &str) -> usize {
        lock(&self.books).tasks.received_bytes(run_id)
    }

    pub fn run_of(&self, token: &[u8]) -> Option<WorkflowExecution> {
        lock(&self.books).tasks.get(token).map(|task| task.execution.clone())
    }

    /// The batches that failed in a task which is about to be completed.
    pub fn failed_in(&self, token: &[u8]) -> Vec<Arc<Failed>> {
        let Books { runs, tasks, .. } = &*lock(&self.books);
        let shown = tasks.get(token).and_then(|task| runs.get(&task.execution.run_id));
        shown.map(|shown| shown.failed.clone()).unwrap_or_default()
    }

    /// For a query's answer, and for a task's failure.
    pub fn end_task(&self, token: &[u8]) {
        if lock(&self.books).tasks.end(token).is_some_and(|task| !task.is_query && task.attempt <= 1) {
            METRICS.worker_task_failures.with([&self.task_queue]).inc();
        }
    }

    /// The SDK leaves the run as it is until it has the answer, so what the run shows is the task's result.
    pub fn complete_task(&self, completion: &Completion, outcome: TaskOutcome) {
        let Books { runs, tasks, .. } = &mut *lock(&self.books);
        let Some(task) = tasks.get(&completion.token) else { return self.hints.skip_one() };
        let shown = runs.get_mut(&task.execution.run_id);
        let mut news = RunNews {
            workflow_id: task.execution.workflow_id.clone(),
            run_id: task.execution.run_id.clone(),
            first_run_id: shown.as_ref().map(|shown| shown.name.first_run_id.clone()).unwrap_or_default(),
            started_at: shown.as_ref().map_or(0, |shown| shown.name.started_at),
            progress: None,
        };
        match outcome {
            TaskOutcome::Recorded => {
                news.progress = shown.map(|shown| self.record(task, &completion.commands, shown));
                self.hints.tell(news);
            }
            TaskOutcome::Discarded => {}
            // The task is kept, since the SDK may try again.
            TaskOutcome::Unknown => {
                // If the server did take it, no later task may come. A look drops a batch that does not wait.
                if let Some(shown) = shown.filter(|shown| shown.has_batch_out) {
                    self.waiting.begin(&shown.name, &shown.route, shown.counts.batches, Instant::now());
                }
                return self.hints.tell(news);
            }
        }
        tasks.end(&completion.token);
    }

    fn record(&self, task: &Task, commands: &[CommandOutline], shown: &mut Shown) -> Progress {
        let route = shown.route.as_str();
        METRICS.worker_task_seconds.with([&self.task_queue]).observe(task.taken_at.elapsed().as_secs_f64());
        for action in commands.iter().filter_map(CommandOutline::billed_as) {
            action.of_route(route).inc();
        }
        if task.activity_retries() > 0 {
            Action::ActivityRetry.of_route(route).inc_by(task.activity_retries());
        }
        let before = std::mem::replace(&mut shown.completed_counts, shown.counts.clone());
        let rise = |count: fn(&Counts) -> u64| count(&shown.counts).saturating_sub(count(&before));
        let failed = rise(|counts| counts.failed_batches);
        METRICS.worker_batches.with([route, "failed"]).inc_by(failed);
        METRICS.worker_batches.with([route, "handed_on"]).inc_by(rise(|counts| counts.batches) - failed);
        METRICS.worker_duplicates.with([route]).inc_by(rise(|counts| counts.duplicates));
        if shown.has_batch_out {
            self.waiting.begin(&shown.name, route, shown.counts.batches, Instant::now());
        } else {
            self.waiting.end(&shown.name.run_id);
        }
        shown.failed.clear();
        shown.is_open = !commands.iter().any(CommandOutline::closes_the_run);
        // The task's own completion is one event, and so is each command.
        let history_length = task.started_event_id + 1 + commands.len() as i64;
        Progress { head: shown.head, history_length, is_closed: !shown.is_open }
    }
}
