//! Where a name and port lead, and what a change to that means for a request that is under way.

use super::Routes;
use super::entries::Entry;
use super::record::Protocol;
use super::share::Grants;
use super::table::Table;
use crate::base::time::Time;
use crate::http::names::{Upstream, parse_port};
use crate::limit::Rate;
use compact_str::CompactString;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

/// They go into a reply's header, which proxies in front limit to a few KiB.
const MAX_FRAMING_HOSTS: usize = 8;

#[derive(Serialize)]
pub struct Target {
    pub upstream: Upstream,
    pub protocol: Option<Protocol>,
    pub public: bool,
    pub asleep: bool,
    /// Tells the route from a later one of the same name.
    pub created: Time,
    #[serde(skip)]
    pub limit: Option<Rate>,
    #[serde(skip)]
    pub forwarded_ports: SmallVec<[u16; 8]>,
    /// Some of the route's custom hosts, if this is a forwarded port and not the upstream's own.
    #[serde(skip)]
    pub hosts_beside_port: Option<Vec<String>>,
}

/// Where a router sent a request.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Destination {
    name: String,
    port: String,
    upstream: String,
    protocol: String,
    created: Time,
    /// The request has no credential, and was let in because the route is public.
    as_public: bool,
}

#[derive(Serialize)]
pub(super) struct Review {
    /// `None` if the route or port is gone, or the name has gone to another route.
    target: Option<Target>,
    /// A new upstream ends nothing, so that a workspace can be moved under its open terminals.
    may_go_on: bool,
    /// A first dial may still go where the route has just moved from, as its open requests do.
    may_dial: bool,
    /// Anything more needs this: after a failed dial, the old address may be someone else's.
    is_unchanged: bool,
}

/// The routes whose turn to be probed has come.
#[derive(Serialize)]
pub(super) struct ProbeTurn<'a> {
    awake: Vec<Probed<'a>>,
    /// The next turn begins after this name.
    last: &'a str,
    /// How many the table has.
    routes: usize,
}

#[derive(Serialize)]
struct Probed<'a> {
    name: &'a str,
    upstream: &'a Upstream,
    created: Time,
}

impl Routes {
    /// Whether there is a route of this name, where it leads by that port, and its [`Routes::grants`].
    pub fn find(&self, name: &[u8], port: Option<&[u8]>) -> (bool, Option<Target>, Option<Grants>) {
        match self.read().get(name) {
            Some(entry) => (true, entry.describe_target(port), entry.grants()),
            None => (false, None, None),
        }
    }

    /// The name of the route that has this custom host.
    pub fn holder_of_host(&self, host: &[u8]) -> Option<CompactString> {
        self.read().aliases.holder_of_host(host).cloned()
    }

    /// The name of the route whose own path starts this one, and how many segments that has.
    pub fn holder_of_path(&self, path: &[u8]) -> Option<(CompactString, usize)> {
        self.read().aliases.holder_of_path(path).map(|(name, depth)| (name.clone(), depth))
    }
}

impl Entry {
    /// `port` is as a request spells it.
    pub fn target(&self, port: Option<&[u8]>) -> Option<(Upstream, bool)> {
        self.route.target(port.map_or(Some(None), |port| parse_port(port).map(Some))?)
    }

    fn describe_target(&self, port: Option<&[u8]>) -> Option<Target> {
        let (upstream, public) = self.target(port)?;
        let route = &self.route;
        let hosts = || route.hosts.iter().take(MAX_FRAMING_HOSTS).cloned().collect();
        Some(Target {
            protocol: route.protocol_of(upstream.port),
            public,
            asleep: route.asleep,
            created: route.created,
            limit: self.rate,
            forwarded_ports: route.ports.iter().copied().collect(),
            hosts_beside_port: (upstream.port != route.upstream.port).then(hosts),
            upstream,
        })
    }
}

impl Table {
    /// An empty port is the route's own upstream.
    pub(super) fn target_named(&self, name: &str, port: &str) -> Option<Target> {
        self.get(name.as_bytes())?.describe_target((!port.is_empty()).then_some(port.as_bytes()))
    }

    /// At the table's end, it goes on from the start.
    pub(super) fn next_probes<'a>(&'a self, after: &'a str, count: usize) -> ProbeTurn<'a> {
        let mut turn = ProbeTurn { awake: Vec::new(), last: after, routes: self.routes.len() };
        for Entry { name, route, .. } in self.routes.after(after).chain(self.routes.iter()).take(count.min(turn.routes))
        {
            turn.last = name;
            if !route.asleep {
                turn.awake.push(Probed { name, upstream: &route.upstream, created: route.created });
            }
        }
        turn
    }

    pub(super) fn review(&self, to: &Destination) -> Review {
        let target = self.target_named(&to.name, &to.port).filter(|target| target.created == to.created);
        let open = target.as_ref().filter(|target| target.public || !to.as_public);
        let awake = open.filter(|target| !target.asleep);
        let is_same = |target: &Target| {
            target.upstream.to_string() == to.upstream && target.protocol.map_or("", Protocol::name) == to.protocol
        };
        Review {
            may_go_on: open.is_some(),
            may_dial: awake.is_some(),
            is_unchanged: awake.is_some_and(is_same),
            target,
        }
    }
}
