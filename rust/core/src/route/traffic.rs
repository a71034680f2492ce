//! The bytes that gateways forward. A gateway reports its counters' totals, never increments, and
//! the host stores each with the bytes that it added. So a report that comes twice adds nothing.

use super::Routes;
use super::gateway::check_gateway_name;
use crate::base::error::{Error, Result};
use crate::base::text::parse_body;
use crate::base::time::Time;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

const MAX_COUNTER_ID: usize = 64;
/// Four exbibytes, which keeps the sum of two totals inside the hosts' signed 64 bits.
const MAX_BYTES: u64 = 1 << 62;

/// One route's counter on one gateway.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Reading {
    pub route: String,
    /// Tells the route from an earlier one of the same name.
    pub created: Time,
    /// Differs for each counter that starts from zero.
    pub counter: String,
    pub read_at: Time,
    pub bytes_in: u64,
    pub bytes_out: u64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Report {
    readings: Vec<Reading>,
}

impl Routes {
    /// The readings of a report that are for routes which exist, one for each route.
    pub fn current_readings(&self, gateway: &str, body: &[u8]) -> Result<Vec<Reading>> {
        check_gateway_name("gateway", gateway)?;
        let (table, mut current) = (self.read(), BTreeMap::new());
        for reading in parse_body::<Report>(body)?.readings {
            if reading.counter.len() > MAX_COUNTER_ID {
                return Err(Error::field("counter", format!("it has at most {MAX_COUNTER_ID} bytes")));
            }
            if reading.bytes_in.max(reading.bytes_out) >= MAX_BYTES {
                return Err(Error::field("bytes_in and bytes_out", "each must be below 2^62"));
            }
            if table.get(reading.route.as_bytes()).is_some_and(|entry| entry.route.created == reading.created) {
                current.insert(reading.route.clone(), reading);
            }
        }
        Ok(current.into_values().collect())
    }
}

/// New readings, and the last stored one for each of their routes that has any.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tally {
    readings: Vec<Reading>,
    stored: Vec<Reading>,
}

/// For the host to store in one transaction.
#[derive(Serialize)]
pub struct Addition {
    route: String,
    bytes_in: u64,
    bytes_out: u64,
    reading: Reading,
}

impl Tally {
    pub fn additions(self) -> Vec<Addition> {
        let stored: BTreeMap<&str, &Reading> = self.stored.iter().map(|last| (last.route.as_str(), last)).collect();
        let addition = |reading: Reading| {
            let (bytes_in, bytes_out) = growth(stored.get(reading.route.as_str()).copied(), &reading)?;
            Some(Addition { route: reading.route.clone(), bytes_in, bytes_out, reading })
        };
        self.readings.into_iter().filter_map(addition).collect()
    }
}

/// `None` for a reading that has been overtaken.
fn growth(last: Option<&Reading>, next: &Reading) -> Option<(u64, u64)> {
    let from_zero = (next.bytes_in, next.bytes_out);
    let Some(last) = last else { return Some(from_zero) };
    if last.counter == next.counter && last.bytes_in <= next.bytes_in && last.bytes_out <= next.bytes_out {
        return Some((next.bytes_in - last.bytes_in, next.bytes_out - last.bytes_out));
    }
    if next.read_at <= last.read_at {
        return None;
    }
    if last.counter != next.counter {
        return Some(from_zero);
    }
    // A total that has fallen may come from a saved ruleset, whose bytes have been counted already.
    Some((next.bytes_in.saturating_sub(last.bytes_in), next.bytes_out.saturating_sub(last.bytes_out)))
}
