//! External storage: a payload goes to a bucket, and a reference to it goes to Temporal.

use std::sync::Mutex;

use anyhow::{Context, Result};
use bytes::Bytes;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use prost::Message;
use sha2::{Digest, Sha256};
use tokio::sync::Semaphore;

use super::api::common::v1::Payload;
use super::{CallResult, Cause};
use crate::aws::{S3, S3Error};
use crate::config::ExternalStorage;
use crate::telemetry::lock;
use crate::telemetry::problems::Component;
use crate::wire::reference::{Claim, SHA256};
use crate::wire::{MAX_ITEM_BYTES, hex};

/// The largest item as a stream event, with room for a codec to grow it.
const MAX_OBJECT_BYTES: usize = 64 << 20;
const MAX_KEY_BYTES: usize = 1024;
/// Each is in memory once more while it is sent.
const LARGE_UPLOADS: usize = 2;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'!')
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'*')
    .remove(b'\'')
    .remove(b'(')
    .remove(b')');

/// The workflow that a payload is for. What is not known is empty.
#[derive(Default)]
pub struct Owner {
    pub workflow_type: String,
    pub workflow_id: String,
    pub run_id: String,
}

impl Owner {
    /// For a workflow whose run is not known yet.
    pub fn of_start(kind: &Option<super::api::common::v1::WorkflowType>, workflow_id: &str) -> Self {
        let workflow_type = kind.clone().unwrap_or_default().name;
        Self { workflow_type, workflow_id: workflow_id.into(), run_id: String::new() }
    }
}

pub struct Storage {
    s3: S3,
    bucket: String,
    driver_name: String,
    namespace: String,
    threshold: usize,
    large_uploads: Semaphore,
    /// Why the store is away. One request then tries it, and the others fail at once and hold nothing up.
    outage: Mutex<Option<S3Error>>,
    probe: Semaphore,
    component: Component,
}

/// As the SDKs spell it, so that one lifecycle rule or policy covers weir's objects and theirs.
fn key(namespace: &str, owner: &Owner, hash: &str) -> String {
    let spell = |text: &str| {
        if text.is_empty() { "null".into() } else { utf8_percent_encode(text, ESCAPED).to_string() }
    };
    let [namespace, kind, id, run] =
        [namespace, &owner.workflow_type, &owner.workflow_id, &owner.run_id].map(spell);
    let key = format!("v0/ns/{namespace}/wt/{kind}/wi/{id}/ri/{run}/d/sha256/{hash}");
    // A URL would lose a segment of only dots.
    let is_usable = key.len() <= MAX_KEY_BYTES && !key.contains("/./") && !key.contains("/../");
    if is_usable { key } else { format!("v0/ns/{namespace}/d/sha256/{hash}") }
}

impl Storage {
    pub(super) fn new(settings: &ExternalStorage, namespace: &str) -> Result<Self> {
        Ok(Self {
            s3: S3::new(&settings.s3).context("temporal.external_storage.s3")?,
            bucket: settings.s3.bucket.clone(),
            driver_name: settings.s3.driver_name.clone(),
            namespace: namespace.into(),
            threshold: settings.threshold.0.min(MAX_ITEM_BYTES),
            large_uploads: Semaphore::new(LARGE_UPLOADS),
            outage: Mutex::default(),
            probe: Semaphore::new(1),
            component: Component::new("external_storage"),
        })
    }

    pub fn threshold(&self) -> usize {
        self.threshold
    }

    async fn unless_away<T>(&self, request: impl Future<Output = Result<T, S3Error>>) -> Result<T, S3Error> {
        let known = lock(&self.outage).clone();
        let _probe = known.map(|error| self.probe.try_acquire().map_err(|_| error)).transpose()?;
        let answer = request.await;
        let outage = answer.as_ref().err().filter(|error| matches!(error, S3Error::Away(_))).cloned();
        match &outage {
            Some(why) => {
                self.component.report_if_lasting("unreachable", format_args!("cannot use the store: {why}"))
            }
            None => self.component.clear("unreachable"),
        }
        *lock(&self.outage) = outage;
        answer
    }

    /// Replaces a payload at or over the threshold with its reference.
    pub async fn store_if_large(&self, owner: &Owner, payload: &mut Payload) -> CallResult<()> {
        if payload.encoded_len() >= self.threshold {
            *payload = self.store(owner, std::mem::take(payload)).await?;
        }
        Ok(())
    }

    pub async fn store(&self, owner: &Owner, payload: Payload) -> CallResult<Payload> {
        let size = payload.encoded_len();
        if size > MAX_OBJECT_BYTES {
            return Err(
                Cause::TooLarge.because(format_args!("weir stores no payload over {MAX_OBJECT_BYTES} bytes"))
            );
        }
        let _turn = if size > MAX_ITEM_BYTES { self.large_uploads.acquire().await.ok() } else { None };
        let upload = async {
            let bytes = payload.encode_to_vec();
            drop(payload);
            let hash_value = hex(&Sha256::digest(&bytes));
            let key = key(&self.namespace, owner, &hash_value);
            self.s3.put(&self.bucket, &key, bytes).await?;
            Ok(Claim { bucket: self.bucket.clone(), key, hash_algorithm: SHA256.into(), hash_value })
        };
        let claim = self.unless_away(upload).await.map_err(|why| {
            Cause::ExternalStorage.because(format_args!("cannot write to s3://{}: {why}", self.bucket))
        })?;
        Ok(claim.to_payload(&self.driver_name, size))
    }

    pub(super) async fn fetch(&self, claim: &Claim) -> CallResult<Payload> {
        let Claim { bucket, key, hash_algorithm, hash_value } = claim;
        let failure = |why: &dyn std::fmt::Display| {
            Cause::ExternalStorage.because(format_args!("cannot read s3://{bucket:.255}/{key:.1024}: {why}"))
        };
        if hash_algorithm != SHA256 || hash_value.is_empty() {
            return Err(failure(&"its reference has no SHA-256 hash"));
        }
        let download = self.s3.get(bucket, key, MAX_OBJECT_BYTES);
        let bytes = self.unless_away(download).await.map_err(|why| failure(&why))?;
        if !hex(&Sha256::digest(&bytes)).eq_ignore_ascii_case(hash_value) {
            return Err(failure(&"its hash is not the one in its reference"));
        }
        Payload::decode(Bytes::from(bytes)).map_err(|_| failure(&"it is not a Temporal payload"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_holds_any_workflow_id_or_leaves_it_out() {
        let of = |id: &str| key("n s", &Owner { workflow_id: id.into(), ..Owner::default() }, "ff");
        assert_eq!(of("a/é~(1)"), "v0/ns/n%20s/wt/null/wi/a%2F%C3%A9%7E(1)/ri/null/d/sha256/ff");
        for id in [".", "..", &"é".repeat(200)] {
            assert_eq!(of(id), "v0/ns/n%20s/d/sha256/ff");
        }
    }
}
