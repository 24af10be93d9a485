//! A payload's way, in the SDKs' order: out through the codec and then to external storage, and back in reverse.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::{OnceCell, OwnedSemaphorePermit, Semaphore};

use super::api::common::v1::Payload;
use super::uploads::Fingerprint;
use super::{CallResult, Cause, Owner, Temporal};
use crate::telemetry::lock;
use crate::wire::MAX_ITEM_BYTES;
use crate::wire::reference::{Claim, ENCODED_MARK, is_reference, stored_bytes};

/// One reader's right to large payloads. It takes that with the first, and keeps it until it is dropped.
pub struct Turn {
    turns: Arc<Semaphore>,
    taken: OnceCell<Option<OwnedSemaphorePermit>>,
}

impl Turn {
    pub fn among(turns: Arc<Semaphore>) -> Self {
        Self { turns, taken: OnceCell::new() }
    }

    async fn take(&self) {
        self.taken.get_or_init(async || self.turns.clone().acquire_owned().await.ok()).await;
    }
}

impl Temporal {
    pub(super) async fn through_codec(
        &self,
        operation: &str,
        payloads: Vec<Payload>,
    ) -> CallResult<Vec<Payload>> {
        match self.codec() {
            Some(codec) => codec.apply(operation, payloads).await,
            None => Ok(payloads),
        }
    }

    pub(super) async fn outbound(&self, owner: &Owner, plain: Vec<Payload>) -> CallResult<Vec<Payload>> {
        let Some(storage) = self.storage() else { return self.through_codec("encode", plain).await };
        let is_large = plain.iter().any(|payload| payload.data.len() >= storage.threshold());
        let fingerprint = is_large.then(|| Fingerprint::of(&owner.workflow_id, &plain));
        if let Some(sent) = fingerprint.as_ref().and_then(|it| lock(&self.shared.uploads).recall(it)) {
            return Ok(sent);
        }
        let mut sent = self.through_codec("encode", plain).await?;
        for payload in &mut sent {
            storage.store_if_large(owner, payload).await?;
        }
        if sent.iter().any(is_reference) {
            self.shared.stored_count.has_uploaded.store(true, Relaxed);
        }
        if let Some(fingerprint) = fingerprint {
            lock(&self.shared.uploads).remember(fingerprint, &sent);
        }
        Ok(sent)
    }

    /// With no external storage, a reference stays one.
    pub(super) async fn inbound(&self, mut payloads: Vec<Payload>) -> CallResult<Vec<Payload>> {
        for payload in &mut payloads {
            if self.storage().is_some() && is_reference(payload) {
                let fetched = self.fetch(payload).await?;
                let why = "a payload is in external storage, and its reference is not one of the S3 driver";
                *payload = fetched.ok_or_else(|| Cause::ExternalStorage.because(why))?;
            }
        }
        self.through_codec("decode", payloads).await
    }

    /// A stream event's payload, which no codec has touched unless it is a reference.
    pub async fn event_payload(&self, payload: Payload) -> CallResult<Payload> {
        if self.storage().is_none() || !is_reference(&payload) {
            return Ok(payload);
        }
        Ok(self.inbound(vec![payload]).await?.pop().unwrap_or_default())
    }

    /// What a reference names, still encoded. None where weir has no driver for it.
    pub async fn fetch(&self, reference: &Payload) -> CallResult<Option<Payload>> {
        let Some(storage) = self.storage() else { return Ok(None) };
        let mut claim = Claim::of(reference);
        if claim.is_none() && reference.metadata.contains_key(ENCODED_MARK) {
            let mut encoded = reference.clone();
            encoded.metadata.remove(ENCODED_MARK);
            claim = self.through_codec("decode", vec![encoded]).await?.first().and_then(Claim::of);
        }
        let Some(claim) = claim else { return Ok(None) };
        let may_be_large = !(1..=MAX_ITEM_BYTES).contains(&stored_bytes(reference));
        if let Some(turn) = self.turn.as_ref().filter(|_| may_be_large) {
            turn.take().await;
        }
        storage.fetch(&claim).await.map(Some)
    }
}
