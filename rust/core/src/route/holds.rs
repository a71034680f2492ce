//! Ports that no route has, but that are not free either. A reservation keeps a block for a name.
//! A freed block rests, since a gateway may still forward it to its last tenant.

use super::block::{Block, Blocks};
use crate::base::error::Result;
use crate::base::record::Record;
use crate::base::time::{DAY, Time};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

pub(super) const RESERVATION_PREFIX: &str = "reservation/";
pub(super) const REST_PREFIX: &str = "resting/";
pub(super) const GATEWAY_PREFIX: &str = "gateway/";

#[derive(Default)]
pub(super) struct Holds {
    /// By the name that is to get the block.
    pub reservations: BTreeMap<String, Stamped<Reservation>>,
    pub reserved: Blocks,
    /// By the block's ports, as in `20000-20009`.
    pub rests: BTreeMap<String, Stamped<Rest>>,
    pub resting: Blocks,
    pub gateways: BTreeMap<String, Stamped<Gateway>>,
}

pub(super) struct Stamped<T> {
    pub stamp: i64,
    pub value: T,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Reservation {
    pub port_block: Block,
}

/// A reservation as the API lists and imports it.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NamedReservation {
    pub name: String,
    pub port_block: Block,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Rest {
    pub port_block: Block,
    /// The route that had it.
    pub route: String,
    pub freed_at: Time,
    /// The gateways that have neither a rule nor a flow for it any more.
    #[serde(default)]
    pub cleared_by: BTreeSet<String>,
}

/// A resting block as gateways hear of it.
#[derive(Debug, Serialize, Deserialize)]
pub struct RestingBlock {
    /// Differs each time that the block is freed, so that a late report cannot end a later rest.
    pub id: String,
    pub route: String,
    pub port_block: Block,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Gateway {
    pub reported_at: Time,
}

impl Gateway {
    pub fn is_live(&self, now: Time) -> bool {
        now < self.reported_at.plus(DAY)
    }
}

impl Rest {
    pub fn id(&self) -> String {
        format!("{}@{}", self.port_block, self.freed_at.0)
    }

    pub fn describe(&self) -> RestingBlock {
        RestingBlock { id: self.id(), route: self.route.clone(), port_block: self.port_block }
    }

    pub fn still_forwarded(&self, problem: &str, gateway: &str) -> String {
        format!(
            "{problem}: the gateway {gateway} may still forward {} to {}; run `caddy tidepool nat` there with --watch \
             or --apply, or DELETE /gateways/{gateway} if it is gone",
            self.port_block, self.route
        )
    }

    /// The first of these gateways that has not cleared it.
    pub fn awaited<'a>(&self, gateways: &[&'a str]) -> Option<&'a str> {
        gateways.iter().copied().find(|&gateway| !self.cleared_by.contains(gateway))
    }
}

impl Holds {
    /// Passes over a record of any other kind. Returns the block that this one leaves resting.
    pub fn apply(&mut self, record: &Record) -> Result<Option<RestingBlock>> {
        if let Some(name) = record.key.strip_prefix(RESERVATION_PREFIX) {
            if let Some(old) = replace(&mut self.reservations, name, record)? {
                self.reserved.remove(old.port_block, name);
            }
            if let Some(block) = self.reserved_for(name) {
                self.reserved.insert(block, name);
            }
        } else if let Some(ports) = record.key.strip_prefix(REST_PREFIX) {
            if let Some(old) = replace(&mut self.rests, ports, record)? {
                self.resting.remove(old.port_block, ports);
            }
            if let Some(new) = self.rests.get(ports) {
                self.resting.insert(new.value.port_block, ports);
                return Ok(Some(new.value.describe()));
            }
        } else if let Some(name) = record.key.strip_prefix(GATEWAY_PREFIX) {
            replace(&mut self.gateways, name, record)?;
        }
        Ok(None)
    }

    /// The record that makes a block rest, which `name` has had.
    pub fn start_rest(&self, name: &str, port_block: Block, now: Time) -> Result<Record> {
        let ports = port_block.to_string();
        let stamp = self.rests.get(&ports).map(|stored| stored.stamp);
        let rest = Rest { port_block, route: name.to_owned(), freed_at: now, cleared_by: BTreeSet::new() };
        Record::new(format!("{REST_PREFIX}{ports}"), stamp, Some(&rest), now)
    }

    pub fn reserved_for(&self, name: &str) -> Option<Block> {
        self.reservations.get(name).map(|reservation| reservation.value.port_block)
    }

    pub fn live_gateways(&self, now: Time) -> Vec<&str> {
        self.gateways.iter().filter(|(_, gateway)| gateway.value.is_live(now)).map(|(name, _)| name.as_str()).collect()
    }

    /// The rests that have any port of `block`.
    pub fn rests_on(&self, block: Block) -> impl Iterator<Item = &Stamped<Rest>> {
        self.resting.holders(block).filter_map(|ports| self.rests.get(ports))
    }
}

/// Returns the value that the record replaces.
fn replace<T: for<'a> Deserialize<'a>>(
    values: &mut BTreeMap<String, Stamped<T>>,
    name: &str,
    record: &Record,
) -> Result<Option<T>> {
    let old = match record.read()? {
        Some(value) => values.insert(name.to_owned(), Stamped { stamp: record.stamp, value }),
        None => values.remove(name),
    };
    Ok(old.map(|old| old.value))
}
