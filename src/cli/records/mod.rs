//! The commands that read records and dead letters.

pub mod dlq;
mod given;
pub mod peek;
mod preview;
pub mod sample;
pub mod test;
mod totals;

pub use self::preview::{Preview, Previewer};
