//! The process's credentials, from AWS's standard chain, renewed before they expire.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use object_store::aws::AwsCredential;
use reqsign_aws_core::{
    AssumeRoleWithWebIdentityCredentialProvider, Credential, DefaultCredentialProvider,
    ECSCredentialProvider, IMDSv2CredentialProvider, ProcessCredentialProvider,
};
use reqsign_core::ProvideCredential;

use super::machine;
use crate::telemetry::{lock, now_millis};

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

#[derive(Clone)]
struct Known {
    /// Or why there are none.
    credentials: Result<Credentials, String>,
    renew_at: i64,
}

impl Known {
    fn outlast(&self, time: i64) -> bool {
        self.credentials.as_ref().is_ok_and(|known| known.expires_at.is_some_and(|at| at > time))
    }

    fn into_result(self) -> Result<Credentials> {
        self.credentials.map_err(anyhow::Error::msg).context("cannot get AWS credentials")
    }
}

static KNOWN: Mutex<Option<Known>> = Mutex::new(None);
static RENEWAL: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());

/// While a renewal takes its time or fails, the old ones serve until they expire.
pub async fn current() -> Result<Credentials> {
    if let Some(known) = serving(RENEWAL.try_lock().is_err()) {
        return known.into_result();
    }
    let _renewal = RENEWAL.lock().await;
    if let Some(known) = serving(false) {
        return known.into_result();
    }
    let found = tokio::time::timeout(TIMEOUT, look_up()).await.context("the look-up timed out").flatten();
    let (mut known, now) = (lock(&KNOWN), now_millis());
    let renewed = match (found, known.take().filter(|old| old.outlast(now + RETRY_MS))) {
        (Ok(found), _) => {
            let renew_at = found.expires_at.map_or(now + READ_AGAIN_MS, |at| now + (at - now) / 2);
            Known { credentials: Ok(found), renew_at }
        }
        (Err(_), Some(old)) => Known { renew_at: now + RETRY_MS, ..old },
        (Err(error), None) => Known { credentials: Err(format!("{error:#}")), renew_at: now + RETRY_MS },
    };
    known.insert(renewed).clone().into_result()
}

fn serving(is_renewing: bool) -> Option<Known> {
    let now = now_millis();
    lock(&KNOWN)
        .clone()
        .filter(|known| now < known.renew_at || (is_renewing && known.outlast(now + RETRY_MS)))
}

async fn look_up() -> Result<Credentials> {
    let Credential { access_key_id, secret_access_key, session_token, expires_in } = first_in_chain()
        .await?
        .context("there are none in the environment, a profile, a web identity or the machine's metadata")?;
    // Some go into headers, and a Secret's value often ends in a newline.
    let clean = |text: String| {
        let text = text.trim();
        ensure!(text.chars().all(|c| c.is_ascii_graphic()), "they hold a space or a control character");
        Ok(text.to_owned())
    };
    let keys = AwsCredential {
        key_id: clean(access_key_id)?,
        secret_key: secret_access_key.trim().into(),
        token: session_token.map(clean).transpose()?.filter(|token| !token.is_empty()),
    };
    Ok(Credentials { keys: keys.into(), expires_at: expires_in.map(|at| at.as_second() * 1000) })
}

/// The library's whole chain would hide the failure of a web identity or a program, and go on to the node's own role.
async fn first_in_chain() -> reqsign_core::Result<Option<Credential>> {
    let context = machine::context();
    let local =
        DefaultCredentialProvider::builder().no_web_identity().no_process().no_ecs().no_imds().build();
    if let Some(found) = local.provide_credential(&context).await? {
        return Ok(Some(found));
    }
    let web_identity = AssumeRoleWithWebIdentityCredentialProvider::default();
    if let Some(found) = web_identity.provide_credential(&context).await? {
        return Ok(Some(found));
    }
    if let Some(found) = ProcessCredentialProvider::default().provide_credential(&context).await? {
        return Ok(Some(found));
    }
    if let Some(found) = ECSCredentialProvider::default().provide_credential(&context).await? {
        return Ok(Some(found));
    }
    Ok(IMDSv2CredentialProvider::default().provide_credential(&context).await.unwrap_or_default())
}
