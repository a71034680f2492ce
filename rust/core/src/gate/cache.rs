//! The credentials that a gate has verified, in a bounded cache that threads share.

use crate::digest::Seed;
use crate::identity::Identity;
use crate::lock;
use crate::recent::{Recent, Weighed};
use foldhash::SharedSeed;
use foldhash::fast::FoldHasher;
use std::hash::Hasher;
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::sync::{Arc, Mutex};

const SHARDS: usize = 32;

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

impl Weighed for Arc<Verified> {
    fn size(&self) -> usize {
        const BOOKKEEPING: usize = 112;
        self.identity.size() + self.text.len() + BOOKKEEPING
    }
}

/// On a cache line of its own, so that threads on different shards do not slow each other.
#[repr(align(128))]
struct Shard(Mutex<Recent<Arc<Verified>>>);

pub struct Cache {
    seed: (u64, SharedSeed),
    shard_budget: usize,
    shards: Box<[Shard]>,
}

impl Cache {
    pub fn new(seed: &Seed, budget_bytes: usize) -> Self {
        let (own, shared) = seed.digest(&[b"cache"]).halves();
        let shard_budget = budget_bytes / SHARDS;
        let shards = (0..SHARDS).map(|_| Shard(Mutex::new(Recent::new(shard_budget)))).collect();
        Self { seed: (own, SharedSeed::from_u64(shared)), shard_budget, shards }
    }

    pub fn hash(&self, text: &[u8]) -> u64 {
        let mut hasher = FoldHasher::with_seed(self.seed.0, &self.seed.1);
        hasher.write(text);
        hasher.finish()
    }

    /// Credentials are keyed by their whole text.
    pub fn get(&self, hash: u64, text: &[u8], generation: u64) -> Option<Arc<Verified>> {
        lock(self.shard(hash)).get(hash, |entry| entry.generation == generation && same(&entry.text, text))
    }

    pub fn insert(&self, hash: u64, entry: Arc<Verified>) {
        lock(self.shard(hash)).insert(hash, entry);
    }

    pub fn clear(&self) {
        for shard in &self.shards {
            *lock(&shard.0) = Recent::new(self.shard_budget);
        }
    }

    fn shard(&self, hash: u64) -> &Mutex<Recent<Arc<Verified>>> {
        // Bits that the table inside uses for neither position nor tag.
        &self.shards[(hash >> 40) as usize % SHARDS].0
    }
}

pub fn same(a: &[u8], b: &[u8]) -> bool {
    if cfg!(target_family = "wasm") { same_by_words(a, b) } else { a == b }
}

/// Eight bytes at a time: WebAssembly's `memcmp` goes byte by byte.
fn same_by_words(a: &[u8], b: &[u8]) -> bool {
    if a.len() != b.len() {
        return false;
    }
    let ((a_words, a_rest), (b_words, b_rest)) = (a.as_chunks(), b.as_chunks());
    let difference = |(a, b): (&[u8; 8], &[u8; 8])| u64::from_ne_bytes(*a) ^ u64::from_ne_bytes(*b);
    a_words.iter().zip(b_words).map(difference).fold(0, |all, one| all | one) == 0 && a_rest == b_rest
}

// No request can be made to collide with another, so these reach inside.
#[cfg(test)]
mod tests {
    use super::*;
    use crate::identity::{ClaimRules, Method};

    fn verified(text: &[u8]) -> Arc<Verified> {
        let identity = Identity::without_claims(Method::Admin, "alice", "", &ClaimRules::default(), &Seed::FIXED);
        Verified::new(identity, text, 1)
    }

    #[test]
    fn a_credential_with_the_same_hash_is_not_found() {
        let cache = Cache::new(&Seed::FIXED, 1 << 20);
        cache.insert(7, verified(b"the token"));
        let found = [&b"the token"[..], b"the tokem", b"the token ", b""].map(|text| cache.get(7, text, 1).is_some());
        assert_eq!(found, [true, false, false, false]);
    }

    #[test]
    fn it_holds_no_more_text_than_its_budget() {
        let (budget, length) = (1 << 20, 4000);
        let cache = Cache::new(&Seed::FIXED, budget);
        let texts: Vec<Vec<u8>> = (0..1000).map(|n| format!("{n:length$}").into_bytes()).collect();
        texts.iter().for_each(|text| cache.insert(cache.hash(text), verified(text)));
        let kept = texts.iter().filter(|text| cache.get(cache.hash(text), text, 1).is_some()).count();
        assert!((budget / 4..=budget).contains(&(kept * length)), "{kept}");
    }

    #[test]
    fn comparing_by_words_sees_every_byte() {
        for length in 0..=25 {
            let text: Vec<u8> = (1..=length).collect();
            assert!(same_by_words(&text, &text) && !same_by_words(&text, &[&text[..], &[0; 8]].concat()));
            for first in 0..text.len() {
                // Two words that differ alike must not cancel out.
                for changed in [vec![first], vec![first, first + 8]] {
                    let flip = |(at, byte): (usize, &u8)| byte ^ u8::from(changed.contains(&at));
                    assert!(!same_by_words(&text, &text.iter().enumerate().map(flip).collect::<Vec<u8>>()));
                }
            }
        }
    }
}
