//! A retry policy of Temporal's.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Names, Span};

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Retry {
    /// The wait before the first retry.
    pub initial_interval: Span,
    /// Each wait is this many times the last.
    pub backoff: f64,
    /// The longest wait.
    pub max_interval: Span,
    /// The most attempts. 0 retries for ever.
    pub max_attempts: u32,
    /// Error types that are never retried.
    pub non_retryable: Names,
}

impl Default for Retry {
    fn default() -> Self {
        Self {
            initial_interval: Span::seconds(1),
            backoff: 2.0,
            max_interval: Span::seconds(60),
            max_attempts: 0,
            non_retryable: Names::default(),
        }
    }
}
