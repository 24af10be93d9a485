//! Asks the visibility store, gently.
//!
//! A store works on after a list's caller has given up, so many lists at once, each retried, can keep it
//! overloaded for good.

use std::sync::atomic::{AtomicI32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;

use super::api::workflow::v1::WorkflowExecutionInfo;
use super::api::workflowservice::v1::ListWorkflowExecutionsRequest;
use super::{CallResult, Cause, Temporal, backoff};
use crate::config::Delivery;

const LISTS_AT_ONCE: usize = 4;
const LIST_TIMEOUT: Duration = Duration::from_secs(30);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// After a page that came this fast, the next may be twice as long.
const QUICK: Duration = Duration::from_secs(5);
pub(super) const SHORT_PAGE: i32 = 20;
pub(super) const LONG_PAGE: i32 = 1000;

/// Some runs, and the token of the next page: empty after the last.
type ListPage = (Vec<WorkflowExecutionInfo>, Vec<u8>);

/// What the lists of one client share.
pub struct Lists {
    turns: Semaphore,
    /// A store's time goes with the rows that it returns.
    most_rows: AtomicI32,
}

impl Default for Lists {
    fn default() -> Self {
        Self { turns: Semaphore::new(LISTS_AT_ONCE), most_rows: LONG_PAGE.into() }
    }
}

/// Milliseconds since 1970, as a visibility query takes them.
pub fn query_time(millis: i64) -> String {
    format!("'{}'", chrono::DateTime::from_timestamp_millis(millis.max(0)).unwrap_or_default().to_rfc3339())
}

fn defeats_quoting(c: char) -> bool {
    c.is_control() || "'\"\\".contains(c)
}

/// Whether a query finds the ID when it stands between single quotes.
pub fn is_quotable(workflow_id: &str) -> bool {
    !workflow_id.contains(defeats_quoting)
}

/// What a list is of.
#[derive(Clone, Copy, PartialEq)]
pub enum Executions {
    Workflows,
    Activities,
}

impl Executions {
    pub fn of(delivery: Delivery) -> Self {
        if delivery.starts_activities() { Self::Activities } else { Self::Workflows }
    }

    pub fn id_attribute(self) -> &'static str {
        if self == Self::Workflows { "WorkflowId" } else { "ActivityId" }
    }

    /// As [`id_condition`].
    pub fn id_condition(self, id: &str) -> String {
        id_condition(id).replacen(Self::Workflows.id_attribute(), self.id_attribute(), 1)
    }
}

/// A visibility condition that holds for this ID, and perhaps for others, which the caller must drop.
/// The server finds no ID that has a quote or a backslash, however it is escaped, so those go by their start.
pub fn id_condition(workflow_id: &str) -> String {
    match workflow_id.split_once(defeats_quoting) {
        None => format!("WorkflowId = '{workflow_id}'"),
        Some(("", _)) => "WorkflowId IS NOT NULL".into(),
        Some((start, _)) => format!("WorkflowId STARTS_WITH '{start}'"),
    }
}

impl Temporal {
    /// One page of a visibility query.
    pub async fn list(&self, query: &str, token: Vec<u8>) -> CallResult<ListPage> {
        self.list_up_to(LONG_PAGE, query, token).await
    }

    pub(super) async fn list_up_to(&self, rows: i32, query: &str, token: Vec<u8>) -> CallResult<ListPage> {
        let ask = |page_size, timeout| {
            let (query, next_page_token) = (query.into(), token.clone());
            self.list_once(
                ListWorkflowExecutionsRequest { query, page_size, next_page_token, ..Default::default() },
                timeout,
            )
        };
        self.list_gently(rows, ask).await.map(|page| (page.executions, page.next_page_token))
    }

    /// Lists have a low rate limit, and to start again from the first page would meet it again. So a page is retried.
    pub(super) async fn list_gently<T, F>(&self, rows: i32, ask: impl Fn(i32, Duration) -> F) -> CallResult<T>
    where
        F: Future<Output = CallResult<T>>,
    {
        let Lists { turns, most_rows } = &*self.lists;
        let _turn = turns.acquire().await;
        let mut failures = 0;
        loop {
            let (page_size, began) = (rows.min(most_rows.load(Relaxed)), Instant::now());
            let error = match ask(page_size, LIST_TIMEOUT).await {
                Ok(page) => {
                    if began.elapsed() < QUICK {
                        most_rows.fetch_max((2 * page_size).min(LONG_PAGE), Relaxed);
                    }
                    return Ok(page);
                }
                Err(error) => error,
            };
            failures += 1;
            let tries = match error.cause {
                Cause::Overloaded => 20,
                Cause::Unreachable => {
                    most_rows.fetch_min((page_size / 4).max(SHORT_PAGE), Relaxed);
                    3
                }
                _ => 1,
            };
            if failures >= tries {
                return Err(error);
            }
            tokio::time::sleep(backoff(failures, LONGEST_PAUSE, &mut fastrand::Rng::new())).await;
        }
    }
}
