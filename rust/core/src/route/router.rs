//! `tidepool_route`: the one reading of a request that both the audience and the upstream come from.

use super::table::Table;
use super::{Pattern, PatternSpec, Routes};
use crate::description::Description;
use crate::edits::forgery;
use crate::error::Result;
use crate::http::path::{self, Reading, Readings};
use crate::http::{Request, header};
use crate::link::Linked;
use crate::names::request_host;
use crate::pattern::Captures;
use crate::wire::Writer;
use crate::wire::tags::*;
use serde::Deserialize;
use std::sync::Arc;

const CUSTOM_HOST_RANK: u32 = 1;
/// They go into a reply's header, which proxies in front limit to a few KiB.
const MAX_FRAMING_HOSTS: usize = 8;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RouterSpec {
    /// An index into the object's links.
    pub routes: usize,
    pub pattern: PatternSpec,
    /// The headers of the config's `claim` lines.
    #[serde(default)]
    pub claim_headers: Vec<String>,
}

pub struct Router {
    routes: Arc<Routes>,
    pattern: Pattern,
    claim_headers: Vec<String>,
    /// The claim headers, the identity headers and the prefix header.
    owned_headers: Vec<String>,
}

impl Router {
    pub fn new(spec: RouterSpec, links: &impl Linked<Routes>) -> Result<Self> {
        let owned_headers = owned_headers().chain(spec.claim_headers.clone()).collect();
        Ok(Self {
            routes: links.linked(spec.routes)?,
            pattern: Pattern::new(&spec.pattern)?,
            claim_headers: spec.claim_headers,
            owned_headers,
        })
    }

    pub fn describe(pattern: &PatternSpec) -> Result<Description> {
        Pattern::new(pattern)?;
        let headers = owned_headers().chain([header::CONNECTION, header::UPGRADE].map(String::from)).collect();
        Ok(Description { headers, ..Description::default() })
    }

    pub fn check(&self, request: &Request, out: &mut Writer) {
        let readings = Readings::of(request.path);
        let host = if self.pattern.is_path { Vec::new() } else { request_host(request.host) };
        // The path is matched as loosely as Caddy would, so that every odd spelling of a match is refused.
        let by_pattern = if self.pattern.is_path {
            self.pattern.match_path(readings.get(Reading::Matched))
        } else {
            self.pattern.match_host(&host)
        };
        let naming_segments = if self.pattern.is_path && by_pattern.is_some() { self.pattern.depth() } else { 0 };
        if let Err(refusal) = path::check(request, naming_segments) {
            out.refusal(refusal);
            // Error routes may pass the request on to a server of their own.
            return self.remove_forgeries(request, out);
        }
        out.outcome(OUTCOME_PASS);
        self.remove_forgeries(request, out);

        let table = self.routes.read();
        let (rank, captures) = match by_pattern {
            Some(captures) => (self.pattern.rank(), captures),
            None => match table.holder_of(&host) {
                Some(name) => (CUSTOM_HOST_RANK, Captures { name: name.as_bytes(), port: None }),
                None => return,
            },
        };
        if may_replace(request, rank, captures.name) {
            write_match(&table, rank, captures, !self.pattern.is_path, out);
            write_prefix(request, naming_segments, out);
        }
    }

    pub fn check_trailers(&self, trailers: &Request, out: &mut Writer) {
        forgery::remove_from_trailers(self.owned_headers.iter().map(String::as_str), trailers, out);
    }

    fn remove_forgeries(&self, request: &Request, out: &mut Writer) {
        if request.authenticated.is_none() {
            return forgery::remove_from_headers(&self.owned_headers, request, out);
        }
        // An auth gate has run, so the identity headers and its own claim headers are the edge's by now.
        let mut still_the_clients = vec![header::FORWARDED_PREFIX.to_owned()];
        if request.gate_headers.is_some() {
            still_the_clients.extend(forgery::still_the_clients(&self.claim_headers, request).cloned());
        }
        forgery::remove_from_headers(&still_the_clients, request, out);
    }
}

fn owned_headers() -> impl Iterator<Item = String> {
    [header::FORWARDED_PREFIX].into_iter().chain(header::IDENTITY).map(String::from)
}

/// A gate has judged the earlier reading, so a later one may not lead where that verdict does not
/// cover: to another name, or from a public port to a private one.
fn may_replace(request: &Request, rank: u32, name: &[u8]) -> bool {
    let earlier = &request.route;
    if rank <= earlier.rank {
        return false;
    }
    match request.authenticated {
        Some(method) if !earlier.name.is_empty() => earlier.name == name && method != b"public",
        _ => true,
    }
}

fn write_match(table: &Table, rank: u32, captures: Captures, is_by_host: bool, out: &mut Writer) {
    let target = table.target(captures.name, captures.port);
    out.field(OUT_ROUTE_NAME, captures.name);
    out.field(OUT_ROUTE_PORT, captures.port.unwrap_or_default());
    out.nested(OUT_ROUTE_FACTS, |out| {
        out.joined(IN_ROUTE, [&rank.to_le_bytes(), captures.name]);
        if is_by_host {
            out.flag(IN_ROUTE_BY_HOST);
        }
        if target.is_some() || table.get(captures.name).is_some() {
            out.flag(IN_ROUTE_EXISTS);
        }
        if let Some(port) = captures.port {
            out.field(IN_ROUTE_PORT, port);
        }
        let Some((entry, upstream, is_public)) = &target else { return };
        if *is_public {
            out.flag(IN_ROUTE_PUBLIC);
        }
        if !entry.route.ports.is_empty() {
            out.nested(IN_ROUTE_PORTS, |out| {
                out.0.extend(entry.route.ports.iter().flat_map(|port| port.to_le_bytes()))
            });
        }
        if upstream.port != entry.route.upstream.port {
            out.flag(IN_ROUTE_TO_PORT);
            entry.route.hosts.iter().take(MAX_FRAMING_HOSTS).for_each(|host| out.field(IN_ROUTE_HOST, host.as_bytes()));
        }
    });
    let Some((entry, upstream, is_public)) = target else { return };
    out.field(OUT_ROUTE_CREATED, &entry.route.created.0.to_le_bytes());
    if entry.route.asleep {
        // With no upstream, a host that does not know this tag dials nothing either.
        out.flag(OUT_ROUTE_ASLEEP);
    } else {
        out.nested(OUT_ROUTE_UPSTREAM, |out| upstream.append_to(out.0));
    }
    if let Some(protocol) = entry.route.protocol_of(upstream.port) {
        out.field(OUT_ROUTE_PROTOCOL, protocol.name().as_bytes());
    }
    if is_public {
        out.flag(OUT_ROUTE_PUBLIC);
    }
    if let Some(quota) = entry.quota {
        out.field(OUT_ROUTE_LIMIT, &quota.to_bytes());
    }
}

fn write_prefix(request: &Request, depth: usize, out: &mut Writer) {
    if depth == 0 {
        return;
    }
    let (prefix, rest) = path::split_after(request.path, depth);
    out.field(OUT_ROUTE_PREFIX, prefix);
    let outer =
        request.original_path.and_then(|original| original.strip_suffix(rest)).filter(|outer| outer.ends_with(prefix));
    out.nested(OUT_ROUTE_OUTER_PREFIX, |out| path::append_location(outer.unwrap_or(prefix), out.0));
    // No WebSocket client follows a redirect.
    if rest.is_empty() && !request.is_websocket() {
        out.flag(OUT_ROUTE_BARE);
    }
}
