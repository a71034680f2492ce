//! Bounds. Deleting a route ends what was issued for its name until then, so that the last
//! tenant's credentials do not open the next tenant's workspace.

use crate::base::error::Result;
use crate::base::record::Record;
use crate::base::time::Time;
use compact_str::CompactString;
use serde::{Deserialize, Serialize};
use std::collections::HashMap;

const KEY_PREFIX: &str = "bound/";
/// In place of a name: the latest deletion that has been forgotten. Routes created later inherit it.
pub const FORGOTTEN: &str = "*";

/// The value of the record `bound/NAME`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bound {
    pub at: Time,
    /// It is only that of [`FORGOTTEN`], so this name may never have been deleted.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub inherited: bool,
}

impl Bound {
    pub fn of_deletion(at: Time) -> Self {
        Self { at, inherited: false }
    }

    /// `issued` is [`Time::EARLIEST`] for a credential that does not say.
    pub fn ends(self, issued: Time) -> bool {
        if issued == Time::EARLIEST { !self.inherited } else { issued <= self.at }
    }

    /// The bound that ends all that either does.
    pub fn join(self, other: Option<Self>) -> Self {
        other.map_or(self, |other| Self { at: self.at.max(other.at), inherited: self.inherited && other.inherited })
    }
}

#[derive(Default)]
pub struct Bounds(HashMap<CompactString, (i64, Bound)>);

impl Bounds {
    pub fn get(&self, name: &str) -> Option<Bound> {
        self.0.get(name).map(|&(_, bound)| bound)
    }

    /// Each name, with its record's stamp.
    pub fn iter(&self) -> impl Iterator<Item = (&str, i64, Bound)> {
        self.0.iter().map(|(name, &(stamp, bound))| (name.as_str(), stamp, bound))
    }

    /// A deletion may come after the record that has put its bound back, and is then too late.
    pub fn set(&mut self, name: &str, stamp: i64, bound: Option<Bound>) {
        if let Some(bound) = bound {
            self.0.insert(name.into(), (stamp, bound));
        } else if self.0.get(name).is_some_and(|&(own, _)| own < stamp) {
            self.0.remove(name);
        }
    }

    /// The record that makes a name's bound end all that `bound` does, unless it does so already.
    pub fn raise(&self, name: &str, bound: Bound, now: Time) -> Result<Option<Record>> {
        let (stamp, present) = self.0.get(name).copied().unzip();
        let raised = bound.join(present);
        (present != Some(raised)).then(|| Record::new(key(name), stamp, Some(&raised), now)).transpose()
    }

    /// What a route that is created now must be bounded by.
    pub fn inheritance(&self) -> Option<Bound> {
        self.get(FORGOTTEN).map(|forgotten| Bound { inherited: true, ..forgotten })
    }
}

pub fn key(name: &str) -> String {
    format!("{KEY_PREFIX}{name}")
}

/// The name that a record is about, if it is a bound or the deletion of one.
pub fn name_in(record: &Record) -> Option<&str> {
    record.key.strip_prefix(KEY_PREFIX)
}
