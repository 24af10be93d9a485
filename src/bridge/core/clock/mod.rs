//! The log's clock, and the windows that it times under `clock: log`.

mod log_clock;
mod windows;

pub use self::log_clock::LogClock;
pub use self::windows::{Cut, Deadline, EarlySend, Ending, WindowState, Windows};
