//! Sits between the SDK and the server, and reads or changes the worker's calls.
//!
//! The Rust SDK's interceptors see a workflow's own commands, and none of these: a poll, to hold it back while memory
//! is short; the history that a query replays; the completion of a task, which hints and dead letters must keep step
//! with. It has no external storage either. Each part can go when the SDK does its job.

mod external;
pub mod incoming;
mod outgoing;
mod outlines;
mod queries;
pub mod transport;

pub use self::external::External;
pub use self::incoming::Incoming;
pub use self::outlines::{CommandOutline, Completion, Events, PolledTask};
