//! The commands that are about one group.

pub mod backlog;
pub mod flush;
mod group;
pub mod status;
pub mod tail;
