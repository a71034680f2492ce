//! `admin_token`.

use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

/// Kept as a hash, so that comparing takes the same time whatever the lengths.
pub struct AdminToken([u8; 32]);

impl AdminToken {
    pub fn new(token: &[u8]) -> Self {
        Self(Sha256::digest(token.trim_ascii()).into())
    }

    pub fn has_hash(&self, hash: &[u8; 32]) -> bool {
        self.0.ct_eq(hash).into()
    }
}
