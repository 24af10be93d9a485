//! Where a service is, by the file or else by AWS's usual variables.

use anyhow::{Context, Result};

use crate::config::is_region;

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

pub fn region(configured: &Option<String>) -> Result<String> {
    let region = configured.clone().or_else(|| variable("AWS_REGION")).or_else(|| variable("AWS_DEFAULT_REGION"));
    region.filter(|name| is_region(name)).context("set its `region`, or AWS_REGION")
}
