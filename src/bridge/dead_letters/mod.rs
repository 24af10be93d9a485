//! Dead letters: the limit on their share, and those that wait to be written.

mod limit;
mod outbox;

pub use self::outbox::DeadLetters;
