//! From Kafka to Temporal.

mod brokers;
mod cases;
pub mod changes;
mod connections;
mod crashes;
mod endings;
mod errors;
pub mod group_protocol;
mod histories;
mod inputs;
pub mod jobs;
pub mod life_cycle;
mod limits;
pub mod log_clock;
mod logs;
mod namespaces;
mod offsets;
mod parking;
mod placeholders;
mod queues;
mod set_aside;
mod signals;
mod slow_lists;
mod starts;
mod updates;
mod vacancies;
mod wide;
