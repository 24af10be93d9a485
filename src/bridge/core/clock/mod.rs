//! The log's clock, and the windows that it times under `clock: log`.

mod read_to_end;
mod windows;

pub use self::read_to_end::ReadToEnd;
pub use self::windows::{Cut, Deadline, Ending, Haste, Progress, Windows};
