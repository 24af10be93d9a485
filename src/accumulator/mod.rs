//! The workflow `weir.Accumulator`, and the worker that runs it.

mod intercept;
mod replay;
mod worker;
mod workflow;

pub use self::replay::{Remains, remains_of, stream_of};
pub use self::worker::{fingerprint, run};
