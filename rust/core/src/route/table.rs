//! The routes in memory, and the questions that a host asks of them.

use super::addresses::Addresses;
use super::alias::Aliases;
use super::audiences::TakenNames;
use super::block::Blocks;
use super::entries::{Entries, Entry};
use super::holds::{GATEWAY_PREFIX, Holds, NamedReservation, RESERVATION_PREFIX, REST_PREFIX, RestingBlock};
use super::login_host::check_login_host;
use super::record::Route;
use super::review::Destination;
use super::share::{Names, SHARE_PREFIX, Share, StoredShares};
use super::source::{RouteSource, StandingOffers};
use super::{Fence, PublicUrl};
use crate::base::error::{Error, Result};
use crate::base::record::Record;
use crate::base::time::Time;
use crate::credential::revocation::bound::{self, Bounds};
use crate::credential::who::Person;
use crate::http::names::{Upstream, request_host};
use crate::http::pattern::{Pattern, PatternSpec};
use crate::limit::Rate;
use compact_str::CompactString;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

pub(super) const KEY_PREFIX: &str = "route/";
/// A listing comes in pages, so that requests get their turn at the table in between.
const PAGE: usize = 250;

#[derive(Default)]
pub struct Routes(RwLock<Table>);

#[derive(Default)]
pub(super) struct Table {
    pub routes: Entries,
    /// The names of the routes, by their custom hosts and own paths.
    pub aliases: Aliases<CompactString>,
    /// The stored routes' blocks.
    pub blocks: Blocks,
    pub holds: Holds,
    pub bounds: Bounds,
    pub addresses: Addresses,
    pub shares: StoredShares,
    /// The routes, by whom they are open to.
    pub names: Names,
    /// What files and containers ask for. The routes that they get are among `routes`.
    pub offered: StandingOffers,
}

/// What a change has done to the table, in order.
#[derive(Default, Serialize)]
pub struct Applied {
    pub(super) routes: Vec<Changed>,
    pub(super) resting: Vec<RestingBlock>,
    /// Forwarded ports whose address has become another route's upstream.
    pub(super) displaced: Vec<Displaced>,
    /// For each interrupted route, the addresses of its replicas that run on.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) spared: BTreeMap<String, Vec<String>>,
    /// For the host to keep on this node, and to hand back with its first offers after a restart.
    pub(super) notes: Vec<Record>,
    /// For the host to store and apply: the rests of blocks that a file has freed, the bounds of sources' names,
    /// and what ends the shares of a port that a source has removed.
    pub(super) records: Vec<Record>,
    /// The sources' problems that are new, for the log.
    pub(super) warnings: Vec<String>,
    /// Someone may have lost a route that they owned or that was shared with them.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(super) ends_access: bool,
    /// A change to a source has more steps to go.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(super) is_unfinished: bool,
}

#[derive(Serialize)]
pub(super) struct Displaced {
    name: String,
    port: String,
}

