//! The commands, other than `weir run`.

mod checks;
mod commands;
pub mod init;
mod status;
mod testing;
