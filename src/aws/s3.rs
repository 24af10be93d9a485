//! Whole objects, in S3 or a store that speaks its protocol.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use futures::TryStreamExt;
use object_store::aws::{AmazonS3, AmazonS3Builder, AwsCredential};
use object_store::path::Path;
use object_store::{ClientOptions, CredentialProvider, ObjectStoreExt, RetryConfig};

use super::{credentials, place};
use crate::config::{self, is_bucket};
use crate::telemetry::lock;

const TIMEOUT: Duration = Duration::from_secs(10);
/// A transfer gets a second more for each of these.
const SLOWEST_BYTES_A_SECOND: usize = 1 << 20;
const MAX_CLIENTS: usize = 64;

#[derive(Clone, Debug, thiserror::Error)]
pub enum S3Error {
    /// Any other request is likely to fail too.
    #[error("{0}")]
    Away(String),
    /// For this object or bucket.
    #[error("{0}")]
    Refused(String),
}

impl From<object_store::Error> for S3Error {
    fn from(error: object_store::Error) -> Self {
        use object_store::Error::*;
        let text = error.to_string();
        // Only the code is shown: the rest of an answer may quote the request, session token and all.
        let code = text.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<')).map(|(code, _)| code);
        let status = text.split_once("status code: ").and_then(|(_, rest)| rest.split(':').next());
        let root = std::iter::successors(Some(&error as &dyn std::error::Error), |it| it.source()).last();
        let why = match (code.or(status), root) {
            (Some(answer), _) => format!("the store answers {answer}"),
            (None, root) => root.map_or(text.clone(), ToString::to_string).split('<').take(1).collect(),
        };
        match error {
            NotFound { .. } if code != Some("NoSuchBucket") => {
                Self::Refused("there is no such object".into())
            }
            NotFound { .. } | PermissionDenied { .. } | Unauthenticated { .. } => Self::Refused(why),
            _ if text.contains("redirect without LOCATION") => {
                Self::Refused("the bucket is in another region".into())
            }
            _ if status.is_some_and(|status| !status.starts_with('5')) => Self::Refused(why),
            _ => Self::Away(why),
        }
    }
}

#[derive(Debug)]
struct Chain;

#[async_trait::async_trait]
impl CredentialProvider for Chain {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let found = credentials::current().await.map_err(|error| format!("{error:#}"));
        Ok(found.map_err(|why| object_store::Error::Generic { store: "S3", source: why.into() })?.keys)
    }
}

pub struct S3 {
    region: String,
    endpoint: Option<String>,
    /// By bucket.
    clients: Mutex<HashMap<String, AmazonS3>>,
}

async fn in_time<T>(bytes: usize, work: impl Future<Output = object_store::Result<T>>) -> Result<T, S3Error> {
    let timeout = TIMEOUT + Duration::from_secs((bytes / SLOWEST_BYTES_A_SECOND) as u64);
    let late = |_| S3Error::Away("the store did not answer in time".into());
    Ok(tokio::time::timeout(timeout, work).await.map_err(late)??)
}

impl S3 {
    pub fn new(settings: &config::S3Config) -> Result<Self> {
        let endpoint = place::endpoint("S3", &settings.endpoint)?;
        let region = match place::region(&settings.region) {
            // Most other stores have no regions, and expect this one in a signature.
            Err(_) if endpoint.is_some() => "us-east-1".into(),
            region => region?,
        };
        Ok(Self { region, endpoint, clients: Mutex::default() })
    }

    fn locate(&self, bucket: &str, key: &str) -> Result<(AmazonS3, Path), S3Error> {
        let path =
            Path::parse(key).ok().filter(|path| path.as_ref() == key && !key.is_empty() && key.len() <= 1024);
        let path = path.filter(|_| is_bucket(bucket));
        let path = path.ok_or_else(|| S3Error::Refused("weir cannot use that bucket or key".into()))?;
        let mut clients = lock(&self.clients);
        if let Some(client) = clients.get(bucket) {
            return Ok((client.clone(), path));
        } else if clients.len() >= MAX_CLIENTS {
            clients.clear();
        }
        let client = self.client(bucket)?;
        clients.insert(bucket.into(), client.clone());
        Ok((client, path))
    }

    fn client(&self, bucket: &str) -> object_store::Result<AmazonS3> {
        let host = format!("s3.{}.{}", self.region, place::domain(&self.region));
        // AWS's certificate covers no name with more dots.
        let is_in_host = self.endpoint.is_none() && !bucket.contains('.');
        let own = if is_in_host { format!("https://{bucket}.{host}") } else { format!("https://{host}") };
        AmazonS3Builder::new()
            .with_bucket_name(bucket)
            .with_region(&self.region)
            .with_endpoint(self.endpoint.clone().unwrap_or(own))
            .with_virtual_hosted_style_request(is_in_host)
            .with_credentials(Arc::new(Chain))
            .with_client_options(ClientOptions::new().with_allow_http(true).with_timeout_disabled())
            // For a connection that was closed while idle. Callers wait out the rest.
            .with_retry(RetryConfig { max_retries: 1, ..RetryConfig::default() })
            .build()
    }

    pub async fn put(&self, bucket: &str, key: &str, bytes: Vec<u8>) -> Result<(), S3Error> {
        let (client, path) = self.locate(bucket, key)?;
        in_time(bytes.len(), client.put(&path, bytes.into())).await.map(drop)
    }

    pub async fn get(&self, bucket: &str, key: &str, most_bytes: usize) -> Result<Vec<u8>, S3Error> {
        let (client, path) = self.locate(bucket, key)?;
        let object = in_time(0, client.get(&path)).await?;
        let size = object.meta.size as usize;
        if size > most_bytes {
            let why = format!("it has {size} bytes, and weir reads at most {most_bytes}");
            return Err(S3Error::Refused(why));
        }
        let read = object.into_stream().try_fold(Vec::with_capacity(size), async |mut bytes, piece| {
            bytes.extend_from_slice(&piece);
            Ok(bytes)
        });
        in_time(size, read).await
    }
}
