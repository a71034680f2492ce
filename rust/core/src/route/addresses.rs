//! Where workspaces share a machine, a forwarded port could lead to another workspace, or to one of
//! the operator's services. These are the addresses that awake routes have.

use super::Fence;
use super::record::Route;
use super::table::Table;
use crate::http::names::Host;
use compact_str::CompactString;
use serde::Serialize;
use std::collections::BTreeSet;
use std::net::Ipv4Addr;

/// With more host names than this on one port, each workspace has its own, and they are compared as text.
const MOST_NAMES_TO_RESOLVE: usize = 32;

/// A port on a host, the port of its route's upstream, and that route's name.
type Use = (u16, Host, u16, CompactString);

#[derive(Default)]
pub(super) struct Addresses {
    upstreams: BTreeSet<Use>,
    forwarded: BTreeSet<Use>,
}

/// Another route that has an address.
pub(super) struct Rival<'a> {
    pub name: &'a str,
    pub is_upstream: bool,
}

/// Whether a forwarded port may be dialled.
#[derive(Default, Serialize)]
pub(super) struct PortVerdict {
    /// If there are any, nothing is judged yet: resolve these host names and ask again.
    pub resolve: Vec<String>,
    pub problem: Option<String>,
}

impl Addresses {
    pub fn insert(&mut self, name: &str, route: &Route) {
        for one in uses(name, route) {
            self.set_for(&one).insert(one);
        }
    }

    pub fn remove(&mut self, name: &str, route: &Route) {
        for one in uses(name, route) {
            self.set_for(&one).remove(&one);
        }
    }

    fn set_for(&mut self, (port, _, upstream_port, _): &Use) -> &mut BTreeSet<Use> {
        if port == upstream_port { &mut self.upstreams } else { &mut self.forwarded }
    }

    /// The routes that have this port on one of these hosts, and another upstream than `route`.
    pub fn rivals<'a>(&'a self, route: &Route, port: u16, hosts: &'a [Host]) -> impl Iterator<Item = Rival<'a>> {
        let own = route.upstream.port;
        let of = move |set: &'a BTreeSet<Use>, is_upstream| {
            let uses = hosts.iter().flat_map(move |host| with_other_upstream(set, port, host, own));
            uses.map(move |(_, _, _, name)| Rival { name, is_upstream })
        };
        of(&self.upstreams, true).chain(of(&self.forwarded, false))
    }

    /// The routes that forward the address of this route's upstream, as far as that shows without a resolver.
    pub fn displaced_by(&self, route: &Route) -> Vec<String> {
        let (host, port) = (&route.upstream.host, route.upstream.port);
        if route.asleep || self.forwarded.range(first_on(port)..).next().is_none_or(|next| next.0 != port) {
            return Vec::new();
        }
        let hosts = Fence::default().spellings_of(host);
        let uses = hosts.iter().flat_map(|host| with_other_upstream(&self.forwarded, port, host, port));
        uses.map(|(_, _, _, name)| name.to_string()).collect()
    }

    /// The host names that have this port, unless they are too many to resolve.
    pub fn host_names_on(&self, port: u16) -> Vec<Host> {
        let mut names = BTreeSet::new();
        for set in [&self.upstreams, &self.forwarded] {
            let mut after: Use = (port, Host::Name("".into()), u16::MAX, "~".into());
            while let Some((_, host, _, _)) = set.range(&after..).next().filter(|next| next.0 == port) {
                after.1 = host.clone();
                names.insert(host);
                if names.len() > MOST_NAMES_TO_RESOLVE {
                    return Vec::new();
                }
            }
        }
        names.into_iter().cloned().collect()
    }
}

fn uses<'a>(name: &'a str, route: &'a Route) -> impl Iterator<Item = Use> {
    let ports = [route.upstream.port].into_iter().chain(route.ports.iter().copied()).filter(|_| !route.asleep);
    ports.map(move |port| (port, route.upstream.host.clone(), route.upstream.port, name.into()))
}

fn first_on(port: u16) -> Use {
    (port, Host::Address(Ipv4Addr::UNSPECIFIED.into()), 0, CompactString::default())
}

/// Two ranges, since thousands of routes may have one upstream. No name sorts after `~`.
fn with_other_upstream<'a>(
    set: &'a BTreeSet<Use>,
    port: u16,
    host: &Host,
    own: u16,
) -> impl Iterator<Item = &'a Use> + use<'a> {
    let key = |upstream_port: u16, name: &str| -> Use { (port, host.clone(), upstream_port, name.into()) };
    set.range(key(0, "")..key(own, "")).chain(set.range(key(own, "~")..=key(u16::MAX, "~")))
}

/// Judges a forwarded port. `others` are host names that may be its machine's too, and `rival_among`
/// finds the route, if any, that has the better right to the port on some hosts.
pub(super) fn judge_port(
    route: &Route,
    port: u16,
    others: &[Host],
    fence: &Fence,
    rival_among: impl FnOnce(&[Host]) -> Option<String>,
) -> PortVerdict {
    if port == route.upstream.port {
        return PortVerdict::default();
    }
    let others: Vec<Host> = others.iter().cloned().chain(fence.neighbours_on(port).map(|(host, _)| host)).collect();
    let unresolved = others.iter().chain([&route.upstream.host]).filter_map(|host| fence.unresolved(host));
    let resolve: Vec<String> = unresolved.map(str::to_owned).collect();
    if !resolve.is_empty() {
        return PortVerdict { resolve, problem: None };
    }
    let mut hosts = fence.spellings_of(&route.upstream.host);
    let is_same = |other: &&Host| fence.spellings_of(other).iter().any(|spelling| hosts.contains(spelling));
    let same: Vec<Host> = others.iter().filter(is_same).cloned().collect();
    hosts.extend(same);
    let holder = fence.neighbours_on(port).find(|(host, _)| hosts.contains(host)).map(|(_, what)| what.to_owned());
    let holder = holder.or_else(|| rival_among(&hosts).map(|name| format!("an address of the route {name}")));
    let target = route.upstream.with_port(port);
    PortVerdict { resolve, problem: holder.map(|holder| format!("{target} is {holder}; forward another port")) }
}

impl Table {
    /// For a request. Two routes can come to have one address by a merge, a source or a changed DNS record.
    pub(super) fn judge_forwarded(&self, name: &str, route: &Route, port: u16, fence: &Fence) -> PortVerdict {
        judge_port(route, port, &self.addresses.host_names_on(port), fence, |hosts| {
            let mut rivals = self.addresses.rivals(route, port, hosts);
            rivals.find(|rival| self.comes_before(rival, name, route)).map(|rival| rival.name.to_owned())
        })
    }

    /// An upstream wins over a forwarded port, and of two forwarded ports the older route's.
    pub(super) fn comes_before(&self, rival: &Rival, name: &str, route: &Route) -> bool {
        let is_older = |entry: &super::entries::Entry| (entry.route.created, rival.name) < (route.created, name);
        rival.is_upstream || self.get(rival.name.as_bytes()).is_some_and(is_older)
    }
}
