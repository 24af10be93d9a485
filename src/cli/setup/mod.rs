//! The commands that write and check a configuration.

pub mod check;
pub mod demo;
pub mod init;
pub mod schema;
