//! What a platform team sets up around weir, and its upgrades.

mod aws;
mod chart;
mod cluster;
mod manual;
mod monitoring;
mod observing;
mod page;
mod reloads;
mod rights;
mod security;
pub mod storage;
mod upgrades;
