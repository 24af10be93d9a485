//! weir, a Kafka-to-Temporal bridge. Its interface is the `weir` command: see the README.

mod accumulator;
mod aws;
mod bridge;
mod cli;
mod config;
mod control;
mod dead_letters;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
mod kafka;
mod ledger;
mod mirror;
mod now;
mod record;
mod telemetry;
mod temporal;
mod wire;

pub use cli::main;
