//! How counts are stored: a sheet for each day's usage and for each period's quotas, with rows of numbers.

use crate::base::time::{DAY, Time};
use crate::limit::{Period, Span};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fmt;

pub const USAGE_LASTS: i64 = 400 * DAY;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum SheetName {
    Quotas(Period),
    Usage(Period),
}

impl SheetName {
    pub fn expires(self) -> Time {
        match self {
            // A day more, for calls that run past the end and for hosts whose clocks are behind.
            Self::Quotas(period) => period.ends().plus(DAY),
            Self::Usage(day) => day.ends().plus(USAGE_LASTS),
        }
    }
}

impl fmt::Display for SheetName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Quotas(period) => write!(f, "quota/{period}"),
            Self::Usage(day) => write!(f, "usage/{day}"),
        }
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Sheet {
    pub name: String,
    /// In seconds since the epoch.
    pub expires: i64,
    pub rows: BTreeMap<String, Vec<i64>>,
}

impl Sheet {
    fn new(name: SheetName, rows: BTreeMap<String, Vec<i64>>) -> Self {
        Self { name: name.to_string(), expires: name.expires().seconds(), rows }
    }

    /// All that count now or can be exported, with no rows.
    pub fn all_in_use(now: Time) -> Vec<Self> {
        let days = (0..=USAGE_LASTS / DAY).map(|days| SheetName::Usage(Period::at(Span::Day, now.plus(-days * DAY))));
        let quotas = [Span::Day, Span::Month].map(|span| SheetName::Quotas(Period::at(span, now)));
        quotas.into_iter().chain(days).map(|name| Self::new(name, BTreeMap::new())).collect()
    }
}

/// Numbers to add to the stored ones.
#[derive(Default)]
pub(super) struct Additions(BTreeMap<SheetName, BTreeMap<String, Vec<i64>>>);

impl Additions {
    pub fn add(&mut self, sheet: SheetName, row: String, numbers: &[i64]) {
        if numbers.iter().any(|&number| number != 0) {
            let sums = self.0.entry(sheet).or_default().entry(row).or_insert_with(|| vec![0; numbers.len()]);
            sums.iter_mut().zip(numbers).for_each(|(sum, number)| *sum = sum.saturating_add(*number));
        }
    }

    pub fn into_sheets(self) -> Vec<Sheet> {
        self.0.into_iter().map(|(name, rows)| Sheet::new(name, rows)).collect()
    }
}
