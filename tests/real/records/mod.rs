//! How records are decoded.

mod debezium;
mod expressions;
pub mod formats;
mod payloads;
mod registries;
mod splitting;
