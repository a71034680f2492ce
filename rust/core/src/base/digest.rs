//! 128-bit stand-ins for text of any length: limiter keys and credentials.

use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};
use siphasher::sip128::{Hasher128, SipHasher13};
use std::hash::Hasher;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Digest(pub [u8; 16]);

impl Digest {
    pub fn halves(self) -> (u64, u64) {
        let whole = u128::from_le_bytes(self.0);
        (whole as u64, (whole >> 64) as u64)
    }
}

/// Random bytes from the host, so that nobody can choose keys that collide.
#[derive(Clone, Copy)]
pub struct Seed {
    pub random: [u8; 16],
    /// Other hosts count under the same limiter keys.
    pub is_shared: bool,
}

impl Seed {
    /// For names that must be the same in every run, where a collision gains nobody anything.
    pub const FIXED: Self = Self { random: [0; 16], is_shared: false };
    /// For keys that are stored, or that all hosts must agree on.
    pub const STABLE: Self = Self { random: [0; 16], is_shared: true };

    /// A limiter key. Hosts that share them have no seed in common, so they pay for SHA-256.
    pub fn key(&self, parts: &[&[u8]]) -> Digest {
        if !self.is_shared {
            return self.digest(parts);
        }
        let add =
            |hasher: Sha256, part: &&[u8]| hasher.chain_update((part.len() as u32).to_le_bytes()).chain_update(part);
        let hash = parts.iter().fold(Sha256::new(), add).finalize();
        Digest(std::array::from_fn(|index| hash[index]))
    }

    /// Each part is hashed with its length, so no two lists of parts read the same.
    pub fn digest(&self, parts: &[&[u8]]) -> Digest {
        let mut hasher = SipHasher13::new_with_key(&self.random);
        for part in parts {
            hasher.write(&(part.len() as u64).to_le_bytes());
            hasher.write(part);
        }
        Digest(hasher.finish128().as_bytes())
    }
}
