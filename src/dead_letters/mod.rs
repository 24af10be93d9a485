//! The one path of every dead letter, whether the bridge or the worker makes it.

mod originals;
mod writer;

pub use writer::{Letter, Original, Writer};
