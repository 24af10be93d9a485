//! How items become batches. The accumulator and `delivery: activity` share it, and recorded histories depend on it.

mod dedup;
mod window;

pub use self::dedup::{Seen, hash};
pub use self::window::{Limits, OpenWindow, WindowItem, fit_into_stream};
