//! A chunk's bytes, in pieces of one size.
//!
//! One growing buffer would be copied at each doubling, and its pages given back and faulted in again for every
//! signal. A freed piece fits any lane's next one.

const PIECE_BYTES: usize = 8 << 10;

#[derive(Default)]
pub struct Body {
    full: Vec<Vec<u8>>,
    /// The first piece grows by doubling, so that a quiet lane stays small.
    last: Vec<u8>,
}

impl Body {
    pub fn len(&self) -> usize {
        self.full.len() * PIECE_BYTES + self.last.len()
    }

    /// The memory that it holds.
    pub fn footprint(&self) -> usize {
        self.full.len() * PIECE_BYTES + self.full.capacity() * size_of::<Vec<u8>>() + self.last.capacity()
    }

    #[inline]
    pub fn extend(&mut self, bytes: &[u8]) {
        if bytes.len() <= self.last.capacity() - self.last.len() {
            self.last.extend_from_slice(bytes);
        } else {
            self.grow_with(bytes);
        }
    }

    fn grow_with(&mut self, mut bytes: &[u8]) {
        let used = self.last.len();
        self.last.reserve_exact((used + bytes.len().max(used)).min(PIECE_BYTES) - used);
        while let Some((fitting, rest)) =
            bytes.split_at_checked(PIECE_BYTES - self.last.len()).filter(|(_, rest)| !rest.is_empty())
        {
            self.last.extend_from_slice(fitting);
            self.full.push(std::mem::replace(&mut self.last, Vec::with_capacity(PIECE_BYTES)));
            bytes = rest;
        }
        self.last.extend_from_slice(bytes);
    }

    /// All its bytes, between an opening and a closing.
    pub fn between(&self, opening: &[u8], closing: &[u8]) -> Vec<u8> {
        let mut joined = Vec::with_capacity(opening.len() + self.len() + closing.len());
        joined.extend_from_slice(opening);
        for piece in self.full.iter().chain([&self.last]) {
            joined.extend_from_slice(piece);
        }
        joined.extend_from_slice(closing);
        joined
    }

    pub fn beginning(&self, length: usize) -> Vec<u8> {
        self.full.iter().chain([&self.last]).flatten().take(length).copied().collect()
    }

    pub fn to_vec(&self) -> Vec<u8> {
        self.between(b"", b"")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_every_byte_across_pieces_and_wastes_less_than_one() {
        let sizes = [0, 1, 300, PIECE_BYTES - 1, PIECE_BYTES, PIECE_BYTES + 1, 3 * PIECE_BYTES];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let (mut body, mut expected) = (Body::default(), Vec::new());
            for _ in 0..6 {
                let mut bytes = vec![0; sizes[random.usize(..sizes.len())]];
                random.fill(&mut bytes);
                body.extend(&bytes);
                expected.extend(bytes);
                assert_eq!(body.len(), expected.len());
                assert!(body.last.capacity() <= PIECE_BYTES.min(2 * body.len()));
                assert!(body.footprint() >= body.len());
            }
            assert_eq!(body.between(b"[", b"]"), [b"[", &expected[..], b"]"].concat());
        }
    }
}
