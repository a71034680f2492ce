//! What each key has used of each quota, and what this host's running calls have reserved.

use super::sheet::{Additions, Sheet, SheetName};
use super::update::{Change, Shared, Updates};
use crate::base::digest::Digest;
use crate::base::error::{Error, Result};
use crate::base::time::{SECOND, Time};
use crate::limit::Period;
use compact_str::CompactString;
use std::collections::{BTreeMap, HashMap};

/// Keys past the cap share this many counters, by their first twelve bits.
const OVERFLOW_MASK: u128 = 0xFFF;
/// Other hosts' totals may hold a charge that is about to be taken back, so they settle a refusal only for this long.
const OTHERS_ARE_CURRENT: i64 = SECOND;
/// Longer than a reservation's lease in the shared store.
const RELEASES_ARE_KEPT: i64 = 60 * SECOND;
const RENEWALS_IN_A_BATCH: usize = 250;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct CounterId {
    pub period: Period,
    pub name: CompactString,
    pub key: Digest,
}

impl CounterId {
    pub fn row(&self) -> String {
        format!("{}:{}", self.name, hex::encode(self.key.0))
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Reserved {
    /// Inputs, and streams' slices of output.
    pub firm: u64,
    /// The largest outputs of whole replies. Most of that is never used, so it cuts no stream.
    pub tentative: u64,
}

/// What all hosts have used and reserved, as far as is known.
#[derive(Clone, Copy)]
pub(super) struct Totals {
    pub used: u64,
    pub reserved: Reserved,
}

#[derive(Clone, Copy, Default)]
struct Counter {
    own: u64,
    /// What the shared store last said of the other hosts, and until when that is current.
    others: u64,
    current_until: Option<i64>,
}

#[derive(Default)]
pub(super) struct Counters {
    periods: BTreeMap<Period, BTreeMap<CompactString, HashMap<Digest, Counter>>>,
    /// With the time of its last change.
    reserved: HashMap<CounterId, (Reserved, i64)>,
    /// Changes to `own` and `others` that the host has yet to store.
    unsaved: HashMap<CounterId, [i64; 2]>,
}

impl Counters {
    /// Gives a key a counter of its own unless the quota has `max_keys`, and returns the key that it counts under.
    pub fn place(&mut self, id: &CounterId, max_keys: usize) -> Digest {
        let table = self.table(id);
        if table.len() >= max_keys && !table.contains_key(&id.key) {
            return Digest((u128::from_le_bytes(id.key.0) & OVERFLOW_MASK).to_le_bytes());
        }
        table.entry(id.key).or_default();
        id.key
    }

    pub fn own(&self, id: &CounterId) -> u64 {
        self.counter(id).own
    }

    /// By the shared store's word if there is one, and otherwise on from the last.
    pub fn totals(&mut self, id: &CounterId, shared: Option<Shared>, now: i64) -> Totals {
        let counter = self.counter(id);
        let Some(shared) = shared else {
            return Totals { used: counter.own + counter.others, reserved: self.reserved_here(id) };
        };
        if shared.others != counter.others {
            self.unsaved.entry(id.clone()).or_default()[1] += shared.others as i64 - counter.others as i64;
        }
        if shared.others + counter.others > 0 {
            let current_until = Some(now.saturating_add(OTHERS_ARE_CURRENT));
            self.table(id).insert(id.key, Counter { others: shared.others, current_until, ..counter });
        }
        Totals { used: shared.own + shared.others, reserved: shared.reserved }
    }

    /// What the shared store is sure to have too, so that it need not be asked about a refusal.
    pub fn certain_totals(&self, id: &CounterId, now: i64) -> Totals {
        let counter = self.counter(id);
        let others = if counter.current_until > Some(now) { counter.others } else { 0 };
        Totals { used: counter.own + others, reserved: self.reserved_here(id) }
    }

    pub fn spend(&mut self, id: &CounterId, amount: u64) {
        if amount > 0 {
            self.table(id).entry(id.key).or_default().own += amount;
            self.unsaved.entry(id.clone()).or_default()[0] += amount as i64;
        }
    }

    pub fn reserve(&mut self, id: &CounterId, more: Reserved, now: i64) {
        let all = self.reserved_here(id);
        let all = Reserved { firm: all.firm + more.firm, tentative: all.tentative + more.tentative };
        self.reserved.insert(id.clone(), (all, now));
    }

    pub fn release(&mut self, id: &CounterId, part: Reserved, now: i64) {
        if let Some((all, changed)) = self.reserved.get_mut(id) {
            (all.firm, all.tentative, *changed) = (all.firm - part.firm, all.tentative - part.tentative, now);
        }
    }

    /// This host's reservations as they stand, which keeps them from lapsing. After an outage, the
    /// store may also have some that were released meanwhile.
    pub fn renewals(&mut self, with_released: bool, now: i64) -> Vec<Updates> {
        let is_held = |reserved: &Reserved| *reserved != Reserved::default();
        self.reserved
            .retain(|_, (reserved, changed)| is_held(reserved) || now.saturating_sub(*changed) < RELEASES_ARE_KEPT);
        let due: Vec<_> =
            self.reserved.iter().filter(|(_, (reserved, _))| with_released || is_held(reserved)).collect();
        let batch = |some: &[(&CounterId, &(Reserved, i64))]| {
            let mut updates = Updates::default();
            for (id, (reserved, _)) in some {
                let (firm, tentative) = (reserved.firm as i64, reserved.tentative as i64);
                updates.add(id, Change { firm, tentative, is_renewal: true, ..Change::default() }, self);
            }
            updates
        };
        due.chunks(RENEWALS_IN_A_BATCH).map(batch).collect()
    }

    /// Also drops the periods that are over.
    pub fn take_unsaved(&mut self, additions: &mut Additions, now: Time) {
        for (id, changes) in std::mem::take(&mut self.unsaved) {
            additions.add(SheetName::Quotas(id.period), id.row(), &changes);
        }
        self.periods.retain(|&period, _| now < SheetName::Quotas(period).expires());
    }

    /// Adds counts that the host has stored already.
    pub fn load(&mut self, sheet: &Sheet) -> Result<()> {
        let damaged = || Error::unavailable(format!("the stored counts {:?} are damaged", sheet.name));
        let period = sheet.name.strip_prefix("quota/").and_then(Period::parse).ok_or_else(damaged)?;
        for (row, numbers) in &sheet.rows {
            let (name, key) = row.rsplit_once(':').ok_or_else(damaged)?;
            let key = hex::FromHex::from_hex(key).map_err(|_| damaged())?;
            let number = |index: usize| numbers.get(index).map_or(0, |&number| number.clamp(0, 1 << 53) as u64);
            let id = CounterId { period, name: name.into(), key: Digest(key) };
            let counter = self.table(&id).entry(id.key).or_default();
            (counter.own, counter.others) = (counter.own + number(0), counter.others + number(1));
        }
        Ok(())
    }

    fn counter(&self, id: &CounterId) -> Counter {
        let table = self.periods.get(&id.period).and_then(|quotas| quotas.get(&id.name));
        table.and_then(|table| table.get(&id.key)).copied().unwrap_or_default()
    }

    fn table(&mut self, id: &CounterId) -> &mut HashMap<Digest, Counter> {
        self.periods.entry(id.period).or_default().entry(id.name.clone()).or_default()
    }

    fn reserved_here(&self, id: &CounterId) -> Reserved {
        self.reserved.get(id).map(|&(reserved, _)| reserved).unwrap_or_default()
    }
}
