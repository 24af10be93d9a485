//! The latest deliveries whose payloads were stored.
//!
//! An upload can outlast its call's deadline. The next try takes its references from here, and so is in time.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use prost::Message;
use sha2::{Digest, Sha256};

use super::api::common::v1::Payload;

const KEPT: usize = 16;
/// Far less than any lifecycle rule keeps an object.
const KEPT_FOR: Duration = Duration::from_secs(600);

#[derive(PartialEq)]
pub struct Fingerprint([u8; 32]);

impl Fingerprint {
    /// Of plain payloads, since a codec that encrypts makes equal ones differ.
    pub fn of(workflow_id: &str, payloads: &[Payload]) -> Self {
        let mut hash = Sha256::new();
        for part in payloads.iter().map(|payload| payload.data.as_slice()).chain([workflow_id.as_bytes()]) {
            hash.update(part.len().to_be_bytes());
            hash.update(part);
        }
        Self(hash.finalize().into())
    }
}

#[derive(Default)]
pub struct Uploads(VecDeque<(Fingerprint, Instant, Vec<Payload>)>);

impl Uploads {
    pub fn recall(&self, fingerprint: &Fingerprint) -> Option<Vec<Payload>> {
        let found = self.0.iter().find(|(known, at, _)| known == fingerprint && at.elapsed() < KEPT_FOR);
        found.map(|(.., sent)| sent.clone())
    }

    pub fn remember(&mut self, fingerprint: Fingerprint, sent: &[Payload]) {
        if sent.iter().map(Message::encoded_len).sum::<usize>() <= crate::wire::MAX_CHUNK_BYTES {
            self.0.truncate(KEPT - 1);
            self.0.push_front((fingerprint, Instant::now(), sent.into()));
        }
    }
}
