//! Lists runs in Temporal's visibility store, enrols them, and moves the horizons.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::config::Mirror;
use crate::mirror::context::MirrorContext;
use crate::mirror::core::{Discovery, Listed, Needs, ScanSpan};
use crate::mirror::ownership::Shards;
use crate::now::Now;
use crate::temporal::api::enums::v1::WorkflowExecutionStatus::ContinuedAsNew;
use crate::temporal::api::workflow::v1::WorkflowExecutionInfo;
use crate::temporal::{CallError, has_short_history, id_condition, millis, query_time};
use crate::wire::checkpoint::{HORIZON_KEY, Horizon, VERSION};
use crate::wire::to_json;

const IDS_A_QUERY: usize = 50;
/// Workflow IDs that one replica keeps track of. More wait in the visibility store.
const MAX_WORKFLOWS: usize = 500_000;
const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// How soon a shard that has opened gets its first scan.
const STEP: Duration = Duration::from_millis(50);

#[derive(Default)]
struct FoundRuns {
    /// The oldest of those that a tracker wants, oldest first.
    runs: Vec<Listed>,
    has_left_some: bool,
    /// The latest change among all that were listed.
    newest: i64,
}

pub struct Scanner {
    context: Arc<MirrorContext>,
    shards: Shards,
    discovery: Discovery,
}

impl Scanner {
    pub fn new(context: Arc<MirrorContext>, shards: Shards) -> Self {
        let discovery = Discovery::new(context.settings(), Instant::now());
        Self { context, shards, discovery }
    }

    /// It never returns.
    pub async fn run(mut self) {
        loop {
            let (pause, is_cut_short) = match self.scan().await {
                Ok(pause) => (pause, true),
                Err(error) => {
                    self.context
                        .component
                        .report("discovery", format_args!("cannot list workflows: {error}"));
                    (RETRY_PAUSE, false)
                }
            };
            let until = Instant::now() + pause;
            while Instant::now() < until && !(is_cut_short && self.has_new_shard()) {
                tokio::time::sleep(STEP).await;
            }
        }
    }

    fn has_new_shard(&self) -> bool {
        self.shards.lock().values().any(|shard| !shard.is_scanned)
    }

    /// With the openings that they are of. None with no shard.
    fn needs(&self) -> Option<(Needs, Vec<u64>)> {
        let mut shards = self.shards.lock();
        let needs = Needs {
            horizon: shards.values().map(|shard| shard.tracker.horizon()).min()?,
            has_new_shard: shards.values().any(|shard| !shard.is_scanned),
            open_workflows: shards.values().map(|shard| shard.tracker.waiting()).sum(),
            awaited_since: shards.values_mut().filter_map(|shard| shard.tracker.take_awaited_since()).min(),
        };
        Some((needs, shards.values().map(|shard| shard.opening).collect()))
    }

    /// Returns the pause before the next.
    async fn scan(&mut self) -> Result<Duration, CallError> {
        let Some((needs, openings)) = self.needs() else { return Ok(RETRY_PAUSE) };
        let scan = self.discovery.next_scan(&needs, Now::read());
        let known = self.shards.lock().values().map(|shard| shard.tracker.len()).sum();
        let room = MAX_WORKFLOWS.saturating_sub(known).max(1);
        let FoundRuns { runs, has_left_some, newest } = self.list(&scan.span, room, &openings).await?;
        self.context.component.clear("discovery");
        // Runs that were left out started after these, and the horizon must not pass them.
        let listed_until = runs.last().filter(|_| has_left_some).map_or(i64::MAX, |run| run.started_at);
        if !scan.is_probe() {
            self.enrol(runs, &openings);
        }
        if let Some(until) = scan.clears_until {
            self.move_horizons(&openings, until.min(listed_until)).await;
        }
        Ok(self.discovery.end_scan(&scan, newest, has_left_some, Instant::now()))
    }

