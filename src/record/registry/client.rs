//! The schema registry's REST API.

use std::collections::HashMap;

use anyhow::{Context, Result, anyhow, bail, ensure};
use reqwest::{Method, StatusCode};
use serde::Deserialize;

use super::cache::Schema;
use crate::config::{HttpClient, HttpService};
use crate::record::avro::{self, AvroWriter};
use crate::record::protobuf;
use crate::record::schema_id::SchemaId;

const MAX_REFERENCES: usize = 500;
const SCHEMA_NOT_FOUND: u32 = 40403;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Registered {
    id: Option<u32>,
    schema: String,
    schema_type: Option<String>,
    references: Option<Vec<Reference>>,
}

#[derive(Clone, Deserialize)]
struct Reference {
    name: String,
    subject: String,
    version: i64,
}

#[derive(Deserialize)]
struct ErrorBody {
    error_code: u32,
}

#[derive(Clone)]
pub struct Registry(HttpClient);

impl Registry {
    pub fn new(service: &HttpService) -> Result<Self> {
        HttpClient::new(service).map(Self).context("schema_registry")
    }

    pub async fn ping(&self) -> Result<()> {
        HttpClient::json::<serde::de::IgnoredAny>(self.0.request(Method::GET, &["subjects"])).await.map(drop)
    }

    /// None only where the registry itself says that it has no such schema.
    pub async fn fetch(&self, id: SchemaId) -> Result<Option<Schema>> {
        let (kind, name) = match id {
            SchemaId::Number(id) => ("ids", id.to_string()),
            SchemaId::Guid(guid) => ("guids", guid.to_string()),
        };
        let response = self
            .0
            .request(Method::GET, &["schemas", kind, &name])
            .send()
            .await
            .map_err(|error| anyhow!(error.without_url()))?;
        let status = response.status();
        if !status.is_success() {
            // A proxy or a wrong URL answers 404 too, and that says nothing about the record.
            let denied =
                response.json().await.is_ok_and(|body: ErrorBody| body.error_code == SCHEMA_NOT_FOUND);
            ensure!(status == StatusCode::NOT_FOUND && denied, "the registry answered {status}");
            return Ok(None);
        }
        let root: Registered = response.json().await.map_err(|error| anyhow!(error.without_url()))?;
        let schema = match root.schema_type.as_deref() {
            None | Some("AVRO") => {
                let references: Vec<_> = self.references(&root).await?.into_values().collect();
                Schema::Avro(avro::Schema::parse(&root.schema, &references)?)
            }
            Some("PROTOBUF") => {
                Schema::Protobuf(protobuf::Schema::compile(&root.schema, &self.references(&root).await?)?)
            }
            Some("JSON") => Schema::Json,
            Some(other) => bail!("the schema type {other:?} is unknown"),
        };
        Ok(Some(schema))
    }

    /// A writer for the latest schema of a subject.
    pub async fn avro_writer(&self, subject: &str) -> Result<AvroWriter> {
        let root = self.version(subject, "latest").await?;
        let references: Vec<_> = self.references(&root).await?.into_values().collect();
        let id = root.id.context("the registry gave no schema ID")?;
        Ok(AvroWriter::new(id, avro::Schema::parse(&root.schema, &references)?))
    }

    async fn version(&self, subject: &str, version: &str) -> Result<Registered> {
        let request = self.0.request(Method::GET, &["subjects", subject, "versions", version]);
        HttpClient::json(request).await.with_context(|| format!("cannot fetch the subject {subject:?}"))
    }

    /// The text of every schema that `root` refers to, at any depth, by name.
    async fn references(&self, root: &Registered) -> Result<HashMap<String, String>> {
        let (mut texts, mut wanted) = (HashMap::new(), root.references.clone().unwrap_or_default());
        while let Some(reference) = wanted.pop() {
            if texts.contains_key(&reference.name) {
                continue;
            }
            ensure!(texts.len() < MAX_REFERENCES, "the schema has over {MAX_REFERENCES} references");
            let registered = self.version(&reference.subject, &reference.version.to_string()).await?;
            wanted.extend(registered.references.unwrap_or_default());
            texts.insert(reference.name, registered.schema);
        }
        Ok(texts)
    }
}
