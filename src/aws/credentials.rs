//! The process's credentials, from AWS's standard chain, renewed before they expire.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use object_store::aws::AwsCredential;
use reqsign_aws_core::{
    AssumeRoleWithWebIdentityCredentialProvider, Credential, DefaultCredentialProvider,
    ECSCredentialProvider, IMDSv2CredentialProvider,
};
use reqsign_core::ProvideCredential;
use tokio::sync::Mutex;

use super::machine;
use crate::telemetry::now_millis;

/// For those with no expiry, whose file may be rotated.
const READ_AGAIN_MS: i64 = 60_000;
const RETRY_MS: i64 = 5_000;
const TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub struct Credentials {
    pub keys: Arc<AwsCredential>,
    /// In milliseconds since 1970.
    pub expires_at: Option<i64>,
}

struct Cache {
    /// With why there are none.
    known: Option<Result<Credentials, String>>,
    renew_at: i64,
}

static CACHE: Mutex<Cache> = Mutex::const_new(Cache { known: None, renew_at: 0 });

/// Where renewal fails, the old ones serve until they expire.
pub async fn current() -> Result<Credentials> {
    let mut cache = CACHE.lock().await;
    if now_millis() >= cache.renew_at {
        let found = tokio::time::timeout(TIMEOUT, look_up()).await.context("the look-up timed out").flatten();
        let now = now_millis();
        let is_good = |known: &Credentials| known.expires_at.is_some_and(|at| at > now + RETRY_MS);
        cache.renew_at = match &found {
            Ok(found) => found.expires_at.map_or(now + READ_AGAIN_MS, |at| now + (at - now) / 2),
            Err(_) => now + RETRY_MS,
        };
        if found.is_ok() || !cache.known.iter().flatten().any(is_good) {
            cache.known = Some(found.map_err(|error| format!("{error:#}")));
        }
    }
    let known = cache.known.clone().context("none were looked up")?;
    known.map_err(anyhow::Error::msg).context("cannot get AWS credentials")
}

async fn look_up() -> Result<Credentials> {
    let Credential { access_key_id, secret_access_key, session_token, expires_in } = first_in_chain()
        .await?
        .context("there are none in the environment, a profile, a web identity or the machine's metadata")?;
    // Some go into headers, and a Secret's value often ends in a newline.
    let clean = |text: String| {
        ensure!(
            text.trim().chars().all(|c| c.is_ascii_graphic()),
            "they hold a space or a control character"
        );
        Ok(text.trim().to_owned())
    };
    let keys = AwsCredential {
        key_id: clean(access_key_id)?,
        secret_key: secret_access_key.trim().into(),
        token: session_token.map(clean).transpose()?.filter(|token| !token.is_empty()),
    };
    Ok(Credentials { keys: keys.into(), expires_at: expires_in.map(|at| at.as_second() * 1000) })
}

/// The library's whole chain would hide a web identity's failure, and go on to the node's own role.
async fn first_in_chain() -> reqsign_core::Result<Option<Credential>> {
    let context = machine::context();
    let local = DefaultCredentialProvider::builder().no_web_identity().no_ecs().no_imds().build();
    if let Some(found) = local.provide_credential(&context).await? {
        return Ok(Some(found));
    }
    if let Some(found) =
        AssumeRoleWithWebIdentityCredentialProvider::default().provide_credential(&context).await?
    {
        return Ok(Some(found));
    }
    if let Some(found) = ECSCredentialProvider::default().provide_credential(&context).await? {
        return Ok(Some(found));
    }
    Ok(IMDSv2CredentialProvider::default().provide_credential(&context).await.unwrap_or_default())
}
