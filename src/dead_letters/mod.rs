//! What the bridge and the worker share to write dead letters.

mod originals;
mod writer;

pub use originals::restore_originals;
pub use writer::{Letter, Writer};
