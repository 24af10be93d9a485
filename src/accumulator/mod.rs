//! The workflow `weir.Accumulator`, and the worker that runs it.
//!
//! Recorded histories replay through this code. A change to what `state` decides, or to any constant that it
//! uses, needs `ctx.patched` and a new history in `tests/histories`.

mod cache;
mod converter;
mod dedup;
mod external;
mod failed_batches;
mod headers;
mod hints;
mod host;
mod incoming;
mod monitor;
mod observer;
mod outgoing;
mod outlines;
mod prefetch;
mod queries;
mod replay;
mod route_labels;
mod state;
mod stored_signal;
mod tasks;
#[cfg(test)]
mod tests;
mod transport;
mod usage;
mod waiting;
mod window;
mod worker;
mod workflow;

pub use self::replay::stream_of;
pub use self::worker::run;
