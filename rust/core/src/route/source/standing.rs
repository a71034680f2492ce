//! The offers that stand, indexed so that one change is settled without a look at the others.

use super::{Offer, RouteSource};
use crate::base::error::Result;
use crate::base::record::Record;
use crate::base::time::Time;
use crate::route::block::{Block, Blocks};
use crate::route::record::Route;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

/// The start of each kind of note's key.
pub(super) const HOLDER_PREFIX: &str = "tenure/";
pub(super) const VACANCY_PREFIX: &str = "vacant/";
pub(super) const LOSS_PREFIX: &str = "lost/";

/// An offer's source, and its key there.
pub(super) type Key = (RouteSource, String);

/// Orders offers by who wins: a file's, then the oldest container's.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank {
    source: RouteSource,
    created: Time,
    key: String,
}

impl Rank {
    pub fn key(&self) -> Key {
        (self.source, self.key.clone())
    }
}

pub(super) struct StandingOffer {
    pub offer: Offer,
    /// What it has lost to others, in words.
    pub losses: Vec<String>,
}

/// Who has a name, and since when. It outlives a restart, as the route's traffic does.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Holder {
    pub source: RouteSource,
    pub owner: String,
    pub since: Time,
    pub block: Option<Block>,
}

/// A name that has no route for now, and whose owner may come back to it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Vacancy {
    pub source: RouteSource,
    pub owner: String,
    pub since: Time,
    /// Its entry left the file as one with no readable name came.
    pub may_be_misspelt: bool,
}

/// The offer that serves a name.
pub(super) struct Winner {
    pub rank: Rank,
    pub run: Option<String>,
    /// The hosts that it asks for.
    pub hosts: Vec<String>,
}

#[derive(Default)]
pub(in crate::route) struct StandingOffers {
    pub(super) all: BTreeMap<Key, StandingOffer>,
    pub(super) by_name: BTreeMap<String, BTreeSet<Rank>>,
    pub(super) winners: BTreeMap<String, Winner>,
    /// The winners that ask for each host, with their names.
    by_host: BTreeMap<Box<[u8]>, BTreeMap<Rank, String>>,
    /// The blocks that the file names, by their offer's key.
    pub blocks: Blocks,
    pub(super) holders: BTreeMap<String, Holder>,
    pub(super) vacancies: BTreeMap<String, Vacancy>,
    /// The names that get no route until the host has applied their new bound.
    pub(super) awaiting_bound: BTreeSet<String>,
    /// By container: the run in which it lost its name to a stranger.
    pub(super) lost_runs: BTreeMap<String, String>,
    /// The names that must be settled again.
    pub(super) unsettled: BTreeSet<String>,
}

impl StandingOffers {
    pub fn first_for_host(&self, host: &[u8]) -> Option<&str> {
        self.by_host.get(host)?.values().next().map(String::as_str)
    }

    /// The file's entries that have some of these ports, and no route.
    pub fn reservers_of(&self, block: Block) -> impl Iterator<Item = &str> {
        let offers = self.blocks.holders(block).filter_map(|key| self.all.get(&(RouteSource::File, key.to_owned())));
        offers.filter(|standing| standing.offer.route.is_none()).map(|standing| standing.offer.name.as_str())
    }

    /// The source and the owner that have a name, or have left it and may be back.
    pub(super) fn holder_of(&self, name: &str) -> Option<(RouteSource, &String)> {
        let holder = self.holders.get(name).map(|holder| (holder.source, &holder.owner));
        holder.or_else(|| self.vacancies.get(name).map(|vacancy| (vacancy.source, &vacancy.owner)))
    }

    pub fn has_holder(&self, name: &str) -> bool {
        self.holder_of(name).is_some()
    }

    pub fn note_bound(&mut self, name: &str) {
        self.unsettled.extend(self.awaiting_bound.take(name));
    }

    /// For a stored route that comes or goes.
    pub fn reconsider(&mut self, name: &str, stored: &Route) {
        if self.by_name.contains_key(name) || self.has_holder(name) {
            self.unsettled.insert(name.to_owned());
        }
        for host in &stored.hosts {
            self.reconsider_host(host);
        }
        // An offer that has a route has its name for a key.
        self.unsettled
            .extend(stored.port_block.into_iter().flat_map(|block| self.blocks.holders(block)).map(String::from));
    }

