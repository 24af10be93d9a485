//! Dead letters: the limit on their share, and those that wait to be written.

mod limit;
mod outbox;
mod replay;

pub use self::outbox::DeadLetters;
pub use self::replay::{Replay, Unwrapped, replay_group};
