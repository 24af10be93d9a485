//! The lease of a last owner that did not know it had to announce one.
//!
//! One member on the consumer protocol moves its whole group to that. A commit then renews no session, so a
//! classic member can be dropped while it still counts on its lease.

use std::time::Duration;

use crate::bridge::route_context::RouteContext;
use crate::wire::CommitMetadata;

/// Whether its writer went on sending after it, and said nothing of a lease.
pub fn may_be_unannounced(metadata: &CommitMetadata) -> bool {
    metadata.lease_ms.is_none() && metadata.until > metadata.read.unwrap_or(metadata.offset)
}

/// How long to wait for the writer of such metadata, whose session is taken to be this replica's. It blocks.
pub fn wait_for_unannounced(context: &RouteContext) -> Duration {
    let is_classic = !context.settings.announces_lease
        && matches!(context.cluster.has_consumer_protocol(&context.group), Ok(Some(false)));
    if is_classic { Duration::ZERO } else { context.settings.lease }
}
