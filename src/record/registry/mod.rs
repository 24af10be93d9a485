//! Schemas from a registry.

mod cache;
mod client;

pub use cache::{Schema, Schemas};
pub use client::Registry;
