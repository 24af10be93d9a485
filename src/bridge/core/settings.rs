//! A route's configuration, as the core needs it.

use std::time::Duration;

use super::clock::Windows;
use super::ids::CaseId;
use super::lane::{Chunk, HistorySize};
use super::offsets::Versions;
use crate::config::{MissingWorkflow, Resends, Route, SignalFormat};
use crate::temporal::UNSENT_LIMIT;
use crate::wire::{MAX_CHUNK_BYTES, WorkflowHash};

/// How long a call that got no answer is given to land before the history is read.
pub const SETTLE: Duration = UNSENT_LIMIT.saturating_add(Duration::from_secs(1));
/// Room for the JSON around a signal's items.
const ENVELOPE_BYTES: usize = 96;
/// This many fit Kafka's default `offset.metadata.max.bytes` of 4,096.
const MOST_BEHIND: usize = 64;
/// The default buffer so allows a little over a million.
const BUFFER_BYTES_A_PARKED_GROUP: usize = 60;
const ACTIVITY_WAIT_BYTES: usize = 3000;
const LAGS_AFTER: Duration = Duration::from_secs(2);

/// How one case's items travel.
#[derive(Clone, Copy)]
pub struct CaseSettings {
    /// The bytes of items in a signal. 0 sends each item alone.
    pub max_bytes: usize,
    pub policy: CallPolicy,
    /// Only on the log's clock.
    pub windows: Option<Windows>,
    /// A hash of its name. One ID has one lane, whichever namespaces its records go to.
    pub namespace: Option<WorkflowHash>,
}

/// What a delivery needs of the core.
#[derive(Clone, Copy, PartialEq)]
pub struct CallPolicy {
    pub lookup: Lookup,
    /// Its calls add to one run's history, so the guard measures that.
    pub is_guarded: bool,
    /// For a call that needs an open run.
    pub missing_workflow: Option<MissingWorkflow>,
    /// Each call starts a run, which counts against `max_running`.
    pub starts_run: bool,
    /// It does so only once the ID's last run has closed.
    pub awaits_last_run: bool,
}

impl CallPolicy {
    /// For a call that adds to a run's history, and starts that run where none is open.
    pub const INTO_HISTORY: Self = Self {
        lookup: Lookup::Histories,
        is_guarded: true,
        missing_workflow: None,
        starts_run: false,
        awaits_last_run: false,
    };

    /// The memory of a call that every lane may have open at once. The throttle bounds all others.
    pub fn call_bytes(self) -> usize {
        if self.is_activity() { ACTIVITY_WAIT_BYTES } else { 0 }
    }

    pub fn is_activity(self) -> bool {
        self.lookup == Lookup::Activities
    }
}

/// Where to look for records that may have been delivered already.
#[derive(Clone, Copy, PartialEq)]
pub enum Lookup {
    /// Temporal refuses a second start of the ID, so to send it again is safe, and one whose ID is taken is dropped.
    WorkflowId,
    /// In the histories of an ID that Temporal describes.
    Histories,
    /// Also where it describes none, since each record has a run of its own and the latest may have been deleted.
    AllRuns,
    /// In the runs of a standalone activity.
    Activities,
}

impl CaseSettings {
    pub fn new(route: &Route, policy: CallPolicy) -> Self {
        let signal = &route.signal;
        let size = if policy.is_activity() { route.accumulator.max_bytes } else { signal.max_bytes };
        let max_bytes = size.0.min(MAX_CHUNK_BYTES).saturating_sub(ENVELOPE_BYTES);
        let goes_alone = !route.sends_batches()
            && (!route.delivery.sends_signals() || signal.format == SignalFormat::Item);

        Self {
            max_bytes: if goes_alone { 0 } else { max_bytes },
            policy,
            windows: Windows::of(route),
            namespace: route.namespace.as_deref().map(WorkflowHash::of),
        }
    }
}

#[derive(Clone)]
pub struct Settings {
    pub rate: f64,
    pub linger: Duration,
    /// The route's own, and then those of each earlier version of its rules.
    pub cases: Vec<CaseSettings>,
    pub max_in_flight: u32,
    pub max_running: Option<u32>,
    pub resends: Resends,
    pub mark: HistorySize,
    pub buffer_bytes: usize,
    pub buffer_bytes_a_parked_group: usize,
    pub versions: Versions,
    /// A commit names a workflow whose record has waited this long, so that its neighbours are not read again.
    pub lags_after: Duration,
    /// The most workflows that a commit names.
    pub most_behind: usize,
    /// How long a successful commit proves that the partitions are still this replica's.
    pub lease: Duration,
    /// The group does not keep partitions for that long, so each commit tells the next owner to wait.
    pub announces_lease: bool,
}

impl Settings {
    pub fn new(route: &Route, cases: Vec<CaseSettings>, buffer_bytes: usize, lease: Duration) -> Self {
        let signal = &route.signal;
        let windows = Windows::of(route);
        Self {
            rate: signal.rate,
            linger: signal.linger.0,
            cases,
            max_in_flight: signal.max_in_flight,
            max_running: route.max_running,
            resends: route.resends,
            mark: HistorySize {
                bytes: route.guard.max_bytes.0 as i64,
                events: route.guard.max_events.into(),
            },
            buffer_bytes,
            buffer_bytes_a_parked_group: BUFFER_BYTES_A_PARKED_GROUP,
            versions: Versions::default(),
            lags_after: LAGS_AFTER + windows.map_or(Duration::ZERO, |windows| windows.inactivity()),
            most_behind: MOST_BEHIND,
            lease,
            announces_lease: false,
        }
    }

    pub fn policy_of(&self, chunk: &Chunk) -> CallPolicy {
        self.cases[chunk.case].policy
    }

    /// Whether the case's starts may have to wait for other runs to end.
    #[inline]
    pub fn takes_turns(&self, case: CaseId) -> bool {
        let policy = self.cases[case].policy;
        policy.awaits_last_run || (policy.starts_run && self.max_running.is_some())
    }

    /// Whether a group that begins with a record of this case may be parked. A start that takes turns needs its lane.
    pub fn parks(&self, case: CaseId) -> bool {
        self.cases[case].max_bytes > 0 && !(0..self.cases.len()).any(|case| self.takes_turns(case))
    }

    pub fn most_parked(&self) -> usize {
        self.buffer_bytes / self.buffer_bytes_a_parked_group
    }

    pub fn windows_of(&self, chunk: &Chunk) -> Option<Windows> {
        self.cases[chunk.case].windows
    }

    pub fn share_namespace(&self, one: &Chunk, other: &Chunk) -> bool {
        self.cases[one.case].namespace == self.cases[other.case].namespace
    }

    /// Else an ID that is taken may be free in another.
    pub fn has_one_namespace(&self) -> bool {
        self.cases.iter().all(|case| case.namespace == self.cases[0].namespace)
    }

    /// Those of the first case that has any.
    pub fn windows(&self) -> Option<Windows> {
        self.cases.iter().find_map(|case| case.windows)
    }

    /// The bytes of items in the largest signal.
    pub fn max_bytes(&self) -> usize {
        self.cases.iter().map(|case| case.max_bytes).max().unwrap_or(0)
    }
}
