//! The token that Amazon MSK takes over OAUTHBEARER: a URL, signed in its query with Signature Version 4.
//!
//! The S3 library signs URLs only with an unsigned body, and MSK expects the hash of an empty one.

use anyhow::{Context, Result};
use base64::prelude::*;
use chrono::{DateTime, Utc};
use object_store::aws::AwsCredential;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use ring::hmac;
use sha2::{Digest, Sha256};

use super::{credentials, place};
use crate::config::MskIam;
use crate::wire::hex;

const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const SERVICE: &str = "kafka-cluster";
const LIFETIME_SECONDS: i64 = 900;
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

pub struct Token {
    pub text: String,
    /// In milliseconds since 1970. It ends with its credentials.
    pub expires_at: i64,
}

pub async fn token(settings: &MskIam) -> Result<Token> {
    let region = place::region(&settings.region).context("kafka.aws_msk_iam")?;
    let credentials = credentials::current().await?;
    let now = Utc::now();
    let expires_at = (now.timestamp() + LIFETIME_SECONDS) * 1000;
    Ok(Token {
        text: BASE64_URL_SAFE_NO_PAD.encode(signed_url(&credentials.keys, &region, now)),
        expires_at: credentials.expires_at.map_or(expires_at, |at| at.min(expires_at)),
    })
}

fn query(parameters: &[(&str, String)]) -> String {
    let pair = |(name, value): &(&str, String)| format!("{name}={}", utf8_percent_encode(value, RESERVED));
    parameters.iter().map(pair).collect::<Vec<_>>().join("&")
}

fn signed_url(keys: &AwsCredential, region: &str, now: DateTime<Utc>) -> String {
    let host = format!("kafka.{region}.amazonaws.com");
    let time = now.format("%Y%m%dT%H%M%SZ").to_string();
    let scope = format!("{}/{region}/{SERVICE}/aws4_request", now.format("%Y%m%d"));
    let mut parameters = vec![
        ("Action", format!("{SERVICE}:Connect")),
        ("X-Amz-Algorithm", ALGORITHM.into()),
        ("X-Amz-Credential", format!("{}/{scope}", keys.key_id)),
        ("X-Amz-Date", time.clone()),
        ("X-Amz-Expires", LIFETIME_SECONDS.to_string()),
        ("X-Amz-SignedHeaders", "host".into()),
    ];
    parameters.extend(keys.token.clone().map(|token| ("X-Amz-Security-Token", token)));
    let mut sorted = parameters.clone();
    sorted.sort();
    let request = format!("GET\n/\n{}\nhost:{host}\n\nhost\n{}", query(&sorted), hex(&Sha256::digest([])));
    let statement = format!("{ALGORITHM}\n{time}\n{scope}\n{}", hex(&Sha256::digest(request)));
    let sign = |key: Vec<u8>, text: &str| {
        hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), text.as_bytes()).as_ref().to_vec()
    };
    let key = scope.split('/').fold(format!("AWS4{}", keys.secret_key).into_bytes(), sign);
    parameters.push(("X-Amz-Signature", hex(&sign(key, &statement))));
    parameters.push(("User-Agent", concat!("weir/", env!("CARGO_PKG_VERSION")).into()));
    format!("https://{host}/?{}", query(&parameters))
}
