//! The keys that the API has made. Memory has what a gate needs of each. The rest, such as `meta`,
//! stays on disk, and the host brings a key's record to whatever needs it.

mod body;
mod change;
mod record;

pub use change::KeyChange;
pub use record::KeyId;

use super::{ApiKey, KeyHash};
use crate::base::error::Result;
use crate::base::record::Record;
use crate::base::time::{DAY, Time};
use record::{END_PREFIX, KEY_PREFIX, KeyEnd, StoredKey, damaged};
use serde::Serialize;
use serde_json::value::RawValue;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};
use std::sync::{PoisonError, RwLock, RwLockReadGuard};

#[derive(Default)]
pub struct StoredKeys {
    index: RwLock<Index>,
    generation: AtomicU64,
    latest_created: AtomicI64,
}

#[derive(Default)]
struct Index {
    keys: BTreeMap<KeyId, Box<Entry>>,
    /// The deleted keys, each with the successors that outlive it.
    ended: BTreeMap<KeyId, Box<[KeyId]>>,
}

struct Entry {
    key: ApiKey,
    stamp: i64,
    /// Later than `created`, if a rotation made it.
    made: Time,
    predecessors: Box<[KeyId]>,
}

/// A key as the API shows it.
#[derive(Serialize)]
pub struct Shown {
    id: KeyId,
    name: String,
    audience: Vec<String>,
    scopes: Vec<String>,
    created: String,
    expires: Option<String>,
    expired: bool,
    limit: Option<String>,
    models: Option<Vec<String>>,
    meta: Option<Box<RawValue>>,
}

impl StoredKeys {
    /// Finds one that has expired too. Hashes are compared, so the time taken says nothing of any key.
    pub fn find(&self, hash: &KeyHash) -> Option<ApiKey> {
        self.read().get(KeyId::of(hash)).filter(|entry| entry.key.hash == *hash).map(|entry| entry.key.clone())
    }

    /// Whether this node has had no record of the key at all.
    fn is_unheard_of(&self, hash: &KeyHash) -> bool {
        let (id, index) = (KeyId::of(hash), self.read());
        !index.keys.contains_key(&id) && !index.ended.contains_key(&id)
    }

    /// The first key that still works and `is_wanted`.
    pub fn first_working(&self, now: Time, is_wanted: impl Fn(&ApiKey) -> bool) -> Option<ApiKey> {
        self.read().all().map(|(_, entry)| &entry.key).find(|key| now < key.expires && is_wanted(key)).cloned()
    }

    /// Rises when a key is changed or ended. Read it before the keys.
    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }

    /// The time up to which the deletion of a route must reach, if a clock that is ahead of this one
    /// has dated a key that may be for it. More than a day is a fault, and would lock people out for as long.
    pub fn latest_created_for(&self, name: &str, now: Time) -> Time {
        if Time(self.latest_created.load(Ordering::Acquire)) <= now {
            return now;
        }
        let index = self.read();
        let keys = index.keys.values().map(|entry| &entry.key);
        let keys = keys.filter(|key| key.created <= now.plus(DAY) && key.audiences.contains(name));
        keys.map(|key| key.created).fold(now, Time::max)
    }

    /// By name, and then oldest first.
    pub fn ids(&self, name: Option<&str>) -> Vec<KeyId> {
        let index = self.read();
        let mut all: Vec<_> = index.all().filter(|(_, own)| name.is_none_or(|name| *own.key.name == *name)).collect();
        all.sort_unstable_by_key(|&(id, entry)| (&entry.key.name, entry.made, id));
        all.into_iter().map(|(id, _)| id).collect()
    }

    /// Those of these records that are keys, and have not been ended.
    pub fn show(&self, records: &[Record], now: Time) -> Result<Vec<Shown>> {
        let mut shown = Vec::new();
        for record in records {
            let Some((id, stored)) = self.standing_in(record)? else { continue };
            let ends = stored.ends();
            let StoredKey { name, audience, scopes, created, limit, models, meta, .. } = stored;
            let (expires, expired) = (ends.map(|end| end.to_string()), ends.is_some_and(|end| end <= now));
            let created = created.to_string();
            shown.push(Shown { id, name, audience, scopes, created, expires, expired, limit, models, meta });
        }
        Ok(shown)
    }

    /// Applies the records that are keys or their ends, in any order.
    pub fn apply(&self, records: &[Record]) -> Result<()> {
        for record in records {
            if let Some(id) = KeyId::in_record(record, KEY_PREFIX)? {
                self.set(id, record.read()?.map(|stored| Entry::new(id, stored, record)).transpose()?);
            } else if let Some(id) = KeyId::in_record(record, END_PREFIX)?
                && let Some(KeyEnd { mut successors, .. }) = record.read()?
            {
                let mut index = self.index.write().unwrap_or_else(PoisonError::into_inner);
                index.keys.remove(&id);
                // Two nodes have deleted it, and neither brings back what the other has ended.
                if let Some(earlier) = index.ended.get(&id) {
                    successors.retain(|successor| earlier.contains(successor));
                }
                index.ended.insert(id, successors.into());
                self.generation.fetch_add(1, Ordering::Release);
            }
        }
        Ok(())
    }

    fn set(&self, id: KeyId, entry: Option<Entry>) {
        let mut index = self.index.write().unwrap_or_else(PoisonError::into_inner);
        let earlier = match entry.filter(|_| !index.ended.contains_key(&id)) {
            Some(entry) => {
                self.latest_created.fetch_max(entry.key.created.0, Ordering::AcqRel);
                index.keys.insert(id, entry.into())
            }
            None => index.keys.remove(&id),
        };
        if earlier.is_some() {
            self.generation.fetch_add(1, Ordering::Release);
        }
    }

    /// `None` unless the record is a key that has not been ended.
    fn standing_in(&self, record: &Record) -> Result<Option<(KeyId, StoredKey)>> {
        match KeyId::in_record(record, KEY_PREFIX)?.filter(|&id| self.read().get(id).is_some()) {
            Some(id) => Ok(record.read()?.map(|stored| (id, stored))),
            None => Ok(None),
        }
    }

    fn read(&self) -> RwLockReadGuard<'_, Index> {
        self.index.read().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Index {
    fn get(&self, id: KeyId) -> Option<&Entry> {
        self.keys.get(&id).map(|entry| &**entry).filter(|entry| self.stands(id, entry))
    }

    fn all(&self) -> impl Iterator<Item = (KeyId, &Entry)> {
        self.keys.iter().map(|(&id, entry)| (id, &**entry)).filter(|&(id, entry)| self.stands(id, entry))
    }

    /// A deletion also ends what comes of a rotation that it did not know of.
    fn stands(&self, id: KeyId, entry: &Entry) -> bool {
        entry.rotations(id).all(|(old, new)| self.ended.get(&old).is_none_or(|successors| successors.contains(&new)))
    }
}

impl Entry {
    fn new(id: KeyId, stored: StoredKey, record: &Record) -> Result<Self> {
        let key = stored.for_gates().filter(|key| KeyId::of(&key.hash) == id).ok_or_else(|| damaged(record))?;
        let made = stored.rotated.unwrap_or(stored.created);
        Ok(Self { key, stamp: record.stamp, made, predecessors: stored.predecessors.into() })
    }

    /// The old and the new key of each rotation that has led to this one.
    fn rotations(&self, id: KeyId) -> impl Iterator<Item = (KeyId, KeyId)> {
        let predecessors = self.predecessors.iter().copied();
        predecessors.clone().zip(std::iter::once(id).chain(predecessors))
    }
}
