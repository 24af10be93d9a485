//! From Kafka to Temporal.

mod brokers;
mod cases;
pub mod changes;
mod connections;
mod crashes;
mod errors;
pub mod group_protocol;
mod histories;
mod inputs;
pub mod life_cycle;
mod limits;
pub mod log_clock;
mod logs;
mod namespaces;
mod offsets;
mod placeholders;
mod set_aside;
mod signals;
mod slow_lists;
mod starts;
mod vacancies;
mod wide;
