//! The table's routes, found by name for requests and walked in order for listings.

use super::record::Route;
use super::source::RouteSource;
use crate::limit::Quota;
use compact_str::CompactString;
use hashbrown::HashTable;
use serde::Serialize;
use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::ops::Bound;

#[derive(Serialize)]
pub(super) struct Entry {
    pub name: CompactString,
    pub stamp: i64,
    #[serde(flatten)]
    pub route: Route,
    /// A stored route has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<RouteSource>,
    #[serde(skip)]
    pub quota: Option<Quota>,
}

/// A request finds its route by hash: in a large tree, each name compared is a miss of the CPU's cache.
#[derive(Default)]
pub(super) struct Entries {
    by_name: HashTable<Box<Entry>>,
    hasher: RandomState,
    names: BTreeSet<CompactString>,
}

impl Entries {
    pub fn len(&self) -> usize {
        self.by_name.len()
    }

    pub fn get(&self, name: &[u8]) -> Option<&Entry> {
        self.by_name.find(self.hasher.hash_one(name), |entry| entry.name.as_bytes() == name).map(|entry| &**entry)
    }

    /// In order of name.
    pub fn after(&self, name: &str) -> impl Iterator<Item = &Entry> {
        let names = self.names.range::<str, _>((Bound::Excluded(name), Bound::Unbounded));
        names.filter_map(|name| self.get(name.as_bytes()))
    }

    /// In order of name.
    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.names.iter().filter_map(|name| self.get(name.as_bytes()))
    }

    /// Replaces any entry of that name.
    pub fn insert(&mut self, entry: Entry) {
        self.names.insert(entry.name.clone());
        let hash_of = |entry: &Entry| self.hasher.hash_one(entry.name.as_bytes());
        self.by_name.entry(hash_of(&entry), |own| own.name == entry.name, |own| hash_of(own)).insert(Box::new(entry));
    }

    pub fn remove(&mut self, name: &str) -> Option<Box<Entry>> {
        self.names.remove(name);
        let found = self.by_name.find_entry(self.hasher.hash_one(name.as_bytes()), |entry| entry.name == name);
        Some(found.ok()?.remove().0)
    }
}
