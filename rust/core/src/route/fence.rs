//! Where a route may lead. The same rule holds when a route is stored and at each dial.

use crate::base::error::{Error, Result};
use crate::http::names::{Host, Upstream, host_name};
use ipnet::IpNet;
use serde::Deserialize;
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Fence {
    pub allow: AllowList,
    /// The edge's own services.
    pub own: Vec<OwnService>,
    /// What the config calls or proxies to. The operator may give one a route, but no forwarded port may reach it.
    pub neighbours: Vec<Neighbour>,
    /// This machine's addresses, besides loopback.
    pub local: Vec<IpAddr>,
    /// What the host's resolver gave for each name: nothing, if it does not resolve.
    pub resolved: BTreeMap<String, Vec<IpAddr>>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OwnService {
    /// Such as "this Caddy's admin endpoint".
    pub what: String,
    /// Its host as configured, and what that resolves to. Neither means every local address.
    #[serde(default)]
    pub host: String,
    #[serde(default)]
    pub addresses: Vec<IpAddr>,
    pub ports: (u16, u16),
    /// If it is on this machine, keep out its port on all of the machine's addresses.
    #[serde(default)]
    pub whole_machine: bool,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Neighbour {
    /// Such as "the wake URL's address".
    pub what: String,
    /// A name or an address.
    pub host: String,
    pub ports: (u16, u16),
}

/// `allow_upstream`. An empty list allows whatever is not forbidden.
#[derive(Debug, Default, Deserialize)]
#[serde(try_from = "Vec<String>")]
pub struct AllowList {
    networks: Vec<IpNet>,
    /// Whole names, or suffixes that start with a dot.
    names: Vec<String>,
}

impl TryFrom<Vec<String>> for AllowList {
    type Error = Error;

    fn try_from(entries: Vec<String>) -> Result<Self> {
        let mut list = Self::default();
        for entry in entries {
            let (dot, name) = entry.strip_prefix("*.").map_or(("", &*entry), |suffix| (".", suffix));
            if let Ok(network) = entry.parse().or_else(|_| entry.parse().map(|ip: IpAddr| ip.to_canonical().into())) {
                list.networks.push(network);
            } else if let Some(name) = host_name(name) {
                list.names.push(format!("{dot}{name}"));
            } else {
                let rule = "give a CIDR range, an address, a host name or *.suffix, with no port";
                return Err(Error::option("allow_upstream", &entry, rule));
            }
        }
        Ok(list)
    }
}

impl AllowList {
    fn has_name(&self, host: &Host) -> bool {
        let Host::Name(name) = host else { return false };
        self.names.iter().any(|own| if own.starts_with('.') { name.ends_with(own) } else { *own == **name })
    }

    fn admits(&self, host: &Host, address: Option<IpAddr>) -> bool {
        (self.networks.is_empty() && self.names.is_empty())
            || self.has_name(host)
            || address.is_some_and(|address| self.networks.iter().any(|network| network.contains(&address)))
    }

    /// `0.0.0.0/0` and `*.example.com` cover a link-local address without anybody having meant it.
    fn names_link_local(&self, host: &Host, address: IpAddr) -> bool {
        let is_within = |network: &IpNet| is_link_local(network.network()) && is_link_local(network.broadcast());
        self.networks.iter().any(|network| network.contains(&address) && is_within(network))
            || matches!(host, Host::Name(name) if self.names.iter().any(|own| *own == **name))
    }
}

impl Fence {
    /// The name that must be resolved before `host` can be checked, if any.
    pub fn unresolved<'a>(&self, host: &'a Host) -> Option<&'a str> {
        match host {
            Host::Name(name) if !self.resolved.contains_key(&**name) => Some(name),
            _ => None,
        }
    }

    /// The addresses that may be dialled. A name that does not resolve yet has none, but may be
    /// stored, since a workspace's route often comes before the workspace.
    pub fn check(&self, upstream: &Upstream) -> std::result::Result<Vec<IpAddr>, String> {
        let host = &upstream.host;
        let mut addresses = self.addresses_of(host);
        if let Some(own) = self.own.iter().find(|own| self.reaches(own, upstream, &addresses)) {
            return Err(format!("{upstream} is {}, which no route may reach", own.what));
        }
        for &address in &addresses {
            if address.is_multicast() || address == Ipv4Addr::BROADCAST {
                return Err(format!("{address} is not the address of one machine"));
            }
            if is_link_local(address) && !self.allow.names_link_local(host, address) {
                return Err(format!("{address} is link-local; if that is meant, name it in allow_upstream"));
            }
        }
        addresses.retain(|&address| self.allow.admits(host, Some(address)));
        if addresses.is_empty() && !self.allow.admits(host, None) {
            return Err(format!("{host} is outside allow_upstream; choose another, or add it there"));
        }
        Ok(addresses)
    }

    /// `check` for a host that resolves no name before the dial, where `check` is asked again.
    pub fn check_without_resolving(&self, upstream: &Upstream) -> std::result::Result<(), String> {
        let may_resolve_into_networks = !self.allow.networks.is_empty()
            && self.unresolved(&upstream.host).is_some_and(|name| name.rsplit('.').next() != Some("localhost"));
        if may_resolve_into_networks { Ok(()) } else { self.check(upstream).map(drop) }
    }

    fn addresses_of(&self, host: &Host) -> Vec<IpAddr> {
        match host {
            Host::Address(address) => vec![*address],
            // RFC 6761 gives these to loopback, whether or not this resolver knows.
            Host::Name(name) => match self.resolved.get(&**name).filter(|found| !found.is_empty()) {
                None if name.rsplit('.').next() == Some("localhost") => vec![Ipv4Addr::LOCALHOST.into()],
                found => found.into_iter().flatten().map(IpAddr::to_canonical).collect(),
            },
        }
    }

    /// The host, and all else by which its machine is reached. The rest of 127.0.0.0/8 is left
    /// apart, since workspaces are given those to tell them from each other.
    pub(super) fn spellings_of(&self, host: &Host) -> Vec<Host> {
        let loopback: [IpAddr; 4] = [
            Ipv4Addr::LOCALHOST.into(),
            Ipv6Addr::LOCALHOST.into(),
            Ipv4Addr::UNSPECIFIED.into(),
            Ipv6Addr::UNSPECIFIED.into(),
        ];
        let here = || loopback.into_iter().chain(self.local.iter().map(IpAddr::to_canonical));
        let addresses = self.addresses_of(host);
        let mut spellings = vec![host.clone()];
        if here().any(|own| addresses.contains(&own)) {
            spellings.extend(here().map(Host::Address).chain([Host::Name("localhost".into())]));
        }
        spellings.extend(addresses.into_iter().map(Host::Address));
        spellings.sort_unstable();
        spellings.dedup();
        spellings
    }

    /// The host of each neighbour that has this port, and what that neighbour is.
    pub(super) fn neighbours_on(&self, port: u16) -> impl Iterator<Item = (Host, &str)> {
        let host = |text: &str| match text.parse::<IpAddr>() {
            Ok(address) => Some(Host::Address(address.to_canonical())),
            Err(_) => host_name(text).map(|name| Host::Name(name.into())),
        };
        let on_port = self.neighbours.iter().filter(move |own| (own.ports.0..=own.ports.1).contains(&port));
        on_port.filter_map(move |own| Some((host(&own.host)?, own.what.as_str())))
    }

    fn reaches(&self, own: &OwnService, upstream: &Upstream, addresses: &[IpAddr]) -> bool {
        if !(own.ports.0..=own.ports.1).contains(&upstream.port) {
            return false;
        }
        let bound = || own.addresses.iter().map(IpAddr::to_canonical);
        let is_here = own.host.is_empty() || bound().any(|address| self.is_local(address));
        let is_everywhere = own.whole_machine || own.host.is_empty() || bound().any(|address| address.is_unspecified());
        let hits = |&address: &IpAddr| {
            // Dialling 0.0.0.0 or :: reaches loopback.
            bound().any(|own| own == address)
                || (is_here && self.is_local(address) && (is_everywhere || address.is_unspecified()))
        };
        addresses.iter().any(hits) || host_name(&own.host).is_some_and(|name| Host::Name(name.into()) == upstream.host)
    }

    fn is_local(&self, address: IpAddr) -> bool {
        address.is_loopback() || address.is_unspecified() || self.local.iter().any(|own| own.to_canonical() == address)
    }
}

/// Where clouds serve their machines' credentials.
fn is_link_local(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_link_local(),
        IpAddr::V6(address) => {
            let is_translated = matches!(address.segments(), [0x64, 0xff9b, 0 | 1, _, _, _, 0xa9fe, _]);
            let is_aws_service = matches!(address.segments(), [0xfd00, 0xec2, 0, 0, 0, 0, 0, _]);
            address.is_unicast_link_local() || is_aws_service || is_translated
        }
    }
}
