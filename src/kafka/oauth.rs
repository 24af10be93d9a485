//! Tokens for OAUTHBEARER: MSK's, or from client credentials. It reads librdkafka's OIDC properties, and spares
//! users its libcurl.

use anyhow::{Context, Result, anyhow};
use rdkafka::client::OAuthToken;
use serde::Deserialize;

use crate::aws::msk;
use crate::config::{HttpClient, HttpService, Kafka, SASL_EXTENSIONS, Tls};

const URL: &str = "sasl.oauthbearer.token.endpoint.url";
const CLIENT_ID: &str = "sasl.oauthbearer.client.id";
const CLIENT_SECRET: &str = "sasl.oauthbearer.client.secret";
const SCOPE: &str = "sasl.oauthbearer.scope";
const CA_FILE: &str = "https.ca.location";
pub const PROPERTIES: [&str; 7] =
    ["sasl.oauthbearer.method", URL, CLIENT_ID, CLIENT_SECRET, SCOPE, CA_FILE, SASL_EXTENSIONS];

#[derive(Deserialize)]
struct TokenGrant {
    access_token: String,
    /// Seconds. Some providers send it as text.
    expires_in: Option<serde_json::Value>,
}

/// librdkafka asks again when four fifths of a token's life have passed.
pub fn token(kafka: &Kafka) -> Result<OAuthToken> {
    let fetch = || {
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let Some(iam) = &kafka.aws_msk_iam else { return granted(kafka).await };
            let msk::Token { text, expires_at } = msk::token(iam).await?;
            Ok(OAuthToken { token: text, principal_name: "weir".into(), lifetime_ms: expires_at })
        })
    };
    // It asks on whichever thread polls, and that one may belong to a runtime.
    std::thread::scope(|scope| scope.spawn(fetch).join())
        .map_err(|_| anyhow!("the token request panicked"))?
}

async fn granted(kafka: &Kafka) -> Result<OAuthToken> {
    let required =
        |name| kafka.properties.get(name).cloned().with_context(|| format!("kafka.properties needs {name}"));
    let client_id = required(CLIENT_ID)?.expose().to_owned();
    let service = HttpService {
        url: required(URL)?,
        username: Some(client_id.clone()),
        password: Some(required(CLIENT_SECRET)?),
        token: None,
        tls: Some(Tls { ca_file: kafka.property(CA_FILE).map(Into::into), ..Tls::default() }),
    };
    let mut form = vec![("grant_type", "client_credentials")];
    form.extend(kafka.property(SCOPE).map(|scope| ("scope", scope)));
    let request = HttpClient::new(&service)?.request(reqwest::Method::POST, &[]).form(&form);
    let grant: TokenGrant = HttpClient::json(request).await.context("the token endpoint gave no token")?;
    let seconds = grant.expires_in.and_then(|value| value.as_i64().or_else(|| value.as_str()?.parse().ok()));
    let lifetime_ms = crate::telemetry::now_millis() + seconds.unwrap_or(300).clamp(1, 86_400) * 1000;
    Ok(OAuthToken { token: grant.access_token, principal_name: client_id, lifetime_ms })
}
