//! The log's clock, and the windows that it times under `clock: log`.

mod log_clock;
mod read_times;
mod windows;

pub use self::log_clock::LogClock;
pub use self::read_times::ReadTimes;
pub use self::windows::{Cut, Deadline, EarlySend, Ending, WindowState, Windows};
