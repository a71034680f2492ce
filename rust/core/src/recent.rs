//! A bounded table that forgets what has not been used lately.

use hashbrown::HashTable;

pub trait Weighed {
    /// Roughly the bytes that one entry keeps alive.
    fn size(&self) -> usize;
}

/// Two generations. A hit in the old one moves to the young; when the young holds half the
/// budget, the old is dropped. That is close to least-recently-used, with no write on most hits.
pub struct Recent<T> {
    young: HashTable<(u64, T)>,
    old: HashTable<(u64, T)>,
    young_size: usize,
    budget: usize,
}

impl<T: Weighed> Recent<T> {
    pub fn new(budget: usize) -> Self {
        Self { young: HashTable::new(), old: HashTable::new(), young_size: 0, budget }
    }

    /// `is_wanted` runs only once the whole secret hash matches, so its timing tells nothing.
    pub fn get(&mut self, hash: u64, is_wanted: impl Fn(&T) -> bool) -> Option<T>
    where
        T: Clone,
    {
        let matches = |(own, entry): &(u64, T)| *own == hash && is_wanted(entry);
        if let Some((_, entry)) = self.young.find(hash, matches) {
            return Some(entry.clone());
        }
        let ((_, entry), _) = self.old.find_entry(hash, matches).ok()?.remove();
        self.insert(hash, entry.clone());
        Some(entry)
    }

    /// Replaces any entry with this hash.
    #[inline(never)]
    pub fn insert(&mut self, hash: u64, entry: T) {
        if self.young_size + entry.size() > self.budget / 2 {
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
            self.young_size = 0;
        }
        self.young_size += entry.size();
        self.young.entry(hash, |(own, _)| *own == hash, |(own, _)| *own).insert((hash, entry));
    }
}
