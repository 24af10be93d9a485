//! Asks Temporal what keeps the workflows of the held groups on the page from going on.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::bridge::inbox::Inbox;
use crate::telemetry::board::Held;
use crate::temporal::{Stall, Temporal};

/// The holds that only the workflow can end.
const REASONS: [&str; 4] = ["history", "run_full", "no_worker", "slow_handler"];
const AT_ONCE: usize = 3;
const REFRESH: Duration = Duration::from_secs(10);

struct Known {
    stall: Option<Stall>,
    due_at: Instant,
}

pub struct Stalls {
    temporal: Temporal,
    /// By workflow ID, for the rows that the page has.
    known: HashMap<String, Known>,
    answers: Inbox<Vec<(String, Option<Stall>)>>,
    is_asking: bool,
}

impl Stalls {
    pub fn new(temporal: Temporal) -> Self {
        Self { temporal, known: HashMap::new(), answers: Inbox::new(), is_asking: false }
    }

    /// Adds what is known to the rows, and asks about those that are due.
    pub fn explain(&mut self, rows: &mut [Held]) {
        let now = Instant::now();
        if let Some(answers) = self.answers.take() {
            self.is_asking = false;
            self.known
                .extend(answers.into_iter().map(|(id, stall)| (id, Known { stall, due_at: now + REFRESH })));
        }
        let mut earlier = std::mem::take(&mut self.known);
        for row in rows.iter_mut().filter(|row| REASONS.contains(&row.reason)) {
            let Some(known) = earlier.remove(&row.workflow_id) else {
                // Most holds pass before the next report, and are worth no call.
                self.known.insert(row.workflow_id.clone(), Known { stall: None, due_at: now });
                continue;
            };
            row.task_queue = known.stall.as_ref().map(|stall| stall.task_queue.clone());
            row.stall = known.stall.as_ref().map(Stall::to_string);
            self.known.insert(row.workflow_id.clone(), known);
        }
        let mut due = Vec::from_iter(self.known.iter().filter(|(_, known)| known.due_at < now));
        if self.is_asking || due.is_empty() {
            return;
        }
        due.sort_unstable_by_key(|(_, known)| known.due_at);
        let ids = Vec::from_iter(due.into_iter().take(AT_ONCE).map(|(id, _)| id.clone()));
        let temporal = self.temporal.clone();
        self.is_asking = true;
        self.answers.spawn(async move {
            let mut answers = Vec::new();
            for id in ids {
                let stall = first_stall(&temporal, &id).await;
                answers.push((id, stall));
            }
            answers
        });
    }
}

/// None too where Temporal does not answer, which its monitor reports.
async fn first_stall(temporal: &Temporal, workflow_id: &str) -> Option<Stall> {
    let run = temporal.describe(workflow_id, "").await.ok()?.filter(|run| run.is_open())?;
    temporal.stalls(&run).await.ok()?.into_iter().next()
}
