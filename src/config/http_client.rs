//! A client for an HTTP service of the configuration: the registry, a codec or a token endpoint.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use reqwest::{Certificate, Identity, Method, RequestBuilder, Url};

use super::HttpService;

#[derive(Clone)]
pub struct HttpClient {
    client: reqwest::Client,
    base: Url,
    service: HttpService,
}

impl HttpClient {
    pub fn new(service: &HttpService) -> Result<Self> {
        let read =
            |path: &Path| std::fs::read(path).with_context(|| format!("cannot read {}", path.display()));
        let mut builder = reqwest::Client::builder().timeout(Duration::from_secs(10));
        if let Some(tls) = &service.tls {
            if let Some(path) = &tls.ca_file {
                builder = builder.tls_certs_merge(Certificate::from_pem_bundle(&read(path)?)?);
            }
            if let (Some(cert), Some(key)) = (&tls.cert_file, &tls.key_file) {
                let identity = Identity::from_pkcs8_pem(&read(cert)?, &read(key)?);
                builder = builder.identity(identity.context("the client key must be PKCS#8 PEM")?);
            }
        }
        let base = Url::parse(service.url.expose()).context("the URL is not valid")?;
        Ok(Self { client: builder.build()?, base, service: service.clone() })
    }

    /// Each segment is escaped, so it may be any text.
    pub fn request(&self, method: Method, segments: &[&str]) -> RequestBuilder {
        self.request_under(self.base.clone(), method, segments)
    }

    pub fn get(&self, segments: &[&str], query: &[(&str, &str)]) -> RequestBuilder {
        let mut url = self.base.clone();
        if !query.is_empty() {
            url.query_pairs_mut().extend_pairs(query);
        }
        self.request_under(url, Method::GET, segments)
    }

    /// The same service, with its path cut where `segment` begins, or at the root if it has none.
    pub fn above(&self, segment: &str) -> Self {
        let mut base = self.base.clone();
        base.set_path(self.base.path().split_once(&format!("/{segment}/")).map_or("", |(above, _)| above));
        Self { base, ..self.clone() }
    }

    fn request_under(&self, mut url: Url, method: Method, segments: &[&str]) -> RequestBuilder {
        if let (Ok(mut path), false) = (url.path_segments_mut(), segments.is_empty()) {
            path.pop_if_empty().extend(segments);
        }
        let request = self.client.request(method, url);
        match &self.service {
            HttpService { token: Some(token), .. } => request.bearer_auth(token.expose()),
            HttpService { username: Some(user), password, .. } => {
                request.basic_auth(user, password.as_ref().map(|password| password.expose()))
            }
            _ => request,
        }
    }

    /// Sends a request and reads its JSON answer. Errors leave the URL out, as it may hold a secret.
    pub async fn json<T: serde::de::DeserializeOwned>(request: RequestBuilder) -> Result<T> {
        let answer = async { request.send().await?.error_for_status()?.json().await };
        answer.await.map_err(|error: reqwest::Error| anyhow!(error.without_url()))
    }
}
