//! moto as S3, STS and Glue, with made-up credentials.

use std::collections::BTreeMap;

use super::{Process, python};

pub struct Aws(Process);

impl Aws {
    pub const KEY_ID: &str = "AKIAMADEUP";
    pub const SECRET: &str = "made/up+secret";
    pub const REGION: &str = "eu-west-1";

    /// It has the bucket `payloads`.
    pub fn start(services: &[&str]) -> Self {
        Self(Process::start(python("tests/python/aws.py").args(services)))
    }

    pub fn url(&self) -> String {
        self.0.url()
    }

    /// Where it is, with no credentials.
    pub fn place(&self) -> Vec<(&'static str, String)> {
        vec![("AWS_ENDPOINT_URL", self.url()), ("AWS_DEFAULT_REGION", Self::REGION.into())]
    }

    pub fn environment(&self) -> Vec<(&'static str, String)> {
        let keys =
            [("AWS_ACCESS_KEY_ID", Self::KEY_ID.into()), ("AWS_SECRET_ACCESS_KEY", Self::SECRET.into())];
        [self.place(), keys.into()].concat()
    }

    /// `none`, `away`, `paused`, `missing` or `corrupt`.
    pub fn set_fault(&self, fault: &str) {
        self.0.get(&format!("/_/fault/{fault}"));
    }

    /// By such names as `s3 PUT`.
    pub fn counts(&self) -> BTreeMap<String, usize> {
        serde_json::from_str(&self.0.get("/_/counts").1).unwrap()
    }

    pub fn count(&self, name: &str) -> usize {
        self.counts().remove(name).unwrap_or(0)
    }
}
