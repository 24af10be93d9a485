//! The one path of every dead letter, whether the bridge or the worker makes it.

mod failed_batch;
mod originals;
mod writer;

pub use self::failed_batch::of_failed_batch;
pub use writer::{Letter, Original, Writer};
