//! Some of a limit's buckets: 32 bytes each in dense chunks, and an index of positions.
//! A hash table of the buckets themselves would double that while it grows.

use super::{Charge, Rate};
use crate::base::digest::Digest;
use crate::base::time::SECOND;
use hashbrown::HashTable;

const CHUNK: usize = 512;
const OVERFLOW_BUCKETS: usize = 256;
/// Dropping a bucket the moment it refills would only make its busy owner insert it again.
const LINGER: i64 = 10 * SECOND;
const LOOKS_PER_INSERT: usize = 2;
const LOOKS_WHEN_FULL: usize = 32;
const LOOKS_PER_SWEEP: usize = 1024;

#[derive(Debug, Clone, Copy, Default)]
struct Bucket {
    key: Digest,
    full_at: i64,
    /// Its interval when it was last charged, so that usage survives a change of rate.
    interval: i64,
}

impl Bucket {
    fn debt(&mut self, charge: &Charge, now: i64) -> i64 {
        let owed = self.full_at.saturating_sub(now).max(0);
        let debt = charge.rate.adopt(owed, self.interval, charge.cost);
        if debt != owed {
            self.owe(debt, charge.rate, now);
        }
        debt
    }

    /// For an overflow bucket. Keys with different rates share one, and a fast key must not shorten
    /// what a slow one owes.
    fn overflow_debt(&self, &Charge { rate, cost, .. }: &Charge, now: i64) -> i64 {
        let owed = self.full_at.saturating_sub(now).max(0);
        rate.adopt(owed, self.interval, cost).max(owed).min(rate.most_debt(cost))
    }

    fn owe(&mut self, debt: i64, rate: Rate, now: i64) {
        (self.full_at, self.interval) = (now.saturating_add(debt), rate.interval());
    }
}

/// Where a key's bucket is, until the table next changes.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Found {
    position: Option<u32>,
    pub debt: i64,
}

impl Found {
    pub fn is_own(self) -> bool {
        self.position.is_some()
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Stored {
    InOwnBucket,
    InOverflow,
}

#[derive(Default)]
pub(super) struct Table {
    chunks: Vec<Vec<Bucket>>,
    index: HashTable<u32>,
    cursor: usize,
    overflow: Vec<Bucket>,
}

impl Table {
    pub fn len(&self) -> usize {
        self.index.len()
    }

    /// A key with no bucket of its own may have spent from its overflow bucket, so that is what
    /// it owes, also once there is room again.
    pub fn find(&mut self, charge: &Charge, now: i64) -> Found {
        let key = charge.key;
        let position = self.index.find(hash(key), |&position| at(&self.chunks, position).key == key).copied();
        let debt = match position {
            Some(position) => self.at_mut(position).debt(charge, now),
            None => self.overflow.get(overflow_index(key)).map_or(0, |bucket| bucket.overflow_debt(charge, now)),
        };
        Found { position, debt }
    }

    pub fn store(
        &mut self,
        &Charge { key, rate, .. }: &Charge,
        found: Found,
        debt: i64,
        now: i64,
        is_full: bool,
    ) -> Stored {
        let mut bucket = Bucket { key, ..Bucket::default() };
        bucket.owe(debt, rate, now);
        if let Some(position) = found.position {
            *self.at_mut(position) = bucket;
            return Stored::InOwnBucket;
        }
        if !is_full {
            self.drop_refilled(now.saturating_sub(LINGER), LOOKS_PER_INSERT);
        } else if self.drop_refilled(now, LOOKS_WHEN_FULL) == 0 {
            self.overflow.resize(OVERFLOW_BUCKETS, Bucket { full_at: i64::MIN, ..Bucket::default() });
            self.overflow[overflow_index(key)] = bucket;
            return Stored::InOverflow;
        }
        self.push(bucket);
        Stored::InOwnBucket
    }

    pub fn sweep(&mut self, now: i64, is_full: bool) {
        self.drop_refilled(if is_full { now } else { now.saturating_sub(LINGER) }, LOOKS_PER_SWEEP);
    }

    pub fn is_in_use(&self, now: i64) -> bool {
        self.len() > 0 || self.overflow.iter().any(|bucket| bucket.full_at > now)
    }

    /// A bucket that has refilled answers as a new one would, so dropping it changes nothing.
    fn drop_refilled(&mut self, by: i64, looks: usize) -> usize {
        let before = self.len();
        for _ in 0..looks.min(before) {
            if self.cursor >= self.len() {
                self.cursor = 0;
            }
            if at(&self.chunks, self.cursor as u32).full_at <= by {
                self.remove(self.cursor as u32);
            } else {
                self.cursor += 1;
            }
        }
        before - self.len()
    }

    fn push(&mut self, bucket: Bucket) {
        let position = self.len();
        match self.chunks.get_mut(position / CHUNK) {
            Some(chunk) => chunk.push(bucket),
            None if position == 0 => self.chunks.push(vec![bucket]),
            None => {
                let mut chunk = Vec::with_capacity(CHUNK);
                chunk.push(bucket);
                self.chunks.push(chunk);
            }
        }
        self.index.insert_unique(hash(bucket.key), position as u32, |&position| hash(at(&self.chunks, position).key));
    }

    /// The last bucket moves into the gap.
    fn remove(&mut self, position: u32) {
        let last = self.len() as u32 - 1;
        let (gone, moved) = (*at(&self.chunks, position), *at(&self.chunks, last));
        if let Ok(entry) = self.index.find_entry(hash(gone.key), |&own| own == position) {
            entry.remove();
        }
        if let Some(entry) = self.index.find_mut(hash(moved.key), |&own| own == last) {
            *entry = position;
        }
        *self.at_mut(position) = moved;
        let chunk = &mut self.chunks[last as usize / CHUNK];
        chunk.pop();
        if chunk.is_empty() {
            self.chunks.pop();
        }
    }

    fn at_mut(&mut self, position: u32) -> &mut Bucket {
        &mut self.chunks[position as usize / CHUNK][position as usize % CHUNK]
    }
}

fn at(chunks: &[Vec<Bucket>], position: u32) -> &Bucket {
    &chunks[position as usize / CHUNK][position as usize % CHUNK]
}

fn hash(key: Digest) -> u64 {
    key.halves().1
}

fn overflow_index(key: Digest) -> usize {
    usize::from(key.0[1]) % OVERFLOW_BUCKETS
}
