//! All the roles together.

mod cost;
mod languages;
mod main_job;
mod outages;
pub mod own_workflows;
mod postgres;
mod soak;
mod unreadable;
