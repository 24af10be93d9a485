//! Finds the runs to copy in Temporal's visibility store.

use super::Plan;
use crate::temporal::{CallError, id_condition, millis, query_time};

const IDS_A_QUERY: usize = 50;

#[derive(Clone, Debug)]
pub struct Listed {
    pub workflow_id: String,
    pub run_id: String,
    pub started_at: i64,
    pub closed_at: Option<i64>,
}

#[derive(Clone, Copy)]
pub enum Span {
    /// Runs that started since then.
    StartedSince(i64),
    /// Runs that are open, or closed since then. This also finds those that came to match the query late.
    OpenSince(i64),
}

fn queries(plan: &Plan, span: Span) -> Vec<String> {
    let when = match span {
        Span::StartedSince(since) => format!(" AND StartTime >= {}", query_time(since)),
        Span::OpenSince(0) => String::new(),
        Span::OpenSince(since) => {
            format!(" AND (ExecutionStatus = 'Running' OR CloseTime >= {})", query_time(since))
        }
    };
    let by_id = |ids: &[String]| ids.iter().map(|id| id_condition(id)).collect::<Vec<_>>().join(" OR ");
    let filters =
        plan.settings.query.iter().cloned().chain(plan.settings.workflow_ids.chunks(IDS_A_QUERY).map(by_id));
    filters.map(|filter| format!("({filter}){when}")).collect()
}

/// The oldest `most` of the runs that `wanted` accepts, oldest first, and whether those are all of them.
pub async fn scan(
    plan: &Plan,
    span: Span,
    most: usize,
    wanted: impl Fn(&Listed) -> bool,
) -> Result<(Vec<Listed>, bool), CallError> {
    let (mut runs, mut is_whole) = (Vec::new(), true);
    let ids = &plan.settings.workflow_ids;
    for query in queries(plan, span) {
        let mut token = Vec::new();
        loop {
            let (page, next_token) = plan.visibility().await.list(&query, token).await?;
            let listed = page.into_iter().filter_map(|run| {
                let execution = run
                    .execution
                    .filter(|execution| ids.is_empty() || ids.contains(&execution.workflow_id))?;
                let (started_at, closed_at) =
                    (millis(run.start_time), run.close_time.map(|time| millis(Some(time))));
                Some(Listed {
                    workflow_id: execution.workflow_id,
                    run_id: execution.run_id,
                    started_at,
                    closed_at,
                })
            });
            runs.extend(listed.filter(&wanted));
            if runs.len() > 2 * most || next_token.is_empty() {
                runs.sort_by_key(|run| run.started_at);
                is_whole &= runs.len() <= most;
                runs.truncate(most);
            }
            if next_token.is_empty() {
                break;
            }
            token = next_token;
        }
    }
    Ok((runs, is_whole))
}