#[derive(Serialize)]
pub(super) struct Changed {
    pub name: String,
    pub kind: ChangeKind,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum ChangeKind {
    Put,
    /// A put after which the route's open requests lead nowhere, unless they are `spared`: a container has stopped.
    Interrupted,
    Deleted,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Query {
    Count {},
    Get {
        name: String,
    },
    /// Those of the routes that exist.
    GetMany {
        names: Vec<String>,
    },
    Reservations {},
    Bounds {},
    /// Why each route that has the audience of another service, or the login's host, should go.
    TakenNames {
        audiences: TakenNames,
        login_host: Option<String>,
        #[serde(default)]
        patterns: Vec<PatternSpec>,
    },
    /// Answers with [`super::Workspaces`].
    WorkspacesOf {
        person: Person,
    },
    /// Answers with [`super::Opening`].
    Opening {
        name: String,
        port: String,
        host: String,
        patterns: Vec<PatternSpec>,
    },
    /// Whether a forwarded port may be dialled.
    ForwardedPort {
        name: String,
        port: String,
        fence: Fence,
    },
    /// How many routes a source gives, and its problems.
    Source {
        source: RouteSource,
    },
    /// The containers that could serve a route, if there are several.
    Replicas {
        name: String,
    },
    /// The next page, in order of name. An empty one is the last.
    List {
        after: String,
    },
    /// Where a name and port lead now, if anywhere.
    Target {
        name: String,
        port: String,
    },
    /// The routes whose turn to be probed comes after that name's.
    NextProbes {
        after: String,
        count: usize,
    },
    /// What has become of a running request's route.
    Review(Destination),
    Endpoint {
        name: String,
        public_url: PublicUrl,
    },
    Ingress {
        after: String,
        public_url: PublicUrl,
    },
    HasHost {
        host: String,
        patterns: Vec<PatternSpec>,
    },
}

impl Routes {
    pub(super) fn read(&self) -> RwLockReadGuard<'_, Table> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn write(&self) -> RwLockWriteGuard<'_, Table> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// Applies the records that are about routes and their ports.
    pub fn apply(&self, records: &[Record]) -> Result<()> {
        self.apply_and_report(records, Time(0)).map(drop)
    }

    pub fn apply_and_report(&self, records: &[Record], now: Time) -> Result<Applied> {
        let mut table = self.write();
        let mut applied = Applied::default();
        let last_of: BTreeMap<&str, &Record> = records.iter().map(|record| (&*record.key, record)).collect();
        let mut reshared = BTreeSet::new();
        for record in records {
            if let Some(name) = record.key.strip_prefix(KEY_PREFIX) {
                let route: Option<Route> = record.read()?;
                // Nobody could see a route that a later record ends, so its deletion must not be reported either.
                if route.is_none() || last_of[&*record.key].value.is_some() {
                    table.set_stored(name, record.stamp, route, &mut applied);
                }
            } else if let Some(name) = bound::name_in(record) {
                table.apply_bound(name, record, now, &mut applied)?;
                reshared.insert(name);
            } else if record.key.starts_with(SHARE_PREFIX) {
                reshared.insert(table.shares.apply(record)?);
            } else {
                applied.resting.extend(table.apply_to_holds(record)?);
            }
        }
        table.renew_access(reshared, &mut applied);
        table.settle_offers(now, &mut applied)?;
        Ok(applied)
    }

    /// The answer to `GET /gateways`.
    pub fn describe_gateways(&self, now: Time) -> Value {
        super::gateway::describe(&self.read().holds, now)
    }

    pub fn query(&self, query: &Query, now: Time) -> Result<Value> {
        let table = self.read();
        Ok(match query {
            Query::Count {} => json!(table.routes.len()),
            Query::Get { name } => json!(table.require(name)?.show(now)),
            Query::GetMany { names } => {
                json!(names.iter().filter_map(|name| Some(table.get(name.as_bytes())?.show(now))).collect::<Vec<_>>())
            }
            Query::Reservations {} => {
                let named = table
                    .holds
                    .reservations
                    .iter()
                    .map(|(name, stored)| NamedReservation { name: name.clone(), port_block: stored.value.port_block });
                json!(named.collect::<Vec<_>>())
            }
            Query::Bounds {} => json!(table.list_bounds()),
            Query::TakenNames { audiences, login_host, patterns } => {
                let patterns = patterns.iter().map(Pattern::new).collect::<Result<Vec<_>>>()?;
                let check = |Entry { name, route, .. }: &Entry| {
                    audiences.check(name).and_then(|()| check_login_host(login_host.as_deref(), &patterns, name, route))
                };
                let problems = table.entries().filter_map(|entry| Some(check(entry).err()?.message));
                json!(problems.take(PAGE).collect::<Vec<_>>())
            }
            Query::WorkspacesOf { person } => json!(table.workspaces_of(person, now)),
            Query::Opening { name, port, host, patterns } => {
                let patterns = patterns.iter().map(Pattern::new).collect::<Result<Vec<_>>>()?;
                json!(table.opening(name, port, host, &patterns))
            }
            Query::ForwardedPort { name, port, fence } => {
                let target = table.target(name.as_bytes(), Some(port.as_bytes()));
                let verdict = target.map(|(entry, to, _)| table.judge_forwarded(name, &entry.route, to.port, fence));
                json!(verdict.unwrap_or_default())
            }
            Query::Source { source } => table.describe_source(*source),
            Query::Replicas { name } => json!(table.offered.ready_replicas(name)),
            Query::List { after } => json!(table.page(after).map(|entry| entry.show(now)).collect::<Vec<_>>()),
            Query::Target { name, port } => json!(table.target_named(name, port)),
            Query::NextProbes { after, count } => json!(table.next_probes(after, *count)),
            Query::Review(destination) => json!(table.review(destination)),
            Query::Endpoint { name, public_url } => {
                crate::http::names::check_name(name)?;
                let upstream = table.get(name.as_bytes()).map(|entry| &entry.route.upstream);
                json!({
                    "routed": upstream.is_some(),
                    "url": upstream.map_or(String::new(), |_| public_url.of(name)),
                    "internal_host": upstream.map_or(String::new(), |upstream| upstream.host.to_string()),
                    "internal_port": upstream.map_or(0, |upstream| upstream.port),
                })
            }
            Query::Ingress { after, public_url } => {
                let routes =
                    table.page(after).map(|entry| json!({ "service": entry.name, "url": public_url.of(&entry.name) }));
                json!({ "type": "caddy", "domain": public_url.domain(), "routes": routes.collect::<Vec<_>>() })
            }
            Query::HasHost { host, patterns } => {
                let patterns = patterns.iter().map(Pattern::new).collect::<Result<Vec<_>>>()?;
                json!(table.has_host(&request_host(host.as_bytes()), &patterns))
            }
        })
    }
}

impl Table {
    pub fn get(&self, name: &[u8]) -> Option<&Entry> {
        self.routes.get(name)
    }

    pub fn require(&self, name: &str) -> Result<&Entry> {
        crate::http::names::check_name(name)?;
        self.get(name.as_bytes()).ok_or_else(|| Error::new(404, "no_route", format!("there is no route named {name}")))
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.routes.iter()
    }

    /// The stored routes' aliases that clash with this one, each with its route's name.
    pub fn stored_clashes<'a>(&'a self, alias: &str) -> impl Iterator<Item = (&'a str, &'a str)> {
        let clashes = self.aliases.clashing(alias).map(|(taken, name)| (taken, name.as_str()));
        clashes.filter(|(_, name)| self.get(name.as_bytes()).is_some_and(|entry| entry.source.is_none()))
    }

    pub fn target(&self, name: &[u8], port: Option<&[u8]>) -> Option<(&Entry, Upstream, bool)> {
        let entry = self.get(name)?;
        let (upstream, public) = entry.target(port)?;
        Some((entry, upstream, public))
    }

    pub fn has_host(&self, host: &[u8], patterns: &[Pattern]) -> bool {
        let matches = patterns.iter().filter_map(|pattern| Some((pattern.rank(), pattern.match_host(host)?)));
        match matches.max_by_key(|(rank, _)| *rank) {
            Some((_, captures)) => self.target(captures.name, captures.port).is_some(),
            None => self.aliases.holder_of_host(host).is_some(),
        }
    }

    fn page(&self, after: &str) -> impl Iterator<Item = &Entry> {
        self.routes.after(after).take(PAGE)
    }

    fn apply_to_holds(&mut self, record: &Record) -> Result<Option<RestingBlock>> {
        if record.key.starts_with(RESERVATION_PREFIX) {
            self.offered.reconsider_blocks();
        } else {
            self.offered.reconsider_lost_blocks();
        }
        self.holds.apply(record)
    }

    fn set_stored(&mut self, name: &str, stamp: i64, route: Option<Route>, applied: &mut Applied) {
        let change = |kind| Changed { name: name.to_owned(), kind };
        let is_from_source = self.get(name.as_bytes()).is_some_and(|entry| entry.source.is_some());
        if is_from_source && route.is_none() {
            return;
        }
        if !is_from_source {
            self.unindex(name);
        }
        if (is_from_source || route.is_none()) && self.remove(name, applied) {
            applied.routes.push(change(ChangeKind::Deleted));
        }
        if let Some(mut route) = route {
            route.drop_owner_ended_by(self.bounds.get(name));
            applied.routes.push(change(ChangeKind::Put));
            self.index(name, &route);
            self.insert(name, stamp, route, None, applied);
        }
    }

    fn index(&mut self, name: &str, route: &Route) {
        self.offered.reconsider(name, route);
        if let Some(block) = route.port_block {
            self.blocks.insert(block, name);
        }
    }

    fn unindex(&mut self, name: &str) {
        let Some(Entry { route, .. }) = self.routes.get(name.as_bytes()) else { return };
        self.offered.reconsider(name, route);
        if let Some(block) = route.port_block {
            self.blocks.remove(block, name);
        }
    }

    /// A route from a source comes with the shares of its label or file.
    pub fn insert(
        &mut self,
        name: &str,
        stamp: i64,
        route: Route,
        source: Option<(RouteSource, &[Share])>,
        applied: &mut Applied,
    ) {
        let old = self.routes.get(name.as_bytes());
        if let Some(old) = old {
            applied.ends_access |= old.has_users_beyond(&route.ports);
            self.addresses.remove(name, &old.route);
            old.route.aliases().for_each(|alias| self.aliases.remove(alias, |holder| holder == name));
        }
        route.aliases().for_each(|alias| self.aliases.insert(alias, name.into()));
        let displaced = self.addresses.displaced_by(&route).into_iter();
        applied.displaced.extend(displaced.map(|name| Displaced { name, port: route.upstream.port.to_string() }));
        self.addresses.insert(name, &route);
        let rate = route.limit.as_deref().and_then(|rate| Rate::parse(rate, None).ok());
        let (source, fixed) = source.unzip();
        let mut entry = Entry { name: name.into(), stamp, route, source, rate, access: None };
        entry.access = self.access_to(&entry, fixed.unwrap_or_default());
        applied.ends_access |=
            self.names.replace(name, old.and_then(|old| old.access.as_deref()), entry.access.as_deref());
        self.routes.insert(entry);
    }

    /// Returns whether there was such a route.
    pub fn remove(&mut self, name: &str, applied: &mut Applied) -> bool {
        let Some(old) = self.routes.remove(name) else { return false };
        applied.ends_access |= self.names.replace(name, old.access.as_deref(), None);
        self.addresses.remove(name, &old.route);
        old.route.aliases().for_each(|alias| self.aliases.remove(alias, |holder| holder == name));
        true
    }
}

/// Whether a record is of a kind that the API deletes.
pub(crate) fn is_route_or_hold(record: &Record) -> bool {
    [KEY_PREFIX, SHARE_PREFIX, RESERVATION_PREFIX, REST_PREFIX, GATEWAY_PREFIX]
        .iter()
        .any(|prefix| record.key.starts_with(prefix))
}
