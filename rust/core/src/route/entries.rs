//! The table's routes, found by name for requests and walked in order for listings.

use super::record::Route;
use super::share::{Access, WrittenShare, digest};
use super::source::RouteSource;
use crate::base::time::Time;
use crate::limit::Rate;
use compact_str::CompactString;
use hashbrown::HashTable;
use serde::Serialize;
use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::ops::Bound;

pub(super) struct Entry {
    pub name: CompactString,
    pub stamp: i64,
    pub route: Route,
    /// A stored route has none.
    pub source: Option<RouteSource>,
    pub rate: Option<Rate>,
    /// A route with no owner and no shares has none.
    pub access: Option<Box<Access>>,
}

/// An entry as a host reads it.
#[derive(Serialize)]
pub(super) struct Shown<'a> {
    name: &'a str,
    stamp: i64,
    #[serde(flatten)]
    route: &'a Route,
    #[serde(skip_serializing_if = "Option::is_none")]
    source: Option<RouteSource>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    shares: Vec<WrittenShare>,
    #[serde(skip_serializing_if = "Option::is_none")]
    shares_digest: Option<String>,
}

impl Entry {
    pub fn show(&self, now: Time) -> Shown<'_> {
        let fixed = self.fixed_shares().iter().map(|share| (share, true));
        let stored = self.stored_shares().iter().map(|share| (share, false));
        let live: Vec<_> = fixed.chain(stored).filter(|(share, _)| now < share.until).collect();
        Shown {
            name: &self.name,
            stamp: self.version(),
            route: &self.route,
            source: self.source,
            shares: live.iter().map(|&(share, is_fixed)| WrittenShare::of(share, is_fixed)).collect(),
            shares_digest: (!live.is_empty()).then(|| digest(live.iter().map(|&(share, _)| share))),
        }
    }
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

    /// Its name must stay.
    pub fn get_mut(&mut self, name: &str) -> Option<&mut Entry> {
        self.by_name
            .find_mut(self.hasher.hash_one(name.as_bytes()), |entry| entry.name == name)
            .map(|entry| &mut **entry)
    }

    pub fn remove(&mut self, name: &str) -> Option<Box<Entry>> {
        self.names.remove(name);
        let found = self.by_name.find_entry(self.hasher.hash_one(name.as_bytes()), |entry| entry.name == name);
        Some(found.ok()?.remove().0)
    }
}
