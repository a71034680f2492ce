//! 128-bit stand-ins for text of any length: limiter keys and credentials.

use serde::Deserialize;
use siphasher::sip128::{Hasher128, SipHasher13};
use std::hash::Hasher;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Digest(pub [u8; 16]);

impl Digest {
    pub fn halves(self) -> (u64, u64) {
        let whole = u128::from_le_bytes(self.0);
        (whole as u64, (whole >> 64) as u64)
    }
}

/// Random bytes from the host, so that nobody can choose keys that collide.
#[derive(Clone, Copy, Deserialize)]
pub struct Seed(pub [u8; 16]);

impl Seed {
    /// For names that must be the same in every run, where a collision gains nobody anything.
    pub const FIXED: Self = Self([0; 16]);

    /// Each part is hashed with its length, so no two lists of parts read the same.
    pub fn digest(&self, parts: &[&[u8]]) -> Digest {
        let mut hasher = SipHasher13::new_with_key(&self.0);
        for part in parts {
            hasher.write(&(part.len() as u64).to_le_bytes());
            hasher.write(part);
        }
        Digest(hasher.finish128().as_bytes())
    }
}
