//! How records are decoded.

mod debezium;
pub mod formats;
mod payloads;
mod registries;
mod splitting;
