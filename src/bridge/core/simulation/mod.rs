//! Drives replicas' cores through random arrivals, failures, rebalances and crashes, against models of Kafka and
//! Temporal that check promises 1 to 5 and 7 to 10. `SIMULATION_SEED=n` runs one schedule, and
//! `SIMULATION_SCHEDULES=n` that many of each kind.

mod activities;
mod deliveries;
mod history;
mod orders;
mod parking;
mod partition;
mod queues;
mod replica;
mod rules;
mod schedules;
mod temporal;
mod workflow;
mod world;
