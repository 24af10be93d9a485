//! Schemas from a registry.

mod apicurio;
mod cache;
mod client;
mod confluent;
mod source;

pub use cache::{Fetched, RegisteredSchema, Schemas};
pub use client::Registry;
#[cfg(feature = "internals")]
pub use source::SchemaSource;
