//! Fetches and compiles schemas.

use anyhow::{Context, Result, anyhow, bail};
use reqwest::Method;

use super::cache::{Fetched, RegisteredSchema};
use super::source::SchemaSource;
use super::{apicurio, confluent};
use crate::aws::Glue;
use crate::config::{HttpClient, SchemaRegistry};
use crate::record::avro::AvroWriter;
use crate::record::schema_id::{SchemaId, Wanted};

#[derive(Clone)]
pub enum Registry {
    Http(Box<HttpClient>),
    Glue(Glue),
}

impl Registry {
    pub fn new(settings: &SchemaRegistry) -> Result<Self> {
        if let Some(glue) = &settings.glue {
            return Glue::new(glue).map(Self::Glue).context("schema_registry.glue");
        }
        let service = settings.service().context("schema_registry has no url")?;
        Ok(Self::Http(HttpClient::new(&service).context("schema_registry")?.into()))
    }

    pub async fn ping(&self) -> Result<()> {
        match self {
            Self::Http(client) => {
                let request = client.request(Method::GET, &["subjects"]);
                HttpClient::json::<serde::de::IgnoredAny>(request).await.map(drop)
            }
            // It needs the same right as reading a record does.
            Self::Glue(glue) => glue.schema_version(uuid::Uuid::new_v4()).await.map(drop),
        }
    }

    /// An error is the registry's, and says nothing about the record. A denial is final with `is_last_try`.
    pub async fn fetch(&self, wanted: &Wanted, is_last_try: bool) -> Result<Fetched> {
        Ok(self
            .source(wanted, is_last_try)
            .await?
            .map_or_else(|lack| lack, |source| source.fetched(wanted.id)))
    }

    /// The same, before it is compiled.
    pub async fn source(&self, wanted: &Wanted, is_last_try: bool) -> Result<Result<SchemaSource, Fetched>> {
        let id = wanted.id;
        let found = match (self, id) {
            (Self::Glue(glue), SchemaId::Glue(id)) => glue.schema_version(id).await?.map(|version| {
                let (kind, text) = (version.data_format, version.schema_definition);
                Ok(SchemaSource { kind, text, references: Vec::new() })
            }),
            (Self::Glue(_), _) => {
                let why = format!("{id} is not of Glue's registry; set `schema_registry.url`");
                return Ok(Err(Fetched::Unusable(why)));
            }
            (Self::Http(_), SchemaId::Glue(_)) => {
                return Ok(Err(Fetched::Unusable(format!(
                    "{id} is in AWS Glue; set `schema_registry.glue`"
                ))));
            }
            (Self::Http(client), SchemaId::Number(id)) => {
                confluent::by_id(client, "ids", id.to_string(), &wanted.subject(), is_last_try).await?
            }
            (Self::Http(client), SchemaId::Guid(guid)) => {
                confluent::by_id(client, "guids", guid.to_string(), &wanted.subject(), is_last_try).await?
            }
            (Self::Http(client), SchemaId::Global(id)) => {
                apicurio::by_global_id(client, id, wanted.format).await?
            }
        };
        let denied = |what| Fetched::Denied(format!("the registry does not know {what}"));
        let found = found.ok_or_else(|| denied(id.to_string()));
        Ok(found.and_then(|it| it.map_err(|reference| denied(format!("{reference}, which {id} refers to")))))
    }

    /// A writer for the latest schema of a subject.
    pub async fn avro_writer(&self, subject: &str) -> Result<AvroWriter> {
        let Self::Http(client) = self else { bail!("a mirror writes Avro only with `schema_registry.url`") };
        let root = confluent::latest(client, subject).await?;
        let id = root.id.context("the registry gave no schema ID")?;
        let source = confluent::with_references(client, root).await?;
        let source = source.map_err(|reference| anyhow!("the registry does not know {reference}"))?;
        let unusable = || format!("the schema of the subject {subject:?} cannot be used");
        match source.compile().with_context(unusable)? {
            RegisteredSchema::Avro(schema) => AvroWriter::new(id, schema),
            other => bail!("the subject {subject:?} is {}, not avro", other.format()),
        }
    }
}
