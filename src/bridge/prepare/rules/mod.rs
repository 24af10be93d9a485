//! The versions of a route's rules: how each is named and stored, and which of them decides a record.

mod book;
pub mod mapping;
mod store;
mod version;

pub use self::book::Rulebook;
pub use self::store::RuleStore;
pub use self::version::Version;
