//! The keys of one file, packed: a file may have a million, and WebAssembly holds several copies.

use super::{ApiKey, KeyHash};
use crate::base::digest::Seed;
use crate::base::time::Time;
use crate::limit::Quota;
use hashbrown::HashTable;

/// `"k":{"name":1},` has this many bytes.
const SHORTEST_ENTRY: usize = 15;

#[derive(Default)]
pub(super) struct Table {
    keys: Vec<Packed>,
    /// Each key's name, scopes and audiences, back to back.
    texts: String,
    /// Positions in `keys`.
    index: HashTable<u32>,
}

struct Packed {
    hash: KeyHash,
    expires: Time,
    created: Time,
    /// The digest and the length of its entry, by which that is recognised in a broken file.
    entry_digest: u64,
    entry_length: u32,
    /// Its quota, or zeros.
    interval: i64,
    burst: u32,
    /// Where each ends in `texts`. The name starts where the last key's audiences end.
    name_end: u32,
    scopes_end: u32,
    audiences_end: u32,
    /// An ended key is here only so that a second entry for it is noticed.
    is_ended: bool,
}

impl Table {
    /// With room for all of a file's keys, since growing would hold them twice.
    pub fn for_file(text: &str) -> Self {
        let most = memchr::memchr_iter(b'{', text.as_bytes()).count().min(text.len() / SHORTEST_ENTRY);
        Self { keys: Vec::with_capacity(most), texts: String::new(), index: HashTable::with_capacity(most) }
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub fn working(&self) -> usize {
        self.keys.iter().filter(|key| !key.is_ended).count()
    }

    /// `written` is its entry. A key that the table has already is ended instead, and the result is false.
    pub fn insert(&mut self, key: &ApiKey, written: &str, is_ended: bool) -> bool {
        if let Some(position) = self.position_of(&key.hash) {
            self.keys[position].is_ended = true;
            return false;
        }
        let [name_end, scopes_end, audiences_end] = [&key.name, &key.scopes, &key.audiences].map(|text| {
            self.texts.push_str(text);
            self.texts.len() as u32
        });
        self.keys.push(Packed {
            hash: key.hash,
            expires: key.expires,
            created: key.created,
            entry_digest: digest(written),
            entry_length: written.len() as u32,
            interval: key.quota.map_or(0, Quota::interval),
            burst: key.quota.map_or(0, Quota::burst),
            name_end,
            scopes_end,
            audiences_end,
            is_ended,
        });
        let rehash = |&position: &u32| bucket(&self.keys[position as usize].hash);
        self.index.insert_unique(bucket(&key.hash), self.keys.len() as u32 - 1, rehash);
        true
    }

    /// Whether `text` starts with the entry of the key at this position.
    pub fn has_entry(&self, position: usize, text: &str) -> bool {
        let key = &self.keys[position];
        text.get(..key.entry_length as usize).is_some_and(|entry| digest(entry) == key.entry_digest)
    }

    /// The key at this position, unless it is ended.
    pub fn get(&self, position: usize) -> Option<ApiKey> {
        let key = Some(&self.keys[position]).filter(|key| !key.is_ended)?;
        let start = self.keys[..position].last().map_or(0, |previous| previous.audiences_end);
        Some(ApiKey {
            hash: key.hash,
            name: self.texts[start as usize..key.name_end as usize].into(),
            scopes: self.texts[key.name_end as usize..key.scopes_end as usize].into(),
            audiences: self.texts[key.scopes_end as usize..key.audiences_end as usize].into(),
            created: key.created,
            expires: key.expires,
            quota: Quota::new(key.interval, key.burst),
        })
    }

    pub fn position_of(&self, hash: &KeyHash) -> Option<usize> {
        let found = self.index.find(bucket(hash), |&position| self.keys[position as usize].hash == *hash);
        found.map(|&position| position as usize)
    }
}

fn digest(entry: &str) -> u64 {
    Seed::FIXED.digest(&[entry.as_bytes()]).halves().0
}

fn bucket(hash: &KeyHash) -> u64 {
    hash.as_chunks().0.iter().fold(0, |all, word| all ^ u64::from_le_bytes(*word))
}
