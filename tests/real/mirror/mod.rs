//! From Workflow Streams to Kafka.

pub mod copying;
mod discovery;
mod hints;
mod open_transactions;
mod outcomes;
mod reruns;
