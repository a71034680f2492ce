//! Each route's pair of byte counters in the kernel. A counter's name says whose it is, so that one
//! which an earlier process left is still reported, even if its route has lost its block since.

use crate::base::digest::Seed;
use crate::base::time::Time;
use crate::http::names::is_name;
use crate::route::traffic::Reading;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

/// Keeps a report well under the API's limit on a body.
const MAX_READINGS: usize = 2000;
const DIRECTIONS: [&str; 2] = ["in", "out"];

/// A route's name, and when it was created.
pub(super) type Tenant = (String, Time);

#[derive(Debug, Serialize, Deserialize)]
pub struct KernelCounter {
    name: String,
    bytes: u64,
}

#[derive(Default)]
pub(super) struct Counters {
    /// The name under which the readings are reported.
    gateway: String,
    /// Starts each id. A server knows only the totals that were reported to it under one gateway's
    /// name, so another server or another name would count them again.
    account: String,
    /// Makes this process's ids unlike any earlier one's.
    random: String,
    made: u64,
    pairs: BTreeMap<Tenant, Pair>,
    /// The names of counters to delete unreported.
    strays: BTreeSet<String>,
    read_at: Option<Time>,
}

#[derive(Default)]
struct Pair {
    id: String,
    /// In, and out.
    bytes: [u64; 2],
    reported: [u64; 2],
    /// How many ports add to it.
    ports: usize,
    /// Read since its last port went, so that it will not grow any more.
    is_final: bool,
}

impl Pair {
    fn names(&self, (route, created): &Tenant) -> [String; 2] {
        DIRECTIONS.map(|direction| format!("{direction}.{}.{}.{route}", self.id, created.0))
    }

    fn in_kernel(&self, tenant: &Tenant) -> impl Iterator<Item = KernelCounter> + use<> {
        self.names(tenant).into_iter().zip(self.bytes).map(|(name, bytes)| KernelCounter { name, bytes })
    }
}

fn parse_name(name: &str) -> Option<(usize, &str, Tenant)> {
    let [direction, id, created, route] = name.split('.').collect::<Vec<_>>()[..] else { return None };
    let direction = DIRECTIONS.iter().position(|&own| own == direction)?;
    let created = Time(created.parse().ok()?);
    is_name(route.as_bytes()).then(|| (direction, id, (route.to_owned(), created)))
}

impl Counters {
    pub fn new(gateway: String, random: String) -> Self {
        Self { gateway, random, ..Self::default() }
    }

    /// Returns whether that has replaced any counters.
    pub fn report_to(&mut self, node: &str) -> bool {
        let (digest, _) = Seed::FIXED.digest(&[node.as_bytes(), self.gateway.as_bytes()]).halves();
        let account = format!("{digest:016x}-");
        if account == self.account {
            return false;
        }
        self.account = account;
        let replaced = std::mem::take(&mut self.pairs);
        self.strays.extend(replaced.iter().flat_map(|(tenant, pair)| pair.names(tenant)));
        !replaced.is_empty()
    }

    /// Takes the kernel's values. Counters that have not changed may be left out.
    pub fn read(&mut self, counters: Vec<KernelCounter>, now: Time) {
        for KernelCounter { name, bytes } in counters {
            let Some((direction, id, tenant)) = parse_name(&name) else { continue };
            let adopted = || Pair { id: id.to_owned(), ..Pair::default() };
            let pair = id.starts_with(&self.account).then(|| self.pairs.entry(tenant).or_insert_with(adopted));
            match pair.filter(|pair| pair.id == id) {
                Some(pair) => pair.bytes[direction] = bytes,
                None => drop(self.strays.insert(name)),
            }
        }
        self.read_at = Some(now);
    }

    /// For after a `read` of a kernel that has all the changes so far.
    pub fn settle(&mut self) {
        for pair in self.pairs.values_mut() {
            pair.is_final = pair.ports == 0;
        }
    }

    /// Returns the names of the counters for one more port, and adds any new ones to `created`.
    pub fn add_port(&mut self, tenant: &Tenant, created: &mut Vec<KernelCounter>) -> [String; 2] {
        let pair = self.pairs.entry(tenant.clone()).or_insert_with(|| {
            self.made += 1;
            Pair { id: format!("{}{}-{}", self.account, self.random, self.made), ..Pair::default() }
        });
        if pair.ports == 0 {
            created.extend(pair.in_kernel(tenant));
        }
        (pair.ports, pair.is_final) = (pair.ports + 1, false);
        pair.names(tenant)
    }

    pub fn remove_port(&mut self, tenant: &Tenant) {
        if let Some(pair) = self.pairs.get_mut(tenant) {
            pair.ports = pair.ports.saturating_sub(1);
        }
    }

    /// With their last values, which go back into a kernel that has lost them.
    pub fn all(&self) -> Vec<KernelCounter> {
        self.pairs.iter().flat_map(|(tenant, pair)| pair.in_kernel(tenant)).collect()
    }

    pub fn unreported(&self) -> Vec<Reading> {
        let Some(read_at) = self.read_at else { return Vec::new() };
        let changed = self.pairs.iter().filter(|(_, pair)| pair.bytes != pair.reported).take(MAX_READINGS);
        let reading = |((route, created), pair): (&Tenant, &Pair)| Reading {
            route: route.clone(),
            created: *created,
            counter: pair.id.clone(),
            read_at,
            bytes_in: pair.bytes[0],
            bytes_out: pair.bytes[1],
        };
        changed.map(reading).collect()
    }

    pub fn mark_reported(&mut self, readings: Vec<Reading>) {
        for reading in readings {
            let pair = self.pairs.get_mut(&(reading.route, reading.created));
            if let Some(pair) = pair.filter(|pair| pair.id == reading.counter) {
                pair.reported = [reading.bytes_in, reading.bytes_out];
            }
        }
    }

    /// Forgets the counters that have nothing more to tell, and returns their names.
    pub fn take_spent(&mut self) -> Vec<String> {
        let spent = self.pairs.extract_if(.., |_, pair| pair.is_final && pair.bytes == pair.reported);
        spent.flat_map(|(tenant, pair)| pair.names(&tenant)).chain(std::mem::take(&mut self.strays)).collect()
    }
}
