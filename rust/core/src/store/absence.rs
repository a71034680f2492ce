//! A node that was away for longer than deletions are kept has routes whose deletions nobody
//! remembers. The store's *watermark* says up to when deletions have been forgotten.

use crate::base::error::Result;
use crate::base::record::Record;
use crate::base::time::Time;
use crate::route;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// It sorts after every route's key, so a store that is being filled again gets it last.
const KEY: &str = "watermark/deletions";

#[derive(Serialize, Deserialize)]
struct Watermark {
    at: Time,
}

pub(super) fn watermark_in(record: &Record) -> Option<Time> {
    (record.key == KEY).then(|| record.read::<Watermark>().ok()?)?.map(|watermark| watermark.at)
}

/// Deletions that a node is about to forget, and its watermark if it has one.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Forgetting {
    pub deletions: Vec<Record>,
    pub watermark: Option<Record>,
}

impl Forgetting {
    /// The watermark that the store must have first, unless the present one will do.
    pub fn plan(&self, now: Time) -> Result<Option<Record>> {
        let present = self.watermark.as_ref();
        let latest = self.deletions.iter().map(Record::written_at).max();
        let raised = latest.filter(|&at| Some(at) > present.and_then(watermark_in));
        let stamp = present.map(|own| own.stamp);
        raised.map(|at| Record::new(KEY.to_owned(), stamp, Some(&Watermark { at }), now)).transpose()
    }
}

/// Some records of a node that has come back to its store, and the stamps that the store has for their keys.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Absence {
    pub own: Vec<Record>,
    pub stored: BTreeMap<String, i64>,
    pub own_watermark: Option<Record>,
    pub stored_watermark: Record,
}

impl Absence {
    /// Deletions of the records that the other nodes have deleted and forgotten meanwhile. Each is
    /// older than its record, so it removes nothing from a node that rightly has that.
    pub fn missed_deletions(&self) -> Vec<Record> {
        let known = self.own_watermark.as_ref().and_then(watermark_in);
        let Some(forgotten) = watermark_in(&self.stored_watermark).filter(|&at| Some(at) > known) else {
            return Vec::new();
        };
        let is_lacking = |own: &Record| self.stored.get(&own.key).is_none_or(|&stamp| stamp < own.stamp);
        let missed = self.own.iter().filter(|own| {
            own.value.is_some() && route::is_route_or_hold(own) && own.written_at() <= forgotten && is_lacking(own)
        });
        missed.map(|own| Record { key: own.key.clone(), stamp: own.stamp - 1, value: None }).collect()
    }
}
