//! How the mirror learns of runs, and of their news: lists, workers' hints and long polls.

pub mod hint_feed;
mod long_polls;
mod scanner;

pub use self::long_polls::{LongPolls, Word};
pub use self::scanner::Scanner;
