//! Writes stream events and their checkpoints to Kafka, in transactions.

mod failures;
mod transactor;
mod writer;

pub use self::failures::Failures;
pub use self::transactor::{ShardRecord, Transactor, record_in};
pub use self::writer::{Output, ShardWriter, Submission};
