//! The one call of the Glue schema registry that a reader needs.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use object_store::aws::AwsAuthorizer;
use serde::Deserialize;
use uuid::Uuid;

use super::{credentials, place};
use crate::config;

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct SchemaVersion {
    pub schema_definition: String,
    /// `AVRO`, `JSON` or `PROTOBUF`.
    pub data_format: String,
}

#[derive(Default, Deserialize)]
struct GlueError {
    #[serde(rename = "__type")]
    kind: String,
}

#[derive(Clone)]
pub struct Glue {
    client: reqwest::Client,
    endpoint: String,
    region: String,
}

impl Glue {
    pub fn new(settings: &config::GlueConfig) -> Result<Self> {
        let region = place::region(&settings.region)?;
        let own = || format!("https://glue.{region}.{}", place::domain(&region));
        let endpoint = place::endpoint("GLUE", &settings.endpoint)?.unwrap_or_else(own);
        let client = reqwest::Client::builder().timeout(Duration::from_secs(10)).build()?;
        Ok(Self { client, endpoint, region })
    }

    /// None where the registry says that it has no such version.
    pub async fn schema_version(&self, id: Uuid) -> Result<Option<SchemaVersion>> {
        let body = serde_json::json!({"SchemaVersionId": id.to_string()}).to_string();
        let mut request = http::Request::post(&self.endpoint)
            .header("content-type", "application/x-amz-json-1.1")
            .header("x-amz-target", "AWSGlue.GetSchemaVersion")
            .body(body.clone().into())?;
        let keys = credentials::current().await?.keys;
        AwsAuthorizer::new(&keys, "glue", &self.region).try_authorize(&mut request, None)?;
        let request = self.client.post(&self.endpoint).headers(request.headers().clone()).body(body);
        let answer = request.send().await.map_err(|error| anyhow!(error.without_url()))?;
        let status = answer.status();
        if status.is_success() {
            return answer.json().await.map(Some).context("Glue's answer is not valid");
        }
        // Only the error's type is shown: its message may quote the request, session token and all.
        let GlueError { kind } = answer.json().await.unwrap_or_default();
        match kind.rsplit('#').next().unwrap_or_default() {
            "EntityNotFoundException" => Ok(None),
            kind => bail!("Glue answered {status} {kind}"),
        }
    }
}
