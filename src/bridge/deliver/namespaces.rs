//! The namespaces that a route's records may be in. There are several only while some keep earlier rules.

use anyhow::Result;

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
        // It must not pass for a workflow that is missing.
        Err(error) if error.cause == Cause::NotFound => Err(Cause::Rejected.because(error)),
        answer => answer.map(|()| left),
    }
}
