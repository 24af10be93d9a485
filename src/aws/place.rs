//! Where a service is, by the file or else by AWS's usual variables.

use anyhow::{Context, Result, ensure};

use crate::config::{is_endpoint, is_region};

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

pub fn region(configured: &Option<String>) -> Result<String> {
    let region =
        configured.clone().or_else(|| variable("AWS_REGION")).or_else(|| variable("AWS_DEFAULT_REGION"));
    region.filter(|name| is_region(name)).context("set its `region`, or AWS_REGION")
}

/// None for AWS's own. `service` is as in `AWS_ENDPOINT_URL_S3`.
pub fn endpoint(service: &str, configured: &Option<String>) -> Result<Option<String>> {
    let of_service = || variable(&format!("AWS_ENDPOINT_URL_{service}"));
    let endpoint = configured.clone().or_else(of_service).or_else(|| variable("AWS_ENDPOINT_URL"));
    let is_usable = endpoint.as_deref().is_none_or(is_endpoint);
    ensure!(is_usable, "AWS_ENDPOINT_URL_{service} or AWS_ENDPOINT_URL is no URL");
    Ok(endpoint)
}

pub fn domain(region: &str) -> &'static str {
    if region.starts_with("cn-") { "amazonaws.com.cn" } else { "amazonaws.com" }
}
