//! What hosts tell the store that they share about their counters, and what it replies. `reserve.lua` is its side.

use super::counters::{CounterId, Counters, Reserved};
use super::sheet::SheetName;
use serde::Serialize;

/// They are made all or none.
#[derive(Debug, Default, Serialize)]
pub struct Updates {
    /// The store's keys.
    #[serde(skip)]
    pub sheets: Vec<String>,
    /// When each may be dropped, in seconds since the epoch.
    expiries: Vec<i64>,
    rows: Vec<Row>,
}

#[derive(Debug, Serialize)]
struct Row {
    /// An index into the sheets, from 1.
    sheet: usize,
    name: String,
    /// All that this host has used, so that a store which has missed some catches up.
    own: u64,
    #[serde(flatten)]
    change: Change,
}

/// A change to this host's part of one counter.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub(super) struct Change {
    /// It is refused unless all hosts together have used and reserved less than this.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ceiling: Option<u64>,
    /// Only firm reservations count against the ceiling.
    pub is_top_up: bool,
    pub used: i64,
    pub firm: i64,
    /// No more of it is granted than is left under the ceiling.
    pub tentative: i64,
    /// The reservations replace the store's, and their lease starts anew.
    pub is_renewal: bool,
}

impl Change {
    pub fn releasing(reserved: Reserved) -> Self {
        Self { firm: -(reserved.firm as i64), tentative: -(reserved.tentative as i64), ..Self::default() }
    }
}

impl Updates {
    pub(super) fn add(&mut self, id: &CounterId, change: Change, counters: &Counters) {
        let sheet = SheetName::Quotas(id.period);
        let name = sheet.to_string();
        let index = self.sheets.iter().position(|known| *known == name).unwrap_or_else(|| {
            self.sheets.push(name);
            self.expiries.push(sheet.expires().seconds());
            self.sheets.len() - 1
        });
        self.rows.push(Row { sheet: index + 1, name: id.row(), own: counters.own(id), change });
    }

    pub(super) fn unless_empty(self) -> Option<Self> {
        (!self.rows.is_empty()).then_some(self)
    }
}

/// The store's reply: whether it made the updates, then four numbers for each, as they were before.
pub(super) struct Reply<'a> {
    pub were_made: bool,
    rows: &'a [[i64; 4]],
}

/// One counter, as the store has it.
#[derive(Clone, Copy)]
pub(super) struct Shared {
    pub own: u64,
    pub others: u64,
    /// By all hosts.
    pub reserved: Reserved,
}

impl<'a> Reply<'a> {
    pub fn read(numbers: &'a [i64]) -> Self {
        let (were_made, rows) = numbers.split_first().unwrap_or((&0, &[]));
        Self { were_made: *were_made == 1, rows: rows.as_chunks().0 }
    }

    pub fn row(&self, index: usize) -> Option<Shared> {
        let [own, others, firm, tentative] = self.rows.get(index)?.map(|number| number.clamp(0, 1 << 53) as u64);
        Some(Shared { own, others, reserved: Reserved { firm, tentative } })
    }
}
