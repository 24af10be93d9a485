//! The replay filter for standalone activities. An ID has one run at a time, so its latest most often answers.

use super::marks::positions_in;
use super::trail::Trail;
use super::{LookupLists, blame_store};
use crate::temporal::{ActivityRun, CallError, Executions, Temporal, query_time};
use crate::wire::ResendKey;

const RUNS_SORTED: usize = 16;

fn read(trail: &mut Trail, run: &ActivityRun) -> bool {
    trail.read_activity(&run.run_id, run.scheduled_at(), positions_in(run.info.header.as_ref()).as_ref())
}

/// Earlier runs count only where the latest is recent and of another partition, or of a replay.
pub async fn follow(
    temporal: &Temporal,
    lists: &LookupLists,
    id: &str,
    trail: &mut Trail,
    before_list: impl Fn(),
) -> Result<(), CallError> {
    temporal.require_current_histories().await?;
    let Some(latest) = temporal.describe_activity(id, "", false).await?.filter(|run| !read(trail, run))
    else {
        return Ok(());
    };
    before_list();
    let _turn = lists.turn().await?;
    let (of_id, since) = (Executions::Activities.id_condition(id), query_time(trail.since()));
    let query = format!("{of_id} AND (CloseTime >= {since} OR ExecutionStatus = 'Running')");
    let mut token = Some(Vec::new());
    while let Some(next) = token {
        let (mut runs, next) = temporal.list_activities(&query, next).await.map_err(blame_store)?;
        runs.retain(|(its, run_id)| its == id && *run_id != latest.run_id);
        for some in runs.chunks(RUNS_SORTED) {
            // A store that lags takes closed runs for open, and lists those first.
            let mut described = Vec::new();
            for (_, run_id) in some {
                described.extend(temporal.describe_activity(id, run_id, false).await?);
            }
            described.sort_by_key(|run| std::cmp::Reverse(run.scheduled_at()));
            if described.iter().any(|run| read(trail, run)) {
                return Ok(());
            }
        }
        token = Some(next).filter(|next| !next.is_empty());
    }
    Ok(())
}

/// Those that the latest run carries, newest first.
pub async fn recent_keys(temporal: &Temporal, id: &str) -> Result<Vec<(ResendKey, i64)>, CallError> {
    temporal.require_current_histories().await?;
    let Some(run) = temporal.describe_activity(id, "", false).await? else { return Ok(Vec::new()) };
    let keys = positions_in(run.info.header.as_ref()).map_or(Vec::new(), |it| ResendKey::decode(&it.keys));
    Ok(keys.into_iter().rev().map(|key| (key, run.scheduled_at())).collect())
}
