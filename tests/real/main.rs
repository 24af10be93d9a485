//! weir's binary against real Apache Kafka and a real Temporal server. Run these with `make test`.

mod accumulator;
mod brokers;
mod commands;
mod connections;
mod crashes;
mod deployment;
mod errors;
mod formats;
mod group_protocol;
mod limits;
mod logs;
mod main_job;
mod mirror;
mod observing;
mod offsets;
mod open_transactions;
mod outages;
mod own_workflows;
mod reruns;
mod security;
mod soak;
mod streams;
mod support;
mod unreadable;
mod upgrades;
