//! A route as it is stored, and as the API takes it.

use super::alias::{host_list, path_list};
use super::block::Block;
use super::share::{Share, WrittenShare, WrittenShares};
use crate::base::error::{Error, Result};
use crate::base::record::Record;
use crate::base::time::Time;
use crate::credential::revocation::bound::Bound;
use crate::credential::who::Who;
use crate::http::names::{Upstream, check_port};
use crate::limit::Rate;
use serde::de::IgnoredAny;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Number;
use std::collections::BTreeMap;

/// The stored form. Fields may be added, with defaults; none may change.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Route {
    pub upstream: Upstream,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ports: Vec<u16>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hosts: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub paths: Vec<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub public: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub public_ports: Vec<u16>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub limit: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub port_block: Option<Block>,
    /// It is never dialled, since its address may be someone else's by now.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub asleep: bool,
    /// By port. The keys are text, which is all that serde can read from a flattened map.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub protocols: BTreeMap<String, Protocol>,
    /// Boxed, since most routes have none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub owner: Option<Box<Who>>,
    /// A later bound ends a stored route's owner, whom a node that had missed it may have written again.
    /// This then stays, since the route has had an owner.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub owner_since: Option<Time>,
    pub created: Time,
}

/// How to speak to a port.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Protocol {
    Http,
    Https,
    H2c,
}

impl Protocol {
    pub fn name(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Https => "https",
            Self::H2c => "h2c",
        }
    }
}

/// A request's body. What a read adds is ignored, so a route can be read, edited and put back.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RouteBody {
    pub name: Option<String>,
    upstream: Upstream,
    ports: Option<Vec<Number>>,
    hosts: Option<Vec<String>>,
    paths: Option<Vec<String>>,
    public: Option<bool>,
    public_ports: Option<Vec<Number>>,
    limit: Option<String>,
    /// Only an import may choose it.
    pub port_block: Option<Block>,
    asleep: Option<bool>,
    protocols: Option<BTreeMap<String, Protocol>>,
    #[serde(default)]
    pub owner: WrittenOwner,
    #[serde(default, deserialize_with = "null_as_empty")]
    shares: Option<Vec<WrittenShare>>,
    /// See [`super::share::digest`].
    pub shares_digest: Option<String>,
    /// A route from a container or a file has one when it is read.
    pub source: Option<String>,
    #[serde(rename = "last_activity")]
    _last_activity: Option<IgnoredAny>,
    #[serde(rename = "bytes_in")]
    _bytes_in: Option<IgnoredAny>,
    #[serde(rename = "bytes_out")]
    _bytes_out: Option<IgnoredAny>,
    #[serde(rename = "connections")]
    _connections: Option<IgnoredAny>,
    #[serde(rename = "healthy")]
    _healthy: Option<IgnoredAny>,
    #[serde(rename = "down_since")]
    _down_since: Option<IgnoredAny>,
}

#[derive(Debug, Default, PartialEq)]
pub enum WrittenOwner {
    /// A write keeps the route's.
    #[default]
    Absent,
    Null,
    Text(String),
}

impl<'de> Deserialize<'de> for WrittenOwner {
    fn deserialize<D: Deserializer<'de>>(json: D) -> std::result::Result<Self, D::Error> {
        Ok(Option::deserialize(json)?.map_or(Self::Null, Self::Text))
    }
}

/// Whoever sends `null` means that there be none, which must not pass for leaving them alone.
pub(super) fn null_as_empty<'de, D: Deserializer<'de>>(
    json: D,
) -> std::result::Result<Option<Vec<WrittenShare>>, D::Error> {
    Ok(Some(Option::deserialize(json)?.unwrap_or_default()))
}

impl RouteBody {
    pub fn owner(&self) -> Result<Option<Box<Who>>> {
        let WrittenOwner::Text(text) = &self.owner else { return Ok(None) };
        let owner = Who::parse(text).map_err(|problem| Error::field("owner", problem))?;
        if owner.is_anyone() {
            let problem = "anyone could then change its shares; name a person or a group, and share it with anyone";
            return Err(Error::field("owner", problem));
        }
        Ok(Some(Box::new(owner)))
    }

