//! What hosts store. A change is first planned as records, then written to disk or Redis, and
//! only then applied, so nothing holds in memory that a crash would lose.

use crate::base::error::{Error, Result};
use crate::base::time::{DAY, Time};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

/// Deletions are remembered for this long, so that a node with an old copy cannot bring a record back.
pub const DELETIONS_LAST: i64 = 30 * DAY;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Record {
    /// Its kind, a slash, and its name within that kind, as in `route/NAME`.
    pub key: String,
    /// Rises with each write of a key: microseconds since the epoch, unless the clock went back.
    pub stamp: i64,
    /// `None` deletes the key.
    pub value: Option<Box<RawValue>>,
}

impl Record {
    pub fn new<T: Serialize>(key: String, previous_stamp: Option<i64>, value: Option<&T>, now: Time) -> Result<Self> {
        let value = value.map(serde_json::value::to_raw_value).transpose();
        let stamp = Self::next_stamp(previous_stamp, now);
        Ok(Self { key, stamp, value: value.map_err(|error| Error::invalid(error.to_string()))? })
    }

    pub(crate) fn deletion(key: String, previous_stamp: Option<i64>, now: Time) -> Self {
        Self { key, stamp: Self::next_stamp(previous_stamp, now), value: None }
    }

    fn next_stamp(previous: Option<i64>, now: Time) -> i64 {
        Self::stamp_at(now).max(previous.map_or(0, |stamp| stamp.saturating_add(1)))
    }

    pub(crate) fn stamp_at(time: Time) -> i64 {
        time.0 / 1000
    }

    /// When it was written, by the writer's clock.
    pub(crate) fn written_at(&self) -> Time {
        Time(self.stamp.saturating_mul(1000))
    }

    /// The value as JSON, unless it is a deletion.
    pub(crate) fn text(&self) -> Option<&str> {
        self.value.as_deref().map(RawValue::get)
    }

    pub(crate) fn has_value_of(&self, other: &Self) -> bool {
        self.text() == other.text()
    }

    pub fn list(json: &[u8]) -> Result<Vec<Self>> {
        serde_json::from_slice(json).map_err(|error| Error::invalid(error.to_string()))
    }

    pub fn read<'a, T: Deserialize<'a>>(&'a self) -> Result<Option<T>> {
        let value = self.value.as_deref().map(|value| serde_json::from_str(value.get())).transpose();
        value.map_err(|error| Error::unavailable(format!("the record {:?} is damaged: {error}", self.key)))
    }
}

/// A change that has been checked, but not made.
#[derive(Debug, Default, Serialize)]
pub struct Plan {
    /// If there are any, nothing is planned yet: resolve these host names and ask again.
    pub resolve: Vec<String>,
    /// The same: ask again with the latest of these names' `latest_issue`.
    pub undated: Vec<String>,
    pub records: Vec<Record>,
    /// The API's status, once the records are stored.
    pub status: u16,
    /// The route that the answer is about.
    pub name: String,
    /// How many routes an import has.
    pub imported: usize,
    /// The API's answer, where the plan alone decides it.
    pub answer: Option<serde_json::Value>,
    /// For the caller, or if there is none for the log.
    pub warnings: Vec<String>,
    /// It ends someone's access, so a store that is full must take it too.
    pub is_urgent: bool,
}
