//! The latest state of each route, mirror and task queue, for the status page.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Mutex;

use serde::Serialize;

use super::lock;

/// The most entries in any list on the page.
pub const LIST_LENGTH: usize = 10;

#[derive(Clone, Default, Serialize)]
pub struct RouteView {
    pub paused: bool,
    pub paused_groups: Vec<String>,
    pub records: u64,
    pub items: u64,
    pub signals: u64,
    pub starts: u64,
    pub duplicates: u64,
    pub dead_letters: u64,
    pub lag: i64,
    pub main_lag: i64,
    pub partitions: usize,
    pub lanes: usize,
    pub open_windows: usize,
    pub parked: usize,
    pub running: u64,
    pub queued: u64,
    pub missing_workflows: usize,
    /// Some of those.
    pub missing: Vec<Held>,
    pub buffer_bytes: usize,
    pub hottest: Vec<HotGroup>,
    pub held: Vec<Held>,
    pub set_aside: Vec<SetAside>,
    pub recent_dead_letters: VecDeque<DeadLetterView>,
}

#[derive(Clone, Serialize)]
pub struct HotGroup {
    pub group: String,
    pub records_per_second: u64,
    /// In memory.
    pub waiting: usize,
    pub undelivered: Undelivered,
}

/// A group's records, in memory and in Kafka.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Undelivered {
    pub records: usize,
    /// It counts offsets that this replica has not read, some of which may be other groups'.
    pub is_upper_bound: bool,
}

#[derive(Clone, Default, Serialize)]
pub struct Held {
    pub group: Option<String>,
    pub workflow_id: String,
    pub reason: &'static str,
    pub detail: String,
    /// In memory.
    pub waiting: usize,
    pub undelivered: Undelivered,
    /// Why its workflow does not go on, once Temporal has said.
    pub stall: Option<String>,
    /// Of the task that has stalled.
    pub task_queue: Option<String>,
}

/// A held or hot group whose neighbours in one partition have gone on without it.
#[derive(Clone, Serialize)]
pub struct SetAside {
    /// Like the workflow ID, none after a restart until its first record is read again.
    pub group: Option<String>,
    pub workflow_id: Option<String>,
    /// What holds it, or `rate`.
    pub reason: &'static str,
    pub partition: String,
    pub offset: i64,
    pub offsets_behind: i64,
    pub seconds_behind: i64,
    pub retention_percent: i64,
}

#[derive(Clone, Serialize)]
pub struct DeadLetterView {
    pub record: String,
    /// The start of its Kafka key.
    pub key: Option<String>,
    /// The record's own. Like `written_at`, in milliseconds since 1970.
    pub timestamp: i64,
    pub written_at: i64,
    pub cause: &'static str,
    pub message: String,
}

#[derive(Clone, Default, Serialize)]
pub struct MirrorView {
    pub copies_streams: bool,
    pub events: u64,
    /// None where the mirror writes none.
    pub outcomes: Option<u64>,
    pub workflows: usize,
    pub gaps: u64,
    pub stuck: Vec<Held>,
}

#[derive(Clone, Serialize)]
pub struct TaskQueueView {
    pub namespace: String,
    pub name: String,
    /// `workflows` or `activities`.
    pub tasks: &'static str,
    /// Those that have polled in the last minutes.
    pub workers: Vec<Poller>,
    /// About how many tasks wait, and for how long the oldest has. Older servers do not say.
    pub backlog: i64,
    pub backlog_seconds: i64,
}

impl TaskQueueView {
    pub fn last_poll_seconds(&self) -> Option<i64> {
        self.workers.iter().map(|worker| worker.last_poll_seconds).min()
    }
}

#[derive(Clone, Serialize)]
pub struct Poller {
    pub identity: String,
    pub last_poll_seconds: i64,
}

/// A route's oldest batch whose activity is failing, or has not been taken.
#[derive(Clone)]
pub struct StalledBatch {
    pub route: String,
    pub is_failing: bool,
    pub seconds: u64,
}

#[derive(Clone)]
pub struct Board {
    pub routes: BTreeMap<String, RouteView>,
    pub mirrors: BTreeMap<String, MirrorView>,
    /// Those that the routes need, and that this process does not serve.
    pub task_queues: Vec<TaskQueueView>,
    /// By namespace.
    pub stalled_batches: BTreeMap<String, Vec<StalledBatch>>,
}

static BOARD: Mutex<Board> = Mutex::new(Board {
    routes: BTreeMap::new(),
    mirrors: BTreeMap::new(),
    task_queues: Vec::new(),
    stalled_batches: BTreeMap::new(),
});

pub fn post_route(name: &str, view: RouteView) {
    lock(&BOARD).routes.insert(name.to_owned(), view);
}

pub fn post_mirror(name: &str, view: MirrorView) {
    lock(&BOARD).mirrors.insert(name.to_owned(), view);
}

pub fn post_task_queues(views: Vec<TaskQueueView>) {
    lock(&BOARD).task_queues = views;
}

pub fn post_stalled_batches(namespace: &str, batches: Vec<StalledBatch>) {
    lock(&BOARD).stalled_batches.insert(namespace.to_owned(), batches);
}

pub fn remove_stalled_batches() {
    lock(&BOARD).stalled_batches.clear();
}

pub fn remove_route(name: &str) {
    lock(&BOARD).routes.remove(name);
}

pub fn remove_mirror(name: &str) {
    lock(&BOARD).mirrors.remove(name);
}

pub fn read() -> Board {
    lock(&BOARD).clone()
}
