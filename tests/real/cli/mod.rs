//! The commands, other than `weir run`.

mod accounts;
mod checks;
mod commands;
pub mod init;
mod orders;
mod redelivery;
mod status;
pub mod testing;
