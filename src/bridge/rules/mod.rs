//! The versions of a route's rules: how each is named and stored, and which of them decides a record.

mod book;
pub mod mapping;
mod store;
mod version;

pub use book::Rulebook;
pub use store::RuleStore;
pub use version::Version;
