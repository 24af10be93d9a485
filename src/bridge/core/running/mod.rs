//! The workflows that a route has started and waits for: `workflow.when_open: queue` and `max_running`.
//!
//! A start under `max_running` takes a slot of its partition, and keeps its offset open until its workflow closes.
//! So the next owner reads that record again, and finds what is running with no list.

mod cap;
mod counts;
mod division;
mod runs;
mod slots;

pub use self::cap::{Cap, Claims};
pub use self::counts::count_queues;
pub use self::runs::{Runs, Watch, WatchOrder};
pub use self::slots::Slots;
