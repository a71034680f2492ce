//! The credentials that a gate has verified, in a bounded cache that threads share.

use crate::base::digest::Seed;
use crate::base::text::same;
use crate::credential::identity::Identity;
use foldhash::SharedSeed;
use foldhash::fast::FoldHasher;
use std::hash::Hasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64};

const USUAL_ENTRY_BYTES: u64 = 1024;

pub struct Verified {
    pub identity: Identity,
    pub text: Box<[u8]>,
    /// The generation of the keys that verified it. Under any other it is not found.
    pub generation: u64,
    /// The generation of the revocations that last let it pass.
    pub unrevoked_in: AtomicU64,
    /// The second in which the host was last told of its use.
    pub reported_in: AtomicI64,
}

impl Verified {
    pub fn new(identity: Identity, text: &[u8], generation: u64) -> Arc<Self> {
        Arc::new(Self { identity, text: text.into(), generation, unrevoked_in: 0.into(), reported_in: 0.into() })
    }
}

#[derive(Clone)]
struct ByBytes;

impl quick_cache::Weighter<u64, Arc<Verified>> for ByBytes {
    fn weight(&self, _: &u64, entry: &Arc<Verified>) -> u64 {
        const BOOKKEEPING: usize = 112;
        (entry.identity.size() + entry.text.len() + BOOKKEEPING) as u64
    }
}

/// By a secret hash of their text. Texts are compared only once all of that matches, so the time
/// that it takes tells nothing.
pub struct Cache {
    seed: (u64, SharedSeed),
    entries: quick_cache::sync::Cache<u64, Arc<Verified>, ByBytes>,
}

impl Cache {
    pub fn new(seed: &Seed, budget_bytes: u64) -> Self {
        let (own, shared) = seed.digest(&[b"cache"]).halves();
        let usual_count = (budget_bytes / USUAL_ENTRY_BYTES) as usize;
        let entries = quick_cache::sync::Cache::with_weighter(usual_count, budget_bytes, ByBytes);
        Self { seed: (own, SharedSeed::from_u64(shared)), entries }
    }

    pub fn get(&self, text: &[u8], generation: u64) -> Option<Arc<Verified>> {
        self.entries.get(&self.hash(text)).filter(|entry| entry.generation == generation && same(&entry.text, text))
    }

    pub fn insert(&self, entry: Arc<Verified>) {
        self.entries.insert(self.hash(&entry.text), entry);
    }

    pub fn clear(&self) {
        self.entries.clear();
    }

    fn hash(&self, text: &[u8]) -> u64 {
        let mut hasher = FoldHasher::with_seed(self.seed.0, &self.seed.1);
        hasher.write(text);
        hasher.finish()
    }
}

// No request can be made to collide with another, so these reach inside.
#[cfg(test)]
mod tests {
    use super::*;
    use crate::credential::identity::{ClaimRules, Method};

    fn verified(text: &[u8]) -> Arc<Verified> {
        let identity = Identity::without_claims(Method::Admin, "alice", "", &ClaimRules::default());
        Verified::new(identity, text, 1)
    }

    #[test]
    fn a_credential_with_the_same_hash_is_not_found() {
        let cache = Cache::new(&Seed::FIXED, 1 << 20);
        let found = [&b"the token"[..], b"the tokem", b"the token ", b""].map(|text| {
            cache.entries.insert(cache.hash(text), verified(b"the token"));
            cache.get(text, 1).is_some()
        });
        assert_eq!(found, [true, false, false, false]);
    }

    #[test]
    fn it_holds_no_more_text_than_its_budget() {
        let (budget, length) = (1 << 20, 4000);
        let cache = Cache::new(&Seed::FIXED, budget as u64);
        let texts: Vec<Vec<u8>> = (0..1000).map(|n| format!("{n:length$}").into_bytes()).collect();
        texts.iter().for_each(|text| cache.insert(verified(text)));
        let kept = texts.iter().filter(|text| cache.get(text, 1).is_some()).count();
        assert!((budget / 4..=budget).contains(&(kept * length)), "{kept}");
    }
}
