//! What tells a producer's resend from a new record. Histories hold these, so the hash must never change.

use base64::prelude::*;
use sha2::{Digest, Sha256};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ResendKey([u8; 8]);

impl ResendKey {
    pub fn of<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let mut hash = Sha256::new();
        for part in parts {
            hash.update((part.len() as u64).to_be_bytes());
            hash.update(part);
        }
        let mut short = [0; 8];
        short.copy_from_slice(&hash.finalize()[..8]);
        Self(short)
    }

    /// For the events of one record that travel together.
    pub fn followed_by(self, next: Self) -> Self {
        Self::of([&self.0[..], &next.0])
    }

    /// As [`Positions`](super::Positions) has them.
    pub fn encode(keys: impl Iterator<Item = Self>) -> String {
        BASE64_STANDARD.encode(keys.flat_map(|key| key.0).collect::<Vec<u8>>())
    }

    pub fn decode(text: &str) -> Vec<Self> {
        BASE64_STANDARD.decode(text).unwrap_or_default().as_chunks().0.iter().copied().map(Self).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hash_never_changes() {
        let key = ResendKey::of(["order-1", "paid", "7"].map(str::as_bytes));
        assert_eq!(ResendKey::encode([key].into_iter()), "WTIyXSxBScI=");
        assert_eq!(ResendKey::decode("WTIyXSxBScI="), [key]);
    }
}
