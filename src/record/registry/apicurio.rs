//! Apicurio's own REST API, which alone knows global IDs. Versions 2 and 3 of the registry serve its v2.

use std::collections::{HashSet, VecDeque};

use anyhow::{Context, Result, anyhow, ensure};
use reqwest::StatusCode;
use serde::Deserialize;

use super::source::{MAX_REFERENCES, SchemaSource, SourceAnswer};
use crate::config::{Format, HttpClient};

#[derive(Clone, Deserialize, PartialEq, Eq, Hash)]
#[serde(rename_all = "camelCase")]
struct ApicurioReference {
    group_id: Option<String>,
    artifact_id: String,
    version: String,
    name: String,
}

#[derive(Deserialize)]
struct ApicurioError {
    name: String,
}

/// None where the registry denies it.
async fn get(client: &HttpClient, path: &[&str]) -> Result<Option<String>> {
    let without_url = |error: reqwest::Error| anyhow!(error.without_url());
    let path = [&["apis", "registry", "v2"], path].concat();
    let response = client.above("apis").get(&path, &[]).send().await.map_err(without_url)?;
    let status = response.status();
    let body = response.text().await.map_err(without_url)?;
    if status.is_success() {
        return Ok(Some(body));
    }
    // For a path that it does not serve, the name has nothing before those words.
    let names_a_thing =
        |error: ApicurioError| error.name.strip_suffix("NotFoundException").is_some_and(|it| !it.is_empty());
    let is_denial = status == StatusCode::NOT_FOUND && serde_json::from_str(&body).is_ok_and(names_a_thing);
    ensure!(
        is_denial,
        "the registry answered {status} under /apis/registry/v2, where Apicurio serves global IDs"
    );
    Ok(None)
}

async fn with_its_references(
    client: &HttpClient,
    path: &[&str],
) -> Result<Option<(String, Vec<ApicurioReference>)>> {
    let Some(text) = get(client, path).await? else { return Ok(None) };
    let Some(listed) = get(client, &[path, &["references"]].concat()).await? else { return Ok(None) };
    Ok(Some((text, serde_json::from_str(&listed).context("the registry's list of references is not valid")?)))
}

pub async fn by_global_id(client: &HttpClient, id: u64, format: Format) -> Result<SourceAnswer> {
    let root = with_its_references(client, &["ids", "globalIds", &id.to_string()]).await?;
    let Some((text, references)) = root else { return Ok(None) };
    let kind = if format == Format::Protobuf { "PROTOBUF" } else { "AVRO" };
    let mut source = SchemaSource { kind: kind.into(), text, references: Vec::new() };
    let (mut wanted, mut seen) = (VecDeque::from(references), HashSet::new());
    while let Some(reference) = wanted.pop_front().filter(|_| source.references.len() <= MAX_REFERENCES) {
        if !seen.insert(reference.clone()) {
            continue;
        }
        let ApicurioReference { group_id, artifact_id, version, name } = reference;
        let group = group_id.as_deref().unwrap_or("default");
        let path = ["groups", group, "artifacts", &artifact_id, "versions", &version];
        let Some((text, references)) = with_its_references(client, &path).await? else {
            return Ok(Some(Err(format!("version {version:?} of the artifact {artifact_id:?}"))));
        };
        wanted.extend(references);
        source.references.push((name, text));
    }
    Ok(Some(Ok(source)))
}
