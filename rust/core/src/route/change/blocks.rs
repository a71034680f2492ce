//! Giving out and taking back port blocks.

use super::{Draft, parse_optional_body};
use crate::base::error::{Error, Result};
use crate::base::record::Record;
use crate::route::block::{Block, MAX_SIZE};
use crate::route::holds::{RESERVATION_PREFIX, REST_PREFIX, Reservation, Rest};
use crate::route::record::Route;
use serde::Deserialize;
use serde_json::Number;
use std::collections::BTreeSet;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct BlockBody {
    count: Option<Number>,
}

fn conflict(problem: String) -> Error {
    Error::new(409, "conflict", format!("port_block: {problem}"))
}

fn wanted_count(body: &[u8]) -> Result<Option<u32>> {
    let Some(written) = parse_optional_body::<BlockBody>(body)?.and_then(|body| body.count) else { return Ok(None) };
    match written.as_u64().and_then(|count| u32::try_from(count).ok()) {
        Some(count @ 1..=MAX_SIZE) => Ok(Some(count)),
        _ => Err(Error::field(
            "count",
            format!("{written} is no block's size; give a whole number from 1 to {MAX_SIZE}"),
        )),
    }
}

impl Draft<'_> {
    pub(super) fn put_block(&mut self, body: &[u8]) -> Result<u16> {
        let (name, wanted) = (&self.request.name, wanted_count(body)?);
        let old = &self.table.require(name)?.route;
        let block = match old.port_block.or(self.table.holds.reserved_for(name)) {
            Some(own) if wanted.is_some_and(|count| count != own.count()) => {
                return Err(conflict(format!(
                    "the route has the {} ports {own}; delete that block first",
                    own.count()
                )));
            }
            Some(own) => own,
            None => self.free_block(wanted.unwrap_or(self.request.port_range.default_count()))?,
        };
        if old.port_block.is_none() {
            let route = Route { port_block: Some(block), ..old.clone() };
            self.check_ports("ports", &route, Some(old))?;
            self.drop_reservation(name);
            self.record(name, Some(&route))?;
        }
        Ok(200)
    }

    pub(super) fn delete_block(&mut self) -> Result<u16> {
        let name = &self.request.name;
        if let Some(reserved) = self.table.holds.reserved_for(name) {
            self.drop_reservation(name);
            self.start_rest(name, reserved)?;
            if self.table.get(name.as_bytes()).is_none_or(|entry| entry.source.is_some()) {
                return Ok(204);
            }
        }
        let old = &self.table.require(name)?.route;
        if old.port_block.is_some() {
            self.record(name, Some(&Route { port_block: None, ..old.clone() }))?;
        }
        Ok(204)
    }

    /// The block that a route has once it is put: the one that an import has `chosen`, or else its
    /// present one, or else the one that is reserved for it.
    pub(super) fn block_after_put(
        &mut self,
        name: &str,
        chosen: Option<Block>,
        old: Option<&Route>,
    ) -> Result<Option<Block>> {
        let present = old.and_then(|old| old.port_block);
        if let Some(block) = chosen {
            if chosen == present {
                self.blocks.claim(block, name)?;
            } else {
                self.claim_block(name, block)?;
            }
            self.drop_reservation(name);
            return Ok(chosen);
        }
        // An import that names the reservation gives its ports to another, or brings a new one.
        let reserved = self.table.holds.reserved_for(name).filter(|_| !self.yield_reservations.contains(name));
        if present.is_none() && reserved.is_some() {
            self.drop_reservation(name);
        }
        Ok(present.or(reserved))
    }

    /// For a block that an import names.
    pub(super) fn claim_block(&mut self, name: &str, block: Block) -> Result<()> {
        let keeps = |holder: &str, yielding: &BTreeSet<String>| holder != name && !yielding.contains(holder);
        let holds = &self.table.holds;
        if let Some(holder) = self.table.blocks.holders(block).find(|holder| keeps(holder, &self.yield_blocks)) {
            return Err(block.conflict_with(holder));
        }
        if let Some(holder) = holds.reserved.holders(block).find(|holder| keeps(holder, &self.yield_reservations)) {
            return Err(conflict(format!("some of {block} is reserved for {holder}; delete its port_block first")));
        }
        if let Some(holder) = self.table.offered.reservers_of(block).find(|&holder| holder != name) {
            return Err(conflict(format!("some of {block} is reserved for {holder} in routes_file; remove it there")));
        }
        let gateways = holds.live_gateways(self.now);
        for rest in holds.rests_on(block).map(|stored| &stored.value) {
            if let Some(gateway) = rest.awaited(&gateways).filter(|_| keeps(&rest.route, &self.yield_blocks)) {
                return Err(conflict(rest.still_forwarded(&format!("some of {block} is not free yet"), gateway)));
            }
        }
        self.blocks.claim(block, name)
    }

    /// The first place that is free and has rested enough. Where no gateway says when that is, the
    /// last resort is the one that has rested longest.
    fn free_block(&self, count: u32) -> Result<Block> {
        let holds = &self.table.holds;
        let gateways = holds.live_gateways(self.now);
        let mut longest_resting: Option<(&Rest, Block)> = None;
        for block in self.request.port_range.places(count) {
            let taken = [&self.table.blocks, &holds.reserved, &self.table.offered.blocks];
            if !taken.iter().all(|blocks| blocks.is_free(block)) {
                continue;
            }
            let rests = holds.rests_on(block).map(|stored| &stored.value);
            let unfinished = rests.filter(|rest| gateways.is_empty() || rest.awaited(&gateways).is_some());
            let Some(latest) = unfinished.max_by_key(|rest| rest.freed_at) else { return Ok(block) };
            if longest_resting.is_none_or(|(longest, _)| latest.freed_at < longest.freed_at) {
                longest_resting = Some((latest, block));
            }
        }
        let Some((rest, block)) = longest_resting else {
            return Err(conflict(format!("none is left with {count} ports; release one, or widen port_range")));
        };
        match rest.awaited(&gateways) {
            Some(gateway) => Err(conflict(rest.still_forwarded("none is left yet", gateway))),
            None => Ok(block),
        }
    }

    pub(super) fn reserve(&mut self, name: &str, port_block: Block) -> Result<()> {
        let stamp = self.table.holds.reservations.get(name).map(|stored| stored.stamp);
        let key = format!("{RESERVATION_PREFIX}{name}");
        self.hold(Record::new(key, stamp, Some(&Reservation { port_block }), self.now)?);
        Ok(())
    }

    pub(super) fn drop_reservation(&mut self, name: &str) {
        if let Some(stored) = self.table.holds.reservations.get(name) {
            self.hold(Record::deletion(format!("{RESERVATION_PREFIX}{name}"), Some(stored.stamp), self.now));
        }
    }

    pub(super) fn start_rest(&mut self, name: &str, port_block: Block) -> Result<()> {
        self.hold(self.table.holds.start_rest(name, port_block, self.now)?);
        Ok(())
    }

    /// A rest goes on if some of its ports are outside the block that is taken.
    pub(super) fn end_rests(&mut self, taken: Block) {
        for stored in self.table.holds.rests_on(taken).filter(|stored| taken.covers(stored.value.port_block)) {
            let key = format!("{REST_PREFIX}{}", stored.value.port_block);
            self.hold(Record::deletion(key, Some(stored.stamp), self.now));
        }
    }

    fn hold(&mut self, record: Record) {
        self.holds.insert(record.key.clone(), record);
    }
}
