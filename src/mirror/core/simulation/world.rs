//! Workflows, their workers, the visibility store and Kafka, as the mirror sees them.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use super::faults::Fault;
use crate::config::Copying;
use crate::mirror::core::{Listed, ScanSpan};
use crate::now::Now;
use crate::temporal::{Inheritance, Successor};
use crate::wire::checkpoint::Checkpoint;
use crate::wire::hint::{Hint, Progress, RunNews, VERSION};

pub const TASK_QUEUE: &str = "weir";
pub const CHECKPOINT_TTL_MS: i64 = 40_000;
const LATE_END_MS: i64 = 3_000;
/// The identity of a worker that has no access to Kafka.
const STRANGER: &str = "stranger";

#[derive(Clone)]
pub struct StreamRun {
    pub run_id: String,
    pub first_run_id: String,
    pub inheritance: Inheritance,
    pub started_at: i64,
    pub closed_at: Option<i64>,
    pub successor: Option<Successor>,
    /// From offset 0, with those that the run no longer has. Each event is a number of its own.
    pub stream: Vec<u64>,
    pub base: usize,
    /// The stream's length when the run began.
    pub inherited: usize,
    pub history_length: i64,
    pub is_large: bool,
    pub has_large_result: bool,
    start_listed_at: i64,
    close_listed_at: i64,
}

impl StreamRun {
    pub fn ends_chain(&self) -> bool {
        self.closed_at.is_some() && self.successor.is_none()
    }

    pub fn has_continued(&self) -> bool {
        self.is_followed_by(Inheritance::Perhaps) || self.is_followed_by(Inheritance::Nothing)
    }

    pub fn is_followed_by(&self, inheritance: Inheritance) -> bool {
        self.successor.as_ref().is_some_and(|next| next.inheritance == inheritance)
    }
}

pub struct StreamWorkflow {
    pub id: String,
    pub is_accumulator: bool,
    /// Such a workflow waits for the mirror before it ends a run or drops an event.
    pub lacks_poll_query: bool,
    pub runs: Vec<StreamRun>,
    pub published: Vec<u64>,
    pub copied: Vec<u64>,
    /// The run of each outcome that is in Kafka, and whether its result was left out.
    pub outcomes: Vec<(String, bool)>,
    pub unreadable_until: i64,
}

pub struct MirrorWorld {
    pub now: Now,
    pub random: fastrand::Rng,
    pub workflows: Vec<StreamWorkflow>,
    pub checkpoints: BTreeMap<String, Checkpoint>,
    pub horizon: i64,
    pub hints: VecDeque<Hint>,
    /// Of each completed task, for long polls.
    pub changes: Vec<String>,
    /// Each with its last poll.
    pub pollers: BTreeMap<String, i64>,
    /// By run and update ID, the stream's length when that update completed.
    pub updates: BTreeMap<(String, String), usize>,
    /// Queries, updates and replays so far.
    pub readings: u64,
    /// Descriptions and readings of a history so far.
    pub looks: u64,
    /// What the mirror that runs now copies.
    pub copy: Copying,
    /// Without hints, nothing tells of a chain that is not listed at all.
    has_only_hinted_mirrors: bool,
    is_calm: bool,
    /// A bit for each kind. With none, single accumulators are listed late and out of turn, which only hints can mend.
    faults: u32,
    list_lag: i64,
    listed_until: i64,
    next_hint: Hint,
    numbers: u64,
}

impl MirrorWorld {
    pub fn new(seed: u64, copy: Copying) -> Self {
        let workflow = |index| StreamWorkflow {
            id: format!("w{index}"),
            is_accumulator: index < 3,
            lacks_poll_query: index == 5 && copy.has_streams(),
            runs: Vec::new(),
            published: Vec::new(),
            copied: Vec::new(),
            outcomes: Vec::new(),
            unreadable_until: 0,
        };
        let next_hint = Hint {
            version: VERSION,
            task_queue: TASK_QUEUE.into(),
            identity: "worker".into(),
            instance: "first".into(),
            sequence: 0,
            is_last: false,
            run: None,
        };
        let mut random = fastrand::Rng::with_seed(seed);
        let faults = if seed.is_multiple_of(8) { 0 } else { random.u32(..) & random.u32(..) };
        Self {
            now: Now { instant: Instant::now(), wall_millis: 1_000_000_000 },
            random,
            workflows: (0..6).map(workflow).collect(),
            checkpoints: BTreeMap::new(),
            horizon: 0,
            hints: VecDeque::new(),
            changes: Vec::new(),
            pollers: BTreeMap::new(),
            updates: BTreeMap::new(),
            readings: 0,
            looks: 0,
            copy,
            has_only_hinted_mirrors: copy.has_streams(),
            is_calm: false,
            faults,
            list_lag: 0,
            listed_until: 0,
            next_hint,
            numbers: 0,
        }
    }

