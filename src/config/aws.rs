//! AWS's services. All of them take credentials from the standard chain.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct MskIam {
    /// The cluster's region. With this section weir signs in to Amazon MSK with IAM. By default from `AWS_REGION`.
    pub region: Option<String>,
}

/// It goes into a host's name.
pub fn is_region(name: &str) -> bool {
    !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
}
