//! How records are decoded.

mod debezium;
mod formats;
mod payloads;
mod registries;
mod splitting;
