//! What a partition's new owner must learn from Kafka beside its offsets.

pub mod dead_letters;
pub mod lease;
pub mod renamed;
mod rules;

pub use self::rules::{EarlierRules, keep_current_rules};
