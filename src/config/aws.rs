//! AWS's services. All of them take credentials from the standard chain.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{KIB, Size};

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct MskIam {
    /// The cluster's region. With this section weir signs in to Amazon MSK with IAM. By default from `AWS_REGION`.
    pub region: Option<String>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct GlueConfig {
    /// The region of the AWS Glue registry, which this section sets in place of `url`. By default from `AWS_REGION`.
    pub region: Option<String>,
    /// By default from `AWS_ENDPOINT_URL_GLUE` or `AWS_ENDPOINT_URL`, else the region's own.
    pub endpoint: Option<String>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ExternalStorage {
    pub s3: S3Config,
    /// Payloads of this size or more, after the codec, go to the bucket. So do all that Temporal would refuse.
    #[serde(default = "default_threshold")]
    pub threshold: Size,
}

fn default_threshold() -> Size {
    Size(512 * KIB)
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct S3Config {
    /// Where weir writes. It reads from whichever bucket of the region a reference names.
    pub bucket: String,
    /// By default from `AWS_REGION`.
    pub region: Option<String>,
    /// For another store that speaks S3's protocol. By default from `AWS_ENDPOINT_URL_S3` or `AWS_ENDPOINT_URL`.
    pub endpoint: Option<String>,
    /// The name that your workers' S3 driver has.
    #[serde(default = "default_driver_name")]
    pub driver_name: String,
}

fn default_driver_name() -> String {
    "aws.s3driver".into()
}

/// It goes into a host's name or a path.
pub fn is_bucket(name: &str) -> bool {
    let is_legal = name.chars().all(|c| c.is_ascii_alphanumeric() || ".-_".contains(c));
    is_legal && name.starts_with(|c: char| c.is_ascii_alphanumeric()) && name.len() <= 255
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
