//! Schemas from a registry.

mod apicurio;
mod cache;
mod client;
mod confluent;
mod source;

pub use cache::{Fetched, RegisteredSchema, Schemas};
pub use client::Registry;
pub use source::SchemaSource;
