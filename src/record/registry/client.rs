//! Fetches and compiles schemas.

use anyhow::{Context, Result, anyhow, bail};
use reqwest::Method;

use super::cache::{Fetched, Schema};
use super::source::Source;
use super::{apicurio, confluent};
use crate::config::{HttpClient, HttpService};
use crate::record::avro::AvroWriter;
use crate::record::schema_id::{SchemaId, Wanted};

#[derive(Clone)]
pub struct Registry(HttpClient);

impl Registry {
    pub fn new(service: &HttpService) -> Result<Self> {
        HttpClient::new(service).map(Self).context("schema_registry")
    }

    pub async fn ping(&self) -> Result<()> {
        HttpClient::json::<serde::de::IgnoredAny>(self.0.request(Method::GET, &["subjects"])).await.map(drop)
    }

    /// An error is the registry's, and says nothing about the record. A denial is final with `is_last_try`.
    pub async fn fetch(&self, wanted: &Wanted, is_last_try: bool) -> Result<Fetched> {
        let id = wanted.id;
        let found = match id {
            SchemaId::Number(id) => self.source("ids", &id.to_string(), wanted, is_last_try).await?,
            SchemaId::Guid(guid) => self.source("guids", &guid.to_string(), wanted, is_last_try).await?,
            SchemaId::Global(id) => apicurio::by_global_id(&self.0, id, wanted.format).await?,
        };
        Ok(match found {
            None => Fetched::Denied(format!("the registry does not know {id}")),
            Some(Err(reference)) => {
                Fetched::Denied(format!("the registry does not know {reference}, which {id} refers to"))
            }
            Some(Ok(source)) => match source.compile() {
                Ok(schema) => Fetched::Schema(schema),
                Err(error) => Fetched::Unusable(format!("the registry's {id} cannot be used: {error:#}")),
            },
        })
    }

    async fn source(
        &self,
        kind: &str,
        id: &str,
        wanted: &Wanted,
        is_last_try: bool,
    ) -> Result<Option<Result<Source, String>>> {
        let Some(root) = confluent::by_id(&self.0, kind, id, &wanted.subject(), is_last_try).await? else {
            return Ok(None);
        };
        confluent::with_references(&self.0, root).await.map(Some)
    }

    /// A writer for the latest schema of a subject.
    pub async fn avro_writer(&self, subject: &str) -> Result<AvroWriter> {
        let root = confluent::latest(&self.0, subject).await?;
        let id = root.id.context("the registry gave no schema ID")?;
        let source = confluent::with_references(&self.0, root).await?;
        let source = source.map_err(|reference| anyhow!("the registry does not know {reference}"))?;
        match source
            .compile()
            .with_context(|| format!("the schema of the subject {subject:?} cannot be used"))?
        {
            Schema::Avro(schema) => Ok(AvroWriter::new(id, schema)),
            other => bail!("the subject {subject:?} is {}, not avro", other.format()),
        }
    }
}