    pub(super) fn shares(&self) -> Result<Option<WrittenShares>> {
        self.shares.as_deref().map(WrittenShares::read).transpose()
    }

    /// For a label, a file or an import, whose shares are all that the route has.
    pub fn into_route_and_shares(self, created: Time) -> Result<(Route, Vec<Share>)> {
        let shares = self.shares()?.unwrap_or_default();
        let route = self.into_route(created)?;
        let shares = shares.into_checked(&route)?;
        Ok((route, shares))
    }

    /// Checks all that needs no table.
    pub fn into_route(self, created: Time) -> Result<Route> {
        let owner = self.owner()?;
        let (ports, public_ports) = (port_list("ports", self.ports)?, port_list("public_ports", self.public_ports)?);
        if let Some(port) = public_ports.iter().find(|port| ports.binary_search(port).is_err()) {
            return Err(Error::field("public_ports", format!("{port} is not forwarded; add it to ports too")));
        }
        let limit = self.limit.filter(|rate| !rate.is_empty());
        if let Some(rate) = &limit {
            Rate::parse(rate, None).map_err(|problem| Error::field("limit", problem))?;
        }
        let hosts = host_list(self.hosts.unwrap_or_default())?;
        let paths = path_list(self.paths.unwrap_or_default())?;
        let protocols = self.protocols.unwrap_or_default();
        let is_served = |port: &str| ports.iter().chain([&self.upstream.port]).any(|own| own.to_string() == port);
        if let Some(port) = protocols.keys().find(|port| !is_served(port)) {
            let problem = format!("{port:?} is neither the upstream's port nor a forwarded one; add it to ports");
            return Err(Error::field("protocols", problem));
        }
        Ok(Route {
            upstream: self.upstream,
            ports,
            hosts,
            paths,
            public: self.public == Some(true),
            public_ports,
            limit,
            port_block: self.port_block,
            asleep: self.asleep == Some(true),
            protocols,
            owner,
            owner_since: None,
            created,
        })
    }
}

impl Route {
    /// Where `port`, or the route itself, leads, and whether it is open to all.
    pub fn target(&self, port: Option<u16>) -> Option<(Upstream, bool)> {
        match port {
            None => Some((self.upstream.clone(), self.public)),
            Some(port) => {
                self.ports.contains(&port).then(|| (self.upstream.with_port(port), self.public_ports.contains(&port)))
            }
        }
    }

    /// Whether it forwards a port, or is public somewhere, and the other is not.
    pub fn opens_more_than(&self, other: &Self) -> bool {
        let exceeds = |own: &[u16], others: &[u16]| own.iter().any(|port| !others.contains(port));
        (self.public && !other.public)
            || exceeds(&self.ports, &other.ports)
            || exceeds(&self.public_ports, &other.public_ports)
    }

    pub fn drop_owner_ended_by(&mut self, bound: Option<Bound>) {
        if self.owner_since.zip(bound).is_some_and(|(since, bound)| !bound.inherited && since < bound.at) {
            self.owner = None;
        }
    }

    pub fn aliases(&self) -> impl Iterator<Item = &str> {
        self.hosts.iter().chain(&self.paths).map(String::as_str)
    }

    pub fn retain_aliases(&mut self, mut keeps: impl FnMut(&str) -> bool) {
        self.hosts.retain(|host| keeps(host));
        self.paths.retain(|path| keeps(path));
    }

    pub fn protocol_of(&self, port: u16) -> Option<Protocol> {
        // Most routes have none, and are spared the port's text.
        if self.protocols.is_empty() { None } else { self.protocols.get(&port.to_string()).copied() }
    }
}

/// Whether two records of one key hold routes that were created apart.
pub(crate) fn are_different_routes(one: &Record, other: &Record) -> bool {
    let created = |record: &Record| record.read::<Route>().ok().flatten().map(|route| route.created);
    created(one).zip(created(other)).is_some_and(|(one, other)| one != other)
}

fn port_list(field: &str, numbers: Option<Vec<Number>>) -> Result<Vec<u16>> {
    let ports = numbers.iter().flatten().map(|number| check_port(field, &number.to_string()));
    let mut ports = ports.collect::<Result<Vec<_>>>()?;
    ports.sort_unstable();
    ports.dedup();
    Ok(ports)
}
