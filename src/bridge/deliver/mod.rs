//! The bridge's calls to Temporal.

mod attempt;
mod caller;
mod deliveries;
mod lookup;
mod namespaces;
mod patience;
mod replies;
mod request;
mod watches;

pub use self::caller::{Caller, Pending};
pub use self::deliveries::{case_settings, deliverer};
#[cfg(test)]
pub use self::lookup::{Trail, reason_for};
pub use self::lookup::{flushed_latest_run, positions_in, positions_of};
