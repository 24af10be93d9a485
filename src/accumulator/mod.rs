//! The workflow `weir.Accumulator`, and the worker that runs it.
//!
//! Recorded histories replay through this code. A change to what `state` decides, or to any constant that it
//! uses, needs `ctx.patched` and a new history in `tests/histories`.

mod dedup;
mod host;
mod queries;
mod state;
#[cfg(test)]
mod tests;
mod window;
mod worker;
mod workflow;

pub use worker::run;