    pub fn reconsider_blocks(&mut self) {
        let with_block = self.all.values().filter(|standing| standing.offer.block.is_some());
        self.unsettled.extend(with_block.map(|standing| standing.offer.name.clone()));
    }

    /// For a change to a rest or a gateway, which a file's block may be waiting for.
    pub fn reconsider_lost_blocks(&mut self) {
        let has_lost =
            self.all.values().filter(|standing| standing.offer.block.is_some() && !standing.losses.is_empty());
        self.unsettled.extend(has_lost.map(|standing| standing.offer.name.clone()));
    }

    fn reconsider_host(&mut self, host: &str) {
        self.unsettled.extend(self.by_host.get(host.as_bytes()).into_iter().flat_map(BTreeMap::values).cloned());
    }

    /// Returns the offer that it replaces.
    pub(super) fn replace(&mut self, key: &Key, standing: Option<StandingOffer>) -> Option<StandingOffer> {
        let old = self.all.remove(key);
        if let Some(StandingOffer { offer, .. }) = &old {
            if self.vacancies.contains_key(&offer.name) {
                self.unsettled.insert(offer.name.clone());
            }
            if let Some(block) = offer.block {
                self.blocks.remove(block, &key.1);
            }
            if let Some(rank) = rank_of(key, offer) {
                let rivals = self.by_name.entry(offer.name.clone()).or_default();
                rivals.remove(&rank);
                if rivals.is_empty() {
                    self.by_name.remove(&offer.name);
                }
                self.unsettled.insert(offer.name.clone());
            }
        }
        if let Some(standing) = standing {
            let offer = &standing.offer;
            if let Some(block) = offer.block {
                self.blocks.insert(block, &key.1);
            }
            if let Some(rank) = rank_of(key, offer) {
                self.by_name.entry(offer.name.clone()).or_default().insert(rank);
                self.unsettled.insert(offer.name.clone());
            }
            self.all.insert(key.clone(), standing);
        }
        old
    }

    /// Returns the winner before. Other names that ask for either one's hosts become unsettled.
    pub(super) fn set_winner(&mut self, name: &str, winner: Option<Winner>) -> Option<Winner> {
        let old = self.winners.remove(name);
        let asks = |winner: &Option<Winner>| winner.as_ref().map(|winner| (winner.rank.clone(), winner.hosts.clone()));
        let (before, after) = (asks(&old), asks(&winner));
        self.winners.extend(winner.map(|winner| (name.to_owned(), winner)));
        if before == after {
            return old;
        }
        if let Some((rank, hosts)) = before {
            for host in hosts {
                let askers = self.by_host.entry(host.as_bytes().into()).or_default();
                askers.retain(|own, asker| *own != rank || asker != name);
                if askers.is_empty() {
                    self.by_host.remove(host.as_bytes());
                }
                self.reconsider_host(&host);
            }
        }
        if let Some((rank, hosts)) = after {
            for host in hosts {
                self.reconsider_host(&host);
                self.by_host.entry(host.as_bytes().into()).or_default().insert(rank.clone(), name.to_owned());
            }
        }
        old
    }

    pub(super) fn restore(&mut self, notes: &[Record]) -> Result<()> {
        for note in notes {
            if let Some(name) = note.key.strip_prefix(HOLDER_PREFIX) {
                self.holders.extend(note.read()?.map(|holder| (name.to_owned(), holder)));
            } else if let Some(name) = note.key.strip_prefix(VACANCY_PREFIX) {
                self.vacancies.extend(note.read()?.map(|vacancy| (name.to_owned(), vacancy)));
            } else if let Some(container) = note.key.strip_prefix(LOSS_PREFIX) {
                self.lost_runs.extend(note.read()?.map(|run| (container.to_owned(), run)));
            }
        }
        Ok(())
    }
}

fn rank_of((source, key): &Key, offer: &Offer) -> Option<Rank> {
    Some(Rank { source: *source, created: offer.route.as_ref()?.created, key: key.clone() })
}
