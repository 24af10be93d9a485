//! The schema registry's framing and REST API, and the schemas fetched from it.

use std::collections::HashMap;
use std::fmt;

use anyhow::{Context, Result, anyhow, bail, ensure};
use reqwest::{Method, StatusCode};
use serde::Deserialize;

use super::{AvroWriter, Cause, Undecoded, avro, protobuf};
use crate::config::{HttpClient, HttpService};

const MAX_CACHED: usize = 1000;
const MAX_REFERENCES: usize = 500;
const SCHEMA_NOT_FOUND: u32 = 40403;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SchemaId {
    Number(u32),
    Guid(uuid::Uuid),
}

impl SchemaId {
    /// Reads the ID that starts a payload or a schema header, and returns the rest.
    pub(super) fn split(bytes: &[u8]) -> Option<(Self, &[u8])> {
        match bytes.split_first()? {
            (0, rest) => {
                rest.split_first_chunk().map(|(id, rest)| (Self::Number(u32::from_be_bytes(*id)), rest))
            }
            (1, rest) => {
                rest.split_first_chunk().map(|(id, rest)| (Self::Guid(uuid::Uuid::from_bytes(*id)), rest))
            }
            _ => None,
        }
    }
}

impl fmt::Display for SchemaId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(id) => write!(formatter, "schema ID {id}"),
            Self::Guid(guid) => write!(formatter, "schema GUID {guid}"),
        }
    }
}

pub enum Schema {
    Avro(avro::Schema),
    Protobuf(protobuf::Schema),
    Json,
}

impl Schema {
    pub(super) fn format(&self) -> &'static str {
        match self {
            Self::Avro(_) => "avro",
            Self::Protobuf(_) => "protobuf",
            Self::Json => "json",
        }
    }
}

#[derive(Default)]
pub struct Schemas {
    known: foldhash::HashMap<SchemaId, Schema>,
    /// A denial serves one record only: the next asks again.
    denied: Option<SchemaId>,
}

impl Schemas {
    pub fn insert(&mut self, id: SchemaId, schema: Option<Schema>) {
        let Some(schema) = schema else {
            self.denied = Some(id);
            return;
        };
        if self.known.len() >= MAX_CACHED {
            self.known.clear();
        }
        self.known.insert(id, schema);
    }

    pub fn get(&mut self, id: SchemaId) -> Result<&Schema, Undecoded> {
        if self.denied.take_if(|denied| *denied == id).is_some() {
            return Err(Cause::UnknownSchema.because(format!("the registry does not know {id}")).into());
        }
        self.known.get(&id).ok_or(Undecoded::NeedsSchema(id))
    }
}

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
