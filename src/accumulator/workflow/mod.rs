//! The workflow `weir.Accumulator`. All that is in this folder must replay, and it imports nothing of the worker.
//!
//! Recorded histories replay through this code. A change to what `state` decides, or to any constant that it
//! uses, needs `ctx.patched` and a new history in `tests/histories`.

mod converter;
mod handlers;
pub mod headers;
mod host;
mod observer;
mod state;
mod stored_signal;
#[cfg(test)]
mod tests;
mod usage;

pub use self::converter::data_converter;
pub use self::handlers::AccumulatorWorkflow;
pub use self::host::Host;
pub use self::observer::{Observer, Observing, RunName};
pub use self::state::{OutgoingBatch, State};
pub use self::stored_signal::{Mark, STORED_MARK};
