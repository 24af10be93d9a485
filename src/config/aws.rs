//! AWS's services. All of them take credentials from the standard chain.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct MskIam {
    /// The cluster's region. With this section weir signs in to Amazon MSK with IAM. By default from `AWS_REGION`.
    pub region: Option<String>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Glue {
    /// The region of the AWS Glue registry, which this section sets in place of `url`. By default from `AWS_REGION`.
    pub region: Option<String>,
    /// By default from `AWS_ENDPOINT_URL_GLUE` or `AWS_ENDPOINT_URL`, else the region's own.
    pub endpoint: Option<String>,
}

/// It goes into a host's name.
pub fn is_region(name: &str) -> bool {
    !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
}

/// Errors show it, so it may hold no secret.
pub fn is_endpoint(text: &str) -> bool {
    let is_plain = text.parse::<http::Uri>().is_ok() && !text.contains(['@', '?', '#']);
    is_plain && reqwest::Url::parse(text).is_ok_and(|url| matches!(url.scheme(), "http" | "https"))
}
