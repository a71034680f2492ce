//! The keys of one file, packed: a file may have two million, and WebAssembly holds several copies.
//!
//! A key's record is its hash, the digest of its entry, a count, that many of its [`Numbers`] in
//! LEB128, and its name, scopes, audiences and models. Its *position* is where the record starts.

use super::{ApiKey, KeyHash, Models};
use crate::base::digest::Seed;
use crate::base::time::Time;
use crate::limit::Rate;
use hashbrown::HashTable;

/// `"k":{"name":1},` has this many bytes.
const SHORTEST_ENTRY: usize = 15;
const DIGEST_AT: usize = size_of::<KeyHash>();
const COUNT_AT: usize = DIGEST_AT + size_of::<EntryDigest>();
/// A bit of the count. An ended key is here only so that a second entry for it is noticed.
const ENDED: u8 = 0x80;

/// With its length, it recognises an entry in a broken file.
type EntryDigest = [u8; 4];
/// The lengths of the entry and of the first three texts, `created`, `expires`, the rate, and the
/// length of the models. One that is not set is zero, and zeros at the end are left out.
type Numbers = [u64; 9];

#[derive(Default)]
pub(super) struct Table {
    records: Vec<u8>,
    /// Positions.
    index: HashTable<u32>,
}

/// Some of a table's keys. A record is longer than [`COUNT_AT`], so each has a place of its own.
pub(super) struct Positions(Vec<bool>);

impl Positions {
    pub fn has(&self, position: usize) -> bool {
        self.0[position / COUNT_AT]
    }

    pub fn set(&mut self, position: usize, is_in: bool) {
        self.0[position / COUNT_AT] = is_in;
    }
}

impl Table {
    /// With room for all of a file's keys, since growing would hold them twice. Room that stays unused costs no memory.
    pub fn for_file(text: &str) -> Self {
        let most = memchr::memchr_iter(b'{', text.as_bytes()).count().min(text.len() / SHORTEST_ENTRY);
        Self { records: Vec::with_capacity(most * (COUNT_AT + 1) + text.len()), index: HashTable::with_capacity(most) }
    }

    pub fn no_positions(&self) -> Positions {
        Positions(vec![false; self.records.len() / COUNT_AT])
    }

    /// The positions of the keys that are not ended, in the file's order.
    pub fn working(&self) -> impl Iterator<Item = usize> {
        let next = |&position: &usize| {
            let ([_, name, scopes, audiences, .., models], rest) = self.numbers(position);
            Some(self.records.len() - rest.len() + (name + scopes + audiences + models) as usize)
                .filter(|&next| next < self.records.len())
        };
        std::iter::successors((!self.records.is_empty()).then_some(0), next)
            .filter(|&position| !self.is_ended(position))
    }

    fn is_ended(&self, position: usize) -> bool {
        self.records[position + COUNT_AT] & ENDED != 0
    }

    /// `written` is its entry. A key that the table has already is ended instead, and the result is false.
    pub fn insert(&mut self, key: &ApiKey, written: &str, is_ended: bool) -> bool {
        if let Some(position) = self.position_of(&key.hash) {
            self.records[position + COUNT_AT] |= ENDED;
            return false;
        }
        let numbers: Numbers = [
            written.len() as u64,
            key.name.len() as u64,
            key.scopes.len() as u64,
            key.audiences.len() as u64,
            (key.created.0 ^ Time::EARLIEST.0) as u64,
            (key.expires.0 ^ Time::NEVER.0) as u64,
            key.rate.map_or(0, Rate::interval) as u64,
            key.rate.map_or(0, Rate::burst).into(),
            key.models_text().len() as u64,
        ];
        let count = numbers.iter().rposition(|&number| number != 0).map_or(0, |last| last + 1);
        let position = self.records.len() as u32;
        self.records.extend(key.hash);
        self.records.extend(digest(written));
        self.records.push(count as u8 | if is_ended { ENDED } else { 0 });
        numbers[..count].iter().for_each(|&number| push_number(&mut self.records, number));
        let texts = [&*key.name, &key.scopes, &key.audiences, key.models_text()];
        texts.iter().for_each(|text| self.records.extend(text.as_bytes()));
        self.index.insert_unique(bucket(&key.hash), position, |&own| bucket(hash_at(&self.records, own as usize)));
        true
    }

    /// Whether `text` starts with the entry of the key at this position.
    pub fn has_entry(&self, position: usize, text: &str) -> bool {
        let ([length, ..], _) = self.numbers(position);
        text.get(..length as usize)
            .is_some_and(|entry| self.records[position + DIGEST_AT..].starts_with(&digest(entry)))
    }

    /// The key at this position, unless it is ended.
    pub fn get(&self, position: usize) -> Option<ApiKey> {
        let ([_, name, scopes, audiences, created, expires, interval, burst, models], mut texts) =
            self.numbers(position);
        let mut text = |length: u64| Some(str::from_utf8(texts.split_off(..length as usize)?).ok()?.into());
        Some(ApiKey {
            hash: hash_at(&self.records, position).try_into().ok().filter(|_| !self.is_ended(position))?,
            name: text(name)?,
            scopes: text(scopes)?,
            audiences: text(audiences)?,
            created: Time(created as i64 ^ Time::EARLIEST.0),
            expires: Time(expires as i64 ^ Time::NEVER.0),
            rate: Rate::new(interval as i64, burst as u32),
            models: if models == 0 { None } else { Some(Models(text(models)?)) },
        })
    }

    pub fn position_of(&self, hash: &KeyHash) -> Option<usize> {
        let found = self.index.find(bucket(hash), |&position| hash_at(&self.records, position as usize) == hash);
        found.map(|&position| position as usize)
    }

    /// With all that follows them.
    fn numbers(&self, position: usize) -> (Numbers, &[u8]) {
        let count = usize::from(self.records[position + COUNT_AT] & !ENDED);
        let mut rest = &self.records[position + COUNT_AT + 1..];
        let numbers = std::array::from_fn(|index| if index < count { take_number(&mut rest) } else { 0 });
        (numbers, rest)
    }
}

fn push_number(bytes: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
}

fn take_number(bytes: &mut &[u8]) -> u64 {
    let (own, rest) = bytes.split_at(1 + bytes.iter().take_while(|&&byte| byte >= 0x80).count());
    *bytes = rest;
    own.iter().rev().fold(0, |number, byte| number << 7 | u64::from(byte & 0x7f))
}

fn hash_at(records: &[u8], position: usize) -> &[u8] {
    &records[position..position + DIGEST_AT]
}

fn digest(entry: &str) -> EntryDigest {
    (Seed::FIXED.digest(&[entry.as_bytes()]).halves().0 as u32).to_le_bytes()
}

fn bucket(hash: &[u8]) -> u64 {
    hash.as_chunks().0.iter().fold(0, |all, word| all ^ u64::from_le_bytes(*word))
}
