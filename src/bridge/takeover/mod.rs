//! What a partition's new owner must learn from Kafka beside its offsets.

mod rules;

pub use rules::{EarlierRules, keep_current_rules};
