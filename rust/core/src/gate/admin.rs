//! `admin_token`.

use crate::digest::Seed;
use crate::identity::{ADMIN_USER, Identity, Method};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

/// Kept as a hash, so that comparing takes the same time whatever the lengths.
pub struct AdminToken([u8; 32]);

impl AdminToken {
    pub fn new(token: &[u8]) -> Self {
        Self(Sha256::digest(token.trim_ascii()).into())
    }

    pub fn identify(&self, hash: &[u8; 32], seed: &Seed) -> Option<Identity> {
        bool::from(self.0.ct_eq(hash)).then(|| Identity::without_claims(Method::Admin, ADMIN_USER, "", seed))
    }
}
