//! Who gets a name, a host or a block: a stored route, then a file's, then the oldest container's.
//! No container takes a name from another that has it.

use super::container::LONE_CONTAINER;
use super::standing::{HOLDER_PREFIX, Holder, Key, LOSS_PREFIX, Rank, StandingOffer, Vacancy, Winner};
use super::succession::Reading;
use super::{Offer, Offers, RouteSource};
use crate::base::error::Result;
use crate::base::record::Record;
use crate::base::time::Time;
use crate::route::Routes;
use crate::route::block::Block;
use crate::route::record::Route;
use crate::route::table::{Applied, ChangeKind, Changed, Table};
use serde::Serialize;
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};

/// `/status` lists no more for one source. The log has them all.
const MAX_LISTED_PROBLEMS: usize = 1000;

impl Routes {
    pub fn take_offers(&self, change: Offers, now: Time) -> Result<Applied> {
        let mut table = self.write();
        let mut applied = Applied::default();
        table.offered.restore(&change.notes)?;
        table.offered.reconsider_old_vacancies(now);
        // At a start, a bad entry may be old, and must not hide a removal.
        let nameless_before = if table.offered.has_file() { table.offered.count_nameless() } else { usize::MAX };
        let deletion_time = now.max(change.latest_issue.unwrap_or(now));
        let mut settlement = Settlement { table: &mut table, now, deletion_time, reading: None, applied: &mut applied };
        let stale = BTreeSet::from_iter(change.stale);
        for (key, mut offer) in change.offers {
            if let Some(route) = offer.as_mut().and_then(|offer| offer.route.as_mut()) {
                route.asleep |= stale.contains(&key);
            }
            settlement.replace((change.source, key), offer)?;
        }
        if change.is_complete {
            settlement.forget_the_absent(change.source)?;
        }
        let nameless = (nameless_before, settlement.table.offered.count_nameless());
        settlement.reading = Some(Reading { source: change.source, nameless });
        settlement.settle()?;
        Ok(applied)
    }
}

impl Table {
    pub(in crate::route) fn settle_offers(&mut self, now: Time, applied: &mut Applied) -> Result<()> {
        Settlement { table: self, now, deletion_time: now, reading: None, applied }.settle()
    }

    pub(in crate::route) fn describe_source(&self, source: RouteSource) -> Value {
        let offered = self.offered.all.iter().filter(|((own, _), _)| *own == source).map(|(_, standing)| standing);
        let problems = offered.flat_map(|StandingOffer { offer, losses }| {
            offer.problems.iter().chain(losses).map(|problem| format!("{}: {problem}", offer.subject))
        });
        json!({
            "routes": self.offered.winners.values().filter(|winner| winner.rank.key().0 == source).count(),
            "problems": problems.take(MAX_LISTED_PROBLEMS).collect::<Vec<_>>(),
        })
    }
}

pub(super) struct Settlement<'a> {
    pub table: &'a mut Table,
    pub now: Time,
    pub deletion_time: Time,
    /// `None` for a change to what is stored.
    pub reading: Option<Reading>,
    pub applied: &'a mut Applied,
}

