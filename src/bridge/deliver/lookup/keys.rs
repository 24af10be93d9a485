//! Reads the item keys that a workflow has lately been sent from the runs of its latest chain. It needs no list.

use super::flushed_latest_run;
use super::marks::positions_of;
use super::trail::dates_all_before_it;
use crate::now::CLOCK_SKEW;
use crate::temporal::api::history::v1::history_event::Attributes;
use crate::temporal::{CallError, Cause, Temporal, millis};
use crate::wire::ResendKey;

/// Of the workflow's newest signals or updates.
const MOST_CALLS: usize = 1000;

/// At most `most`, newest first, each with when it was delivered.
pub async fn recent_keys(
    temporal: &Temporal,
    workflow_id: &str,
    since: i64,
    most: usize,
) -> Result<Vec<(ResendKey, i64)>, CallError> {
    temporal.require_current_histories().await?;
    let latest = flushed_latest_run(temporal, workflow_id).await?;
    let mut run_id = latest.map_or(String::new(), |run| run.run_id().into());
    let (mut keys, mut calls, mut token) = (Vec::new(), 0, Vec::new());
    while !run_id.is_empty() {
        let (events, next_token) = match temporal.history_backwards(workflow_id, &run_id, token).await {
            Err(error) if error.cause == Cause::NotFound => break,
            page => page?,
        };
        token = next_token;
        if token.is_empty() {
            run_id.clear();
        }
        for (at, attributes) in
            events.into_iter().filter_map(|it| Some((millis(it.event_time), it.attributes?)))
        {
            let is_too_old = dates_all_before_it(&attributes) && at < since.saturating_sub(CLOCK_SKEW);
            if is_too_old || calls >= MOST_CALLS || keys.len() >= most {
                keys.truncate(most);
                return Ok(keys);
            }
            if let Some(positions) = positions_of(&attributes) {
                calls += 1;
                keys.extend(ResendKey::decode(&positions.keys).into_iter().rev().map(|key| (key, at)));
            }
            if let Attributes::WorkflowExecutionStartedEventAttributes(started) = attributes {
                (run_id, token) = (started.continued_execution_run_id, Vec::new());
            }
        }
    }
    keys.truncate(most);
    Ok(keys)
}
