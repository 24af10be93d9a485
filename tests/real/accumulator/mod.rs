//! The accumulator, and its worker.

mod failed_batches;
pub mod options;
mod streams;
mod worker;
