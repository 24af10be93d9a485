//! One workflow ID's runs, newest first, from no more pages than are needed.
//!
//! Temporal lists open runs first, and then the others by when they closed, the latest first. A run that has closed
//! may still be listed as open, so the order of a page is not yet that of the starts.

use super::api::workflow::v1::WorkflowExecutionInfo;
use super::lists::{LONG_PAGE, SHORT_PAGE};
use super::{CallResult, Temporal, id_condition};

type Time = Option<(i64, i32)>;

pub struct Runs {
    temporal: Temporal,
    workflow_id: String,
    query: String,
    rows: i32,
    /// None after the last page.
    token: Option<Vec<u8>>,
    listed: ListedRun,
}

#[derive(Default)]
struct ListedRun {
    /// Those not yet taken, with their starts, the newest last.
    runs: Vec<(Time, String)>,
    /// No run of a later page closed after this. None while later pages may have open runs.
    closed_by: Time,
}

impl ListedRun {
    fn add(&mut self, page: Vec<WorkflowExecutionInfo>, workflow_id: &str) {
        let exact = |time: prost_wkt_types::Timestamp| (time.seconds, time.nanos);
        for run in page {
            self.closed_by = run.close_time.map(exact);
            if let Some(execution) = run.execution.filter(|execution| execution.workflow_id == workflow_id) {
                self.runs.push((run.start_time.map(exact), execution.run_id));
            }
        }
        self.runs.sort();
    }

    /// None where a later page may have a newer one.
    fn take_newest(&mut self, is_whole: bool) -> Option<String> {
        let is_newest = |start: Time| is_whole || (self.closed_by.is_some() && start > self.closed_by);
        self.runs.pop_if(|(start, _)| is_newest(*start)).map(|(_, run_id)| run_id)
    }
}

impl Runs {
    pub async fn next(&mut self) -> CallResult<Option<String>> {
        loop {
            let newest = self.listed.take_newest(self.token.is_none());
            let (None, Some(token)) = (&newest, &self.token) else { return Ok(newest) };
            let (page, token) = self.temporal.list_up_to(self.rows, &self.query, token.clone()).await?;
            self.listed.add(page, &self.workflow_id);
            self.token = Some(token).filter(|token| !token.is_empty());
            self.rows = (self.rows * 5).min(LONG_PAGE);
        }
    }
}

impl Temporal {
    /// The workflow's listed runs that meet a condition, for a caller that may need only the newest few.
    pub fn newest_runs_of(&self, workflow_id: &str, condition: &str) -> Runs {
        Runs {
            temporal: self.clone(),
            workflow_id: workflow_id.into(),
            query: format!("{} AND ({condition})", id_condition(workflow_id)),
            rows: SHORT_PAGE,
            token: Some(Vec::new()),
            listed: ListedRun::default(),
        }
    }

    /// The IDs of all those, oldest first.
    pub async fn runs_of(&self, workflow_id: &str, condition: &str) -> CallResult<Vec<String>> {
        let mut runs = Runs { rows: LONG_PAGE, ..self.newest_runs_of(workflow_id, condition) };
        let mut run_ids = Vec::new();
        while let Some(run_id) = runs.next().await? {
            run_ids.push(run_id);
        }
        run_ids.reverse();
        Ok(run_ids)
    }
}

#[cfg(test)]
mod tests {
    use super::super::api::common::v1::WorkflowExecution;
    use super::*;

    /// Its ID is its start.
    fn run(workflow_id: &str, start: i64, close: Option<i64>) -> WorkflowExecutionInfo {
        let time = |seconds| prost_wkt_types::Timestamp { seconds, nanos: 0 };
        WorkflowExecutionInfo {
            execution: Some(WorkflowExecution { workflow_id: workflow_id.into(), run_id: start.to_string() }),
            start_time: Some(time(start)),
            close_time: close.map(time),
            ..Default::default()
        }
    }

    #[test]
    fn a_run_is_given_once_no_later_page_can_have_a_newer_one() {
        let mut listed = ListedRun::default();
        let mut after = |page, is_whole| {
            listed.add(page, "w");
            std::iter::from_fn(|| listed.take_newest(is_whole)).collect::<Vec<_>>().join(" ")
        };
        // The store has not heard that run 20 closed.
        assert_eq!(after(vec![run("w", 60, None), run("w", 20, None)], false), "");
        assert_eq!(after(vec![run("w", 50, Some(55)), run("w2", 1, Some(45))], false), "60 50");
        assert_eq!(after(vec![run("w", 40, Some(44))], false), "");
        assert_eq!(after(vec![run("w", 30, Some(35)), run("w", 10, Some(15))], true), "40 30 20 10");
    }
}
