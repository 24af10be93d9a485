//! Dead letters: the limit on their share, those that wait to be written, and their writer.

mod limit;
mod outbox;
mod writer;

pub use outbox::DeadLetters;
