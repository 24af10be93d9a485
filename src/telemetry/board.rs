//! The latest state of each route and mirror, for the status page.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Mutex;

use serde::Serialize;

use super::lock;

/// The most entries in any list on the page.
pub const LIST_LENGTH: usize = 10;

#[derive(Clone, Default, Serialize)]
pub struct RouteView {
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
    pub waiting: usize,
}

#[derive(Clone, Serialize)]
pub struct Held {
    pub group: Option<String>,
    pub workflow_id: String,
    pub reason: &'static str,
    pub detail: String,
    pub waiting: usize,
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
pub struct Board {
    pub routes: BTreeMap<String, RouteView>,
    pub mirrors: BTreeMap<String, MirrorView>,
}

static BOARD: Mutex<Board> = Mutex::new(Board { routes: BTreeMap::new(), mirrors: BTreeMap::new() });

pub fn post_route(name: &str, view: RouteView) {
    lock(&BOARD).routes.insert(name.to_owned(), view);
}

pub fn post_mirror(name: &str, view: MirrorView) {
    lock(&BOARD).mirrors.insert(name.to_owned(), view);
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
