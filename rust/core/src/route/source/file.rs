//! `routes_file`. Unlike an import, a bad entry costs only its own route.

use super::{KeyedOffers, NO_AGE, Offer, Rules};
use crate::base::error::{Error, Result};
use crate::base::text::{decode_file, parse_body};
use crate::http::names::check_name;
use crate::http::pattern::Pattern;
use crate::route::block::{Block, Blocks};
use crate::route::holds::NamedReservation;
use crate::route::import::{Entries, allocated_route, without_position};
use crate::route::record::RouteBody;
use serde::Deserialize;
use serde_json::Value;
use std::collections::BTreeMap;

const OWNER: &str = "file";
/// Starts the key of an entry that has no name of its own. No name starts so, nor as the next does.
pub(super) const NAMELESS: &str = "#";
const BOUNDS_KEY: &str = "!bounds";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FileRequest {
    rules: Rules,
    /// Beside Redis, where other nodes would not know of it, a file can hold no block.
    #[serde(default)]
    is_shared: bool,
}

struct Reader<'a> {
    request: &'a FileRequest,
    patterns: Vec<Pattern>,
    text: &'a str,
    line_ends: Vec<usize>,
    offers: KeyedOffers,
    /// What earlier entries have taken.
    hosts: BTreeMap<String, String>,
    blocks: Blocks,
}

impl FileRequest {
    /// Fails only if the file as a whole cannot be read.
    pub fn read(&self, content: &[u8]) -> Result<KeyedOffers> {
        let text = decode_file(content)?;
        let mut reader = Reader {
            request: self,
            patterns: self.rules.patterns()?,
            text: &text,
            line_ends: text.match_indices('\n').map(|(at, _)| at).collect(),
            offers: KeyedOffers::new(),
            hosts: BTreeMap::new(),
            blocks: Blocks::default(),
        };
        match Entries::parse(&text)? {
            Entries::Routes { routes, reservations, bounds } => {
                if !bounds.is_empty() {
                    let problems =
                        vec!["a routes_file holds none; give them to `route import`, and remove them here".to_owned()];
                    reader.offers.insert(
                        BOUNDS_KEY.to_owned(),
                        Offer { subject: "bounds".to_owned(), problems, ..Offer::default() },
                    );
                }
                for entry in routes {
                    reader.add(entry.get(), &name_in(entry.get()), Reader::read_route);
                }
                for entry in reservations {
                    reader.add(entry.get(), &name_in(entry.get()), Reader::read_reservation);
                }
            }
            Entries::Allocations(allocations) => {
                for (name, entry) in allocations {
                    reader.add(entry, &name, Reader::read_allocation);
                }
            }
        }
        Ok(reader.offers)
    }
}

fn member(entry: &str, name: &str) -> Value {
    serde_json::from_str::<Value>(entry)
        .ok()
        .and_then(|mut entry| entry.get_mut(name).map(Value::take))
        .unwrap_or_default()
}

fn name_in(entry: &str) -> String {
    member(entry, "name").as_str().unwrap_or_default().to_owned()
}

impl Reader<'_> {
    /// `entry` is a slice of the text.
    fn add(&mut self, entry: &str, name: &str, read: fn(&mut Self, &str, &mut Offer) -> Result<()>) {
        let offset = entry.as_ptr().addr() - self.text.as_ptr().addr();
        let line = self.line_ends.partition_point(|&end| end < offset) + 1;
        let shown: String = name.chars().take(64).collect();
        let subject = format!("line {line}, route {shown:?}");
        let mut offer = Offer { subject, name: name.to_owned(), owner: OWNER.to_owned(), ..Offer::default() };
        if let Err(error) = read(self, entry, &mut offer) {
            offer.problems.push(without_position(&error).to_owned());
        }
        // A name is the better key, since it stays the same when lines are added above.
        let is_own_name = check_name(name).is_ok() && !self.offers.contains_key(name);
        let key = if is_own_name { name.to_owned() } else { format!("{NAMELESS}{}", self.offers.len()) };
        if offer.route.is_some() || offer.block.is_some() || !offer.problems.is_empty() {
            self.offers.insert(key, offer);
        }
    }

    fn read_route(&mut self, entry: &str, offer: &mut Offer) -> Result<()> {
        // A saved list of routes has this field. A container's address may be someone else's by now.
        if member(entry, "source") == "docker" {
            return Err(Error::field("source", "this is a container's route; remove the entry, or that field"));
        }
        // First, so that a slip in another field does not free the ports.
        if let Ok(block) = Block::deserialize(member(entry, "port_block")) {
            self.take_block(block, offer);
        }
        let mut route = parse_body::<RouteBody>(entry.as_bytes())?.into_route(NO_AGE)?;
        check_name(&offer.name)?;
        if let Some(earlier) = self.offers.get(&offer.name) {
            return Err(Error::field("name", format!("{} has it too; keep one", earlier.subject)));
        }
        self.request.rules.audiences.check(&offer.name)?;
        route.port_block = offer.block;
        self.request.rules.check(&route, &self.patterns, true)?;
        route.hosts.retain(|host| {
            let holder = self.hosts.entry(host.clone()).or_insert_with(|| offer.name.clone());
            if *holder != offer.name {
                offer.problems.push(format!("hosts: {host} belongs to the route {holder}; remove it from one"));
            }
            *holder == offer.name
        });
        offer.route = Some(route);
        Ok(())
    }

    fn read_reservation(&mut self, entry: &str, offer: &mut Offer) -> Result<()> {
        let NamedReservation { port_block, .. } = parse_body(entry.as_bytes())?;
        self.take_block(port_block, offer);
        Ok(())
    }

    fn read_allocation(&mut self, entry: &str, offer: &mut Offer) -> Result<()> {
        let block: Block = parse_body(entry.as_bytes())?;
        match allocated_route(&offer.name, entry, block) {
            Ok(Some(route)) => self.read_route(route.get(), offer),
            no_route => {
                self.take_block(block, offer);
                no_route.map(drop)
            }
        }
    }

    fn take_block(&mut self, block: Block, offer: &mut Offer) {
        let holder = self.blocks.holders(block).next().map(str::to_owned);
        if self.request.is_shared {
            offer.problems.push(format!("port_block: beside redis a file can hold no ports; import {block} instead"));
        } else if let Some(holder) = holder {
            offer.problems.push(format!("{}; give one of them other ports", block.conflict_with(&holder)));
        } else {
            self.blocks.insert(block, &offer.name);
            offer.block = Some(block);
        }
    }
}
