//! Which shards this replica owns, and how it takes one over.

mod leftover;
pub mod membership;
mod shards;
pub mod takeover;
pub mod topics;

pub use self::shards::{Shard, Shards};