impl Settlement<'_> {
    fn replace(&mut self, key: Key, offer: Option<Offer>) -> Result<()> {
        let offered = &self.table.offered;
        let old = offered.all.get(&key);
        // An offer with no route says nothing of the run: its image may be unreadable for a moment.
        let is_run_over =
            |run: &String| offer.as_ref().is_none_or(|new| new.route.is_some() && new.run.as_ref() != Some(run));
        let ends_loss = key.0 == RouteSource::Docker && offered.lost_runs.get(&key.1).is_some_and(is_run_over);
        let standing = offer.map(|offer| {
            let is_new = |problem: &&String| old.is_none_or(|old| !old.offer.problems.contains(problem));
            let news = offer.problems.iter().filter(is_new).map(|problem| format!("{}: {problem}", offer.subject));
            self.applied.warnings.extend(news);
            let losses = old.filter(|_| offer.route.is_some()).map(|old| old.losses.clone()).unwrap_or_default();
            StandingOffer { offer, losses }
        });
        self.table.offered.replace(&key, standing);
        if ends_loss {
            self.set_lost_run(&key.1, None)?;
        }
        Ok(())
    }

    /// Drops the notes about what has gone while nobody was looking.
    fn forget_the_absent(&mut self, source: RouteSource) -> Result<()> {
        let offered = &mut self.table.offered;
        let is_absent = |name: &String, holder: &Holder| holder.source == source && !offered.winners.contains_key(name);
        let names: Vec<_> = offered
            .holders
            .iter()
            .filter(|(name, holder)| is_absent(name, holder))
            .map(|(name, _)| name.clone())
            .collect();
        offered.unsettled.extend(names);
        let vacant = offered.vacancies.iter().filter(|(_, vacancy)| vacancy.source == source);
        offered.unsettled.extend(vacant.map(|(name, _)| name.clone()));
        if source == RouteSource::Docker {
            let is_gone = |id: &&String| !offered.all.contains_key(&(source, (*id).clone()));
            for id in offered.lost_runs.keys().filter(is_gone).cloned().collect::<Vec<_>>() {
                self.set_lost_run(&id, None)?;
            }
        }
        Ok(())
    }

    fn settle(&mut self) -> Result<()> {
        // Names first, since who gets a host depends on who has each name.
        let mut runs_before = BTreeMap::new();
        while let Some(name) = self.table.offered.unsettled.pop_first() {
            if runs_before.contains_key(&name) {
                continue;
            }
            let winner = self.choose_winner(&name)?;
            let before = self.table.offered.set_winner(&name, winner);
            runs_before.insert(name, before.and_then(|before| before.run));
        }
        runs_before.into_iter().try_for_each(|(name, run)| self.put_in_force(&name, run))
    }

    fn is_stored(&self, name: &str) -> bool {
        self.table.get(name.as_bytes()).is_some_and(|entry| entry.source.is_none())
    }

    fn choose_winner(&mut self, name: &str) -> Result<Option<Winner>> {
        let offered = &self.table.offered;
        let ranks = offered.by_name.get(name).into_iter().flatten();
        let rivals: Vec<(&Rank, &Offer)> = ranks.map(|rank| (rank, &offered.all[&rank.key()].offer)).collect();
        let has_lost =
            |rank: &Rank| rank.key().0 == RouteSource::Docker && offered.lost_runs.contains_key(&rank.key().1);
        let eligible = || rivals.iter().filter(|(rank, _)| !self.is_stored(name) && !has_lost(rank));
        let holder = offered.holder_of(name);
        let is_kept_for_service =
            holder.is_some_and(|(source, owner)| source == RouteSource::Docker && !owner.starts_with(LONE_CONTAINER));
        let of_file = eligible().find(|(rank, _)| rank.key().0 == RouteSource::File);
        let of_holder = || eligible().find(|(_, offer)| holder.is_some_and(|(_, owner)| *owner == offer.owner));
        // A service that is being made again has no container for a moment, and a stopped stranger is no heir.
        let oldest = || eligible().find(|(_, offer)| !is_kept_for_service || offer.run.is_some());
        let stranger = || oldest().filter(|_| !offered.has_faulty_holder(name));
        let owner = of_file.or_else(of_holder).or_else(stranger).map(|(_, offer)| &offer.owner);
        let serving = offered.winners.get(name).map(|winner| &winner.rank);
        // Among replicas, the one that serves goes on for as long as it runs, so that its sockets stay open.
        let winner = eligible().filter(|(_, offer)| Some(&offer.owner) == owner).min_by_key(|(rank, offer)| {
            let is_serving = Some(*rank) == serving && offer.run.is_some();
            (!is_serving, offer.route.as_ref().is_none_or(|route| route.asleep))
        });

        let holder = match winner {
            Some((_, offer)) => Some(offer.subject.clone()),
            None => self.is_stored(name).then(|| "a stored route".to_owned()),
        };
        let losers = rivals.iter().filter(|(rank, _)| winner.is_none_or(|(winning, _)| winning != rank));
        let losers: Vec<_> = losers
            .map(|(rank, offer)| {
                let is_replica = Some(&offer.owner) == owner && !has_lost(rank);
                let loss = (!is_replica).then(|| lost_name(name, holder.as_deref()));
                (rank.key(), loss, offer.run.clone().filter(|_| !is_replica && !has_lost(rank)))
            })
            .collect();
        let winner = winner.map(|&(rank, offer)| Winner {
            rank: rank.clone(),
            run: offer.run.clone(),
            hosts: offer.route.iter().flat_map(|route| route.hosts.clone()).collect(),
        });
        for (key, loss, newly_lost_run) in losers {
            self.set_losses(&key, Vec::from_iter(loss));
            if newly_lost_run.is_some() {
                self.set_lost_run(&key.1, newly_lost_run)?;
            }
        }
        Ok(winner)
    }

    /// Makes the table's entry for a name that of its winner, less what others have.
    fn put_in_force(&mut self, name: &str, run_before: Option<String>) -> Result<()> {
        let won = self.table.offered.winners.get(name).map(|winner| winner.rank.key()).and_then(|key| {
            let offer = self.table.offered.all.get(&key)?.offer.clone();
            Some((key, offer.route?, offer.owner, offer.run))
        });
        let is_present = self.table.get(name.as_bytes()).is_some_and(|entry| entry.source.is_some());
        let goes_on =
            won.as_ref().zip(self.table.offered.holders.get(name)).is_some_and(|(won, holder)| won.2 == holder.owner);
        if !goes_on {
            let offered = &self.table.offered;
            let left = offered.holders.get(name).map(|holder| Vacancy {
                source: holder.source,
                owner: holder.owner.clone(),
                since: self.now,
                may_be_misspelt: false,
            });
            let vacancy = left.or_else(|| offered.vacancies.get(name).cloned());
            self.set_holder(name, None)?;
            if is_present {
                self.table.remove(name);
                self.report(name, ChangeKind::Deleted);
            }
            if !self.hand_over(name, vacancy, won.as_ref().map(|won| won.2.as_str()))? {
                return Ok(());
            }
        }
        let Some((key, mut route, owner, run)) = won else { return Ok(()) };
        let losses = self.remove_what_others_have(name, &mut route);
        self.set_losses(&key, losses);
        let holder = self.table.offered.holders.get(name);
        route.created = holder.map_or(self.now, |holder| holder.since);
        let holder = Holder { source: key.0, owner, since: route.created, block: route.port_block };
        self.set_holder(name, Some(holder))?;

        let is_interrupted = goes_on && run_before.is_some() && run_before != run;
        if is_interrupted || self.table.get(name.as_bytes()).is_none_or(|entry| entry.route != route) {
            self.table.insert(name, Record::stamp_at(self.now), route, Some(key.0), self.applied);
            self.report(name, if is_interrupted { ChangeKind::Interrupted } else { ChangeKind::Put });
        }
        Ok(())
    }

    fn remove_what_others_have(&self, name: &str, route: &mut Route) -> Vec<String> {
        let mut losses = Vec::new();
        route.hosts.retain(|host| {
            let other = self.table.holder_of(host.as_bytes()).filter(|&holder| holder != name);
            losses
                .extend(other.map(|holder| format!("hosts: {host} belongs to the route {holder}; remove it from one")));
            other.is_none()
        });
        route.port_block = route.port_block.filter(|&block| {
            let reserved = self.table.holds.reserved.holders(block).filter(|&holder| holder != name);
            let other = self.table.blocks.holders(block).chain(reserved).next();
            losses.extend(other.map(|holder| format!("{}; give one of them other ports", block.conflict_with(holder))));
            other.is_none()
        });
        if let Some(problem) = route.port_block.and_then(|block| self.unfinished_rest(name, block)) {
            losses.push(problem);
            route.port_block = None;
        }
        losses
    }

    /// Says why a block that is new to this name must wait: it may still lead to its last tenant.
    fn unfinished_rest(&self, name: &str, block: Block) -> Option<String> {
        if self.table.offered.holders.get(name).is_some_and(|holder| holder.block == Some(block)) {
            return None;
        }
        let holds = &self.table.holds;
        let gateways = holds.live_gateways(self.now);
        let mut rests = holds.rests_on(block).map(|stored| &stored.value).filter(|rest| rest.route != name);
        rests.find_map(|rest| {
            Some(rest.still_forwarded(&format!("port_block: {block} waits"), rest.awaited(&gateways)?))
        })
    }

    fn set_losses(&mut self, key: &Key, losses: Vec<String>) {
        let Some(standing) = self.table.offered.all.get_mut(key) else { return };
        let news = losses.iter().filter(|loss| !standing.losses.contains(loss));
        self.applied.warnings.extend(news.map(|loss| format!("{}: {loss}", standing.offer.subject)));
        standing.losses = losses;
    }

    fn set_holder(&mut self, name: &str, holder: Option<Holder>) -> Result<()> {
        let old = self.table.offered.holders.remove(name);
        self.table.offered.holders.extend(holder.clone().map(|holder| (name.to_owned(), holder)));
        if old == holder {
            return Ok(());
        }
        let kept = holder.as_ref().and_then(|holder| holder.block);
        let is_freed = |block: &_| kept != Some(*block) && self.table.blocks.is_free(*block);
        if let Some(block) = old.and_then(|old| old.block).filter(is_freed) {
            self.applied.records.push(self.table.holds.start_rest(name, block, self.now)?);
        }
        self.note(format!("{HOLDER_PREFIX}{name}"), holder.as_ref())
    }

    fn set_lost_run(&mut self, container: &str, run: Option<String>) -> Result<()> {
        self.note(format!("{LOSS_PREFIX}{container}"), run.as_ref())?;
        match run {
            Some(run) => self.table.offered.lost_runs.insert(container.to_owned(), run),
            None => self.table.offered.lost_runs.remove(container),
        };
        Ok(())
    }

    pub(super) fn note(&mut self, key: String, value: Option<&impl Serialize>) -> Result<()> {
        self.applied.notes.push(Record::new(key, None, value, self.now)?);
        Ok(())
    }

    fn report(&mut self, name: &str, kind: ChangeKind) {
        self.applied.routes.push(Changed { name: name.to_owned(), kind });
    }
}

fn lost_name(name: &str, holder: Option<&str>) -> String {
    match holder {
        Some(holder) => format!("name: {name} belongs to {holder}; give this one another name"),
        None => format!("name: {name} was another's until lately; restart it to take the name"),
    }
}