    pub fn calm_down(&mut self) {
        self.is_calm = true;
    }

    pub fn is_faultless(&self) -> bool {
        self.faults == 0
    }

    pub fn has_fault(&mut self, fault: Fault) -> bool {
        self.faults & (1 << fault as u32) != 0 && !self.is_calm && self.random.u32(..fault.rarity()) == 0
    }

    fn number(&mut self) -> u64 {
        self.numbers += 1;
        self.numbers
    }

    pub fn pass(&mut self, time: Duration) {
        self.now = Now {
            instant: self.now.instant + time,
            wall_millis: self.now.wall_millis + time.as_millis() as i64,
        };
        if self.now.wall_millis % 2000 < time.as_millis() as i64 {
            self.send_hint(None);
        }
        if self.has_fault(Fault::ListLag) {
            self.list_lag = [0, 0, 300, 8_000, 30_000][self.random.usize(..5)];
        }
        self.act_perhaps();
        if !self.hints.is_empty() && self.has_fault(Fault::WorkerCrash) {
            self.hints.clear();
            self.next_hint.instance = self.number().to_string();
            self.next_hint.sequence = 0;
        }
    }

    fn send_hint(&mut self, run: Option<RunNews>) {
        if !self.has_fault(Fault::LostHint) {
            self.hints.push_back(Hint { run, ..self.next_hint.clone() });
        }
        self.next_hint.sequence += 1;
    }

    /// It also happens between a visit's calls.
    pub fn act_perhaps(&mut self) {
        if self.is_calm || self.random.u8(..8) != 0 {
            return;
        }
        self.now.wall_millis += 1;
        let index = self.random.usize(..self.workflows.len());
        let StreamWorkflow { runs, is_accumulator, lacks_poll_query, published, copied, .. } =
            &self.workflows[index];
        if runs.last().is_none_or(|run| run.closed_at.is_some()) {
            return self.start_run(index, None);
        }
        let is_awaited = *lacks_poll_query && copied.len() < published.len();
        let last_events = usize::from(!lacks_poll_query);
        match (self.random.u8(..if is_awaited { 9 } else { 16 }), is_accumulator) {
            (0..6, _) => self.run_task(index, 2, false),
            (6..9, _) => self.run_task(index, 0, false),
            (9..11, _) => self.run_task(index, last_events, true),
            (11, _) => self.close(index),
            (12, _) => {
                self.close(index);
                self.start_run(index, Some(Inheritance::Reset));
            }
            (kind, is_accumulator) => {
                let inheritance = match kind {
                    13 if !is_accumulator => Inheritance::Rerun,
                    14 if !is_accumulator => Inheritance::Nothing,
                    _ => Inheritance::Perhaps,
                };
                self.run_task(index, last_events, true);
                self.start_run(index, Some(inheritance));
            }
        }
    }

    fn listing_time(&mut self) -> i64 {
        self.listed_until = self.listed_until.max(self.now.wall_millis + self.list_lag);
        self.listed_until
    }

