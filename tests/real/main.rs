//! weir's binary against real Apache Kafka and a real Temporal server. Run these with `make test`.

mod accumulator;
mod bridge;
mod cli;
mod deployment;
mod mirror;
mod records;
mod support;
mod whole;
