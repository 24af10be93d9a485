//! Asks the visibility store whether workflow IDs have any run, many at a time: lists have a low rate limit.

use std::collections::{HashSet, VecDeque};
use std::sync::Mutex;

use tokio::sync::oneshot;

use crate::telemetry::lock;
use crate::temporal::{CallError, Temporal, is_quotable};

const IDS_IN_A_LIST: usize = 100;

type ListQuestion = (String, oneshot::Sender<Result<bool, CallError>>);

#[derive(Default)]
pub struct Unlisted {
    /// A lane has at most one.
    waiting: Mutex<VecDeque<ListQuestion>>,
    turn: tokio::sync::Mutex<()>,
}

impl Unlisted {
    /// False only where the store lists none.
    pub async fn may_have_runs(&self, temporal: &Temporal, workflow_id: &str) -> Result<bool, CallError> {
        if !is_quotable(workflow_id) {
            return Ok(true);
        }
        let (tell, mut answer) = oneshot::channel();
        lock(&self.waiting).push_back((workflow_id.into(), tell));
        loop {
            tokio::select! {
                biased;
                answer = &mut answer => return answer.unwrap_or(Ok(true)),
                _turn = self.turn.lock() => Box::pin(self.ask_for_the_first(temporal)).await,
            }
        }
    }

    async fn ask_for_the_first(&self, temporal: &Temporal) {
        let questions: Vec<ListQuestion> = {
            let mut waiting = lock(&self.waiting);
            let count = waiting.len().min(IDS_IN_A_LIST);
            waiting.drain(..count).collect()
        };
        if questions.is_empty() {
            return;
        }
        let ids: Vec<_> = questions.iter().map(|(id, _)| format!("'{id}'")).collect();
        let page = temporal.list(&format!("WorkflowId IN ({})", ids.join(", ")), Vec::new()).await;
        let listed = page.map(|(runs, token)| {
            let ids = runs.into_iter().filter_map(|run| Some(run.execution?.workflow_id));
            (ids.collect::<HashSet<_>>(), !token.is_empty())
        });
        for (id, tell) in questions {
            let _ = tell.send(
                listed.as_ref().map(|(ids, has_more)| *has_more || ids.contains(&id)).map_err(Clone::clone),
            );
        }
    }
}
