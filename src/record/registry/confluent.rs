//! Confluent's REST API, which Apicurio, Karapace and Redpanda serve too.

use std::collections::{HashSet, VecDeque};

use anyhow::{Context, Result, anyhow, bail};
use reqwest::StatusCode;
use serde::Deserialize;

use super::source::{MAX_REFERENCES, SchemaSource, SourceAnswer};
use crate::config::HttpClient;

const SCHEMA_NOT_FOUND: u32 = 40403;
/// The codes for a subject, a version and a schema.
const NOT_FOUND: [u32; 3] = [40401, 40402, SCHEMA_NOT_FOUND];

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Registered {
    pub id: Option<u32>,
    schema: String,
    schema_type: Option<String>,
    subject: Option<String>,
    references: Option<Vec<ConfluentReference>>,
}

#[derive(Clone, Deserialize, PartialEq, Eq, Hash)]
struct ConfluentReference {
    name: String,
    subject: String,
    version: i64,
}

#[derive(Deserialize)]
struct ErrorBody {
    error_code: u32,
}

/// What a registry said in place of a schema.
struct RegistryFailure {
    status: StatusCode,
    code: Option<u32>,
}

impl RegistryFailure {
    /// A proxy or a wrong URL answers 404 too, and that says nothing about the record.
    fn deny<T>(self, codes: &[u32]) -> Result<Option<T>> {
        if self.status == StatusCode::NOT_FOUND && self.code.is_some_and(|code| codes.contains(&code)) {
            return Ok(None);
        }
        bail!("the registry answered {}", self.status)
    }
}

async fn get(
    client: &HttpClient,
    path: &[&str],
    query: &[(&str, &str)],
) -> Result<Result<Registered, RegistryFailure>> {
    let without_url = |error: reqwest::Error| anyhow!(error.without_url());
    let response = client.get(path, query).send().await.map_err(without_url)?;
    let status = response.status();
    if status.is_success() {
        return Ok(Ok(response.json().await.map_err(without_url)?));
    }
    let code = response.json().await.ok().map(|body: ErrorBody| body.error_code);
    Ok(Err(RegistryFailure { status, code }))
}

/// `kind` is `ids` or `guids`.
pub async fn by_id(
    client: &HttpClient,
    kind: &str,
    id: String,
    subject: &str,
    is_last_try: bool,
) -> Result<SourceAnswer> {
    let path = ["schemas", kind, &id];
    let mut answer = get(client, &path, &[("subject", subject)]).await?;
    // The subject is a guess, which some registries insist on. A denial may be lag, and without the subject the ID
    // may be another context's, so that is tried last.
    let is_of_subject = |failure: &RegistryFailure| match failure.status.as_u16() {
        404 => is_last_try || failure.code != Some(SCHEMA_NOT_FOUND),
        status => matches!(status, 400 | 403 | 422),
    };
    if answer.as_ref().is_err_and(is_of_subject) {
        answer = get(client, &path, &[]).await?;
    }
    match answer {
        Ok(root) => with_references(client, root).await.map(Some),
        Err(failure) => failure.deny(&[SCHEMA_NOT_FOUND]),
    }
}

pub async fn latest(client: &HttpClient, subject: &str) -> Result<Registered> {
    let found = get(client, &["subjects", subject, "versions", "latest"], &[]).await;
    let found = found
        .and_then(|answer| answer.map_err(|failure| anyhow!("the registry answered {}", failure.status)));
    found.with_context(|| format!("cannot fetch the subject {subject:?}"))
}

/// Those that name no context are in their owner's.
fn references_of(owner: &Registered, owners_subject: &str) -> Vec<ConfluentReference> {
    let context =
        owners_subject.strip_prefix(":.").and_then(|rest| rest.split_once(':')).map(|(name, _)| name);
    let mut references = owner.references.clone().unwrap_or_default();
    for reference in references.iter_mut().filter(|reference| !reference.subject.starts_with(":.")) {
        if let Some(context) = context {
            reference.subject = format!(":.{context}:{}", reference.subject);
        }
    }
    references
}

/// The inner error names a reference that the registry denies.
pub async fn with_references(client: &HttpClient, root: Registered) -> Result<Result<SchemaSource, String>> {
    let mut wanted = VecDeque::from(references_of(&root, root.subject.as_deref().unwrap_or_default()));
    let kind = root.schema_type.unwrap_or("AVRO".into());
    let mut source = SchemaSource { text: root.schema, references: Vec::new(), kind };
    let mut seen = HashSet::new();
    while let Some(reference) = wanted.pop_front().filter(|_| source.references.len() <= MAX_REFERENCES) {
        if source.kind == "JSON" || !seen.insert(reference.clone()) {
            continue;
        }
        let ConfluentReference { name, subject, version } = reference;
        let path = ["subjects", &subject, "versions", &version.to_string()];
        // Records outlive a soft delete.
        let answer = get(client, &path, &[("deleted", "true")]).await?;
        let found = answer.map(Some).or_else(|failure| failure.deny(&NOT_FOUND));
        let Some(registered) = found.with_context(|| format!("cannot fetch the subject {subject:?}"))? else {
            return Ok(Err(format!("version {version} of the subject {subject:?}")));
        };
        wanted.extend(references_of(&registered, &subject));
        source.references.push((name, registered.schema));
    }
    Ok(Ok(source))
}