    fn start_run(&mut self, index: usize, inheritance: Option<Inheritance>) {
        let run_id = format!("r{}", self.number());
        let is_accumulator = self.workflows[index].is_accumulator;
        let is_late =
            self.faults == 0 && self.has_only_hinted_mirrors && is_accumulator && self.random.u8(..4) == 0;
        let mut run = StreamRun {
            first_run_id: run_id.clone(),
            run_id: run_id.clone(),
            inheritance: inheritance.unwrap_or(Inheritance::Nothing),
            started_at: self.now.wall_millis,
            closed_at: None,
            successor: None,
            stream: Vec::new(),
            base: 0,
            inherited: 0,
            history_length: 1,
            is_large: self.random.bool(),
            has_large_result: self.has_fault(Fault::LargeResult),
            start_listed_at: self.listing_time() + if is_late { 20_000 } else { 0 },
            close_listed_at: i64::MAX,
        };
        let runs = &mut self.workflows[index].runs;
        if let (Some(inheritance), Some(before)) = (inheritance, runs.last_mut()) {
            before.successor = Some(Successor { run_id, inheritance });
            run.first_run_id = before.first_run_id.clone();
            let carries = is_accumulator || self.random.bool();
            (run.inherited, run.base) = match inheritance {
                Inheritance::Perhaps if carries => {
                    (before.stream.len(), self.random.usize(before.base..=before.stream.len()))
                }
                Inheritance::Rerun | Inheritance::Reset => (before.inherited, before.base),
                _ => (0, 0),
            };
            let length = if inheritance == Inheritance::Reset { before.stream.len() } else { run.inherited };
            run.stream = before.stream[..length].into();
        }
        runs.push(run);
        self.run_task(index, 1, false);
    }

    fn close(&mut self, index: usize) {
        let is_late = !self.copy.has_streams() && self.has_fault(Fault::LateEnd);
        let mut listed_at = self.listing_time();
        let run = self.workflows[index].runs.last_mut().unwrap();
        // The mirror remembers an open run only for so long.
        if is_late && listed_at + LATE_END_MS < run.started_at + CHECKPOINT_TTL_MS {
            listed_at += LATE_END_MS;
        }
        run.closed_at = Some(self.now.wall_millis);
        run.close_listed_at = listed_at.max(run.start_listed_at);
        self.changes.push(self.workflows[index].id.clone());
    }

    fn run_task(&mut self, index: usize, events: usize, closes: bool) {
        let events: Vec<u64> = (0..events).map(|_| self.number()).collect();
        let workflow = &mut self.workflows[index];
        let run = workflow.runs.last_mut().unwrap();
        workflow.published.extend(&events);
        run.stream.extend(events);
        run.history_length += 4;
        let progress =
            Progress { head: run.stream.len() as u64, history_length: run.history_length, is_closed: closes };
        let mut news = RunNews {
            workflow_id: workflow.id.clone(),
            run_id: run.run_id.clone(),
            first_run_id: run.first_run_id.clone(),
            started_at: run.started_at,
            progress: Some(progress),
        };
        self.changes.push(workflow.id.clone());
        if closes {
            self.close(index);
        }
        if !self.workflows[index].is_accumulator {
            return;
        } else if self.has_fault(Fault::Stranger) {
            self.pollers.insert(STRANGER.into(), self.now.wall_millis);
            return;
        } else if self.has_fault(Fault::UncertainHint) {
            news.progress = None;
        }
        self.pollers.insert(self.next_hint.identity.clone(), self.now.wall_millis);
        self.send_hint(Some(news));
    }

    pub fn list(&self, span: &ScanSpan) -> Vec<Listed> {
        let mut found = Vec::new();
        for workflow in &self.workflows {
            for run in workflow.runs.iter().filter(|run| run.start_listed_at <= self.now.wall_millis) {
                let closed_at = run.closed_at.filter(|_| run.close_listed_at <= self.now.wall_millis);
                let is_in_span = match closed_at {
                    Some(at) => {
                        at >= span.changed_since || span.closed_in.iter().any(|range| range.contains(&at))
                    }
                    None => span.is_open || run.started_at >= span.changed_since,
                };
                if is_in_span {
                    let (workflow_id, run_id) = (workflow.id.clone(), run.run_id.clone());
                    let has_continued = closed_at.is_some() && run.has_continued();
                    let (started_at, has_short_history) = (run.started_at, !run.is_large);
                    found.push(Listed {
                        workflow_id,
                        run_id,
                        started_at,
                        closed_at,
                        has_continued,
                        has_short_history,
                    });
                }
            }
        }
        found.sort_by_key(|run| run.started_at);
        found
    }
}
