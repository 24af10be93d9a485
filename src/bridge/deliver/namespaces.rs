//! The namespaces that a route's records may be in. There are several only while some keep earlier rules.

use std::sync::Arc;

use anyhow::Result;

use super::lookup::{self, LookupLists, LookupProgress, Trail};
use crate::bridge::core::Found;
use crate::bridge::route_context::RouteContext;
use crate::config::Route;
use crate::temporal::{CallError, Cause, Temporal};

/// The client for earlier rules, where they have another namespace than the route has now.
pub fn left_by(context: &RouteContext, earlier: &Route) -> Result<Option<Temporal>> {
    let temporal = context.clients.of(&earlier.namespace)?.limited(context.call_rate.clone());
    Ok(Some(temporal).filter(|it| it.namespace() != context.temporal.namespace()))
}

/// A namespace that does not exist has had no record. So a misspelt one can be mended, and its records follow.
pub async fn or_current(left: Option<Temporal>, current: &Temporal) -> Result<Temporal, CallError> {
    let Some(left) = left else { return Ok(current.clone()) };
    match left.ping().await {
        Err(error) if error.cause == Cause::NamespaceMissing => Ok(current.clone()),
        answer => answer.map(|()| left),
    }
}

/// A lane sends in order through them all, so the highest offset that any has answers for the others.
pub async fn last_offsets(
    all: Vec<(Temporal, Arc<LookupLists>)>,
    workflow_id: &str,
    trail: Trail,
    runs_again: bool,
) -> Result<Found, CallError> {
    let mut highest = trail.clone().end();
    for (temporal, lists) in all {
        let found = match lookup::last_offsets(&temporal, workflow_id, trail.clone(), runs_again).await {
            Ok(LookupProgress::Found(found)) => found,
            Ok(LookupProgress::NeedsList(search)) => search.finish(&lists).await?,
            Err(error) if error.cause == Cause::NamespaceMissing => continue,
            Err(error) => return Err(error),
        };
        for ((_, known), (_, last)) in highest.offsets.iter_mut().zip(found.offsets) {
            if last > *known {
                (*known, highest.window) = (last, found.window);
            }
        }
    }
    Ok(highest)
}
