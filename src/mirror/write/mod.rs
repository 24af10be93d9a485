//! Writes stream events and their checkpoints to Kafka, in transactions.

mod failures;
mod transactor;
mod writer;

pub use self::failures::Failures;
pub use self::transactor::Transactor;
pub use self::writer::{ShardRecord, ShardWriter, record_in, send};
