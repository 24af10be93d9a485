//! Drives replicas' cores through random arrivals, failures, rebalances and crashes, against models of Kafka and
//! Temporal that check promises 1 to 5 and 7 to 9. `SIMULATION_SEED=n` runs one schedule, and
//! `SIMULATION_SCHEDULES=n` that many of each kind.

mod deliveries;
mod history;
mod partition;
mod replica;
mod rules;
mod schedules;
mod workflow;
mod world;