    async fn list(&self, span: &ScanSpan, room: usize, openings: &[u64]) -> Result<FoundRuns, CallError> {
        let (settings, mut found) = (self.context.settings(), FoundRuns::default());
        let ids = &settings.workflow_ids;
        let is_wanted = |run: &Listed| {
            let wants = self.shards.with_shard_of(&run.workflow_id, |shard| {
                openings.contains(&shard.opening) && shard.tracker.wants(run)
            });
            wants == Some(true) && (ids.is_empty() || ids.contains(&run.workflow_id))
        };
        for query in queries(settings, span) {
            let mut token = Vec::new();
            loop {
                let (page, next_token) = self.context.temporal.list(&query, token).await?;
                for run in page.into_iter().filter_map(listed) {
                    found.newest = found.newest.max(run.changed_at());
                    found.runs.extend(Some(run).filter(is_wanted));
                }
                if found.runs.len() > 2 * room || next_token.is_empty() {
                    found.runs.sort_by_key(|run| run.started_at);
                    found.has_left_some |= found.runs.len() > room;
                    found.runs.truncate(room);
                }
                if next_token.is_empty() {
                    break;
                }
                token = next_token;
            }
        }
        Ok(found)
    }

    /// Under one lock, so that no visit sees only some of a workflow's runs.
    fn enrol(&self, runs: Vec<Listed>, openings: &[u64]) {
        let (mut shards, now) = (self.shards.lock(), Now::read());
        for run in runs {
            if let Some(shard) = shards.get_mut(&self.shards.index_of(&run.workflow_id)) {
                shard.tracker.handle_listed(run, now);
            }
        }
        for shard in shards.values_mut() {
            shard.is_scanned |= openings.contains(&shard.opening);
        }
    }

    /// Moves each scanned shard's horizon toward `wanted`, and deletes the checkpoints that it passes.
    async fn move_horizons(&self, openings: &[u64], wanted: i64) {
        let mut writes = Vec::new();
        for shard in self.shards.lock().values_mut().filter(|shard| openings.contains(&shard.opening)) {
            let closed_before = shard.tracker.safe_horizon(wanted);
            let deletions = shard.tracker.forget_before(closed_before).into_iter().map(|key| (key, None));
            let horizon = Horizon { version: VERSION, closed_before, partitions: self.shards.partitions() };
            let checkpoints = deletions.chain([(HORIZON_KEY.to_owned(), Some(to_json(&horizon)))]).collect();
            let writer = shard.writer.clone();
            writes.push(async move { writer.commit_keys(checkpoints).await.is_ok() });
        }
        // A failure breaks the shard, which is then read again from Kafka.
        futures::future::join_all(writes).await;
    }
}

fn listed(run: WorkflowExecutionInfo) -> Option<Listed> {
    let (has_continued, has_short_history) = (run.status() == ContinuedAsNew, has_short_history(&run));
    let execution = run.execution?;
    Some(Listed {
        workflow_id: execution.workflow_id,
        run_id: execution.run_id,
        started_at: millis(run.start_time),
        closed_at: run.close_time.map(|time| millis(Some(time))),
        has_continued,
        has_short_history,
    })
}

fn queries(settings: &Mirror, span: &ScanSpan) -> Vec<String> {
    // To a SQL store, an open run's close time is later than any other.
    const CLOSED: &str = "ExecutionStatus != 'Running'";
    let since = query_time(span.changed_since);
    let open =
        if span.is_open { "ExecutionStatus = 'Running'".into() } else { format!("StartTime >= {since}") };
    let mut any = vec![format!("({CLOSED} AND CloseTime >= {since})"), open];
    for &Range { start, end } in &span.closed_in {
        any.push(format!("(CloseTime >= {} AND CloseTime < {})", query_time(start), query_time(end)));
    }
    let by_id = |ids: &[String]| ids.iter().map(|id| id_condition(id)).collect::<Vec<_>>().join(" OR ");
    let filters = settings.query.iter().cloned().chain(settings.workflow_ids.chunks(IDS_A_QUERY).map(by_id));
    filters.map(|filter| format!("({filter}) AND ({})", any.join(" OR "))).collect()
}
