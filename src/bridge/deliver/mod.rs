//! The bridge's calls to Temporal.

mod caller;
mod lookup;
mod namespaces;
mod request;
pub mod reused_offsets;

pub use self::caller::Caller;
#[cfg(test)]
pub use self::lookup::Trail;
