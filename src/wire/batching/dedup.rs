//! The keys of earlier batches, as short hashes so that their size does not depend on users' keys.

use std::collections::VecDeque;

use base64::prelude::*;
use sha2::{Digest, Sha256};

/// 96 bits: among 25,000 keys, a new one is mistaken for a duplicate once in 10^24 times.
pub type KeyHash = [u8; 12];
/// Zero where values do not matter.
pub type ValueHash = [u8; 6];

pub fn hash<const N: usize>(text: &str) -> [u8; N] {
    let mut short = [0; N];
    short.copy_from_slice(&Sha256::digest(text)[..N]);
    short
}

/// Forgets the key that it first saw longest ago.
#[derive(Default)]
pub struct Seen {
    order: VecDeque<KeyHash>,
    values: foldhash::HashMap<KeyHash, ValueHash>,
}

impl Seen {
    pub fn len(&self) -> usize {
        self.order.len()
    }

    pub fn has(&self, key: &KeyHash, value: &ValueHash) -> bool {
        self.values.get(key) == Some(value)
    }

    /// Returns whether a key had to be forgotten.
    pub fn insert(&mut self, key: KeyHash, value: ValueHash, capacity: usize) -> bool {
        if self.values.insert(key, value).is_none() {
            self.order.push_back(key);
        }
        let evicted = (self.order.len() > capacity).then(|| self.order.pop_front()).flatten();
        evicted.is_some_and(|key| self.values.remove(&key).is_some())
    }

    /// Base64 of the keys' hashes, oldest first, each followed by its value's if `with_values`.
    pub fn encode(&self, with_values: bool) -> String {
        let entry = |key: &KeyHash| {
            key.iter()
                .chain(self.values.get(key).filter(|_| with_values).into_iter().flatten())
                .copied()
                .collect::<Vec<_>>()
        };
        BASE64_STANDARD.encode(self.order.iter().flat_map(entry).collect::<Vec<_>>())
    }

    pub fn decode(text: &str, with_values: bool) -> Self {
        let (mut seen, bytes) = (Self::default(), BASE64_STANDARD.decode(text).unwrap_or_default());
        let width = size_of::<KeyHash>() + if with_values { size_of::<ValueHash>() } else { 0 };
        for (key, value) in bytes.chunks_exact(width).filter_map(|entry| entry.split_first_chunk()) {
            seen.insert(*key, value.try_into().unwrap_or_default(), usize::MAX);
        }
        seen
    }
}
