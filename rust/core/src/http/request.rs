use super::{header, query};
use crate::digest::Digest;
use crate::quota::Quota;
use smallvec::SmallVec;
use std::borrow::Cow;

#[derive(Debug, Default, Clone)]
pub struct Request<'a> {
    pub method: &'a [u8],
    pub host: &'a [u8],
    /// Still percent-encoded, as it will go upstream.
    pub path: &'a [u8],
    pub query: &'a [u8],
    /// What the client sent, where an earlier handler has rewritten it.
    pub original_path: Option<&'a [u8]>,
    pub original_query: Option<&'a [u8]>,
    /// The client's address, after the host has applied its trusted proxies.
    pub client: &'a [u8],
    pub is_tls: bool,
    /// Whether its `X-Forwarded-*` headers may be believed.
    pub is_from_trusted_proxy: bool,
    /// A WebSocket over HTTP/2 or 3, which is a CONNECT with no `Upgrade` header.
    pub extended_connect: bool,
    pub headers: SmallVec<[(&'a [u8], &'a [u8]); 8]>,
    /// Headers and query as they were before an earlier gate took its credential out. Credentials
    /// are looked for here too, but nothing is ever put back.
    pub earlier_headers: Vec<(&'a [u8], &'a [u8])>,
    pub earlier_query: &'a [u8],
    /// The values of the gate's placeholders, in its order.
    pub placeholders: SmallVec<[&'a [u8]; 2]>,
    pub route: RouteFacts<'a>,
    /// The method by which an earlier gate let the request through, if one did.
    pub authenticated: Option<&'a [u8]>,
    /// An earlier gate has `keep_credential`.
    pub keeps_credentials: bool,
    /// Who an earlier handler authenticated: a gate's key for them, or else their id.
    pub user_key: Option<Digest>,
    pub user: &'a [u8],
    pub audience: &'a [u8],
    /// The ledger's answer to a gate's need for a permit.
    pub permit: Option<Permit<'a>>,
    /// The host has tried to fetch the key sets that the gate asked for.
    pub keys_were_fetched: bool,
    /// The host has never heard from the store that it shares revocations through.
    pub revocations_are_unknown: bool,
    /// Present once the gate has asked for it.
    pub body: Option<&'a [u8]>,
    pub body_is_too_large: bool,
    pub body_is_unreadable: bool,
    /// The host has not read the body, because the caller has used up a limit.
    pub is_over_limit: bool,
    /// Not a new request, but a running one that is to be judged again.
    pub ticket: Option<&'a [u8]>,
    pub is_review_due: bool,
    /// What the session service has said.
    pub answers: Vec<Answer<'a>>,
    /// Not a request: `headers` are the reply's, and this is the gate's own note about its request.
    pub reply_to: Option<&'a [u8]>,
    /// Likewise, for a reply that shared caches must not keep: its `Cache-Control` if it has no caching header.
    pub private_reply: Option<&'a [u8]>,
    /// Likewise, for a reply that the upstream has given `RateLimit` headers: the edge's own.
    pub limit_headers: Vec<(&'a [u8], &'a [u8])>,
    /// Likewise, for a reply whose paths lack this prefix, which the proxy has stripped.
    pub reply_prefix: Option<&'a [u8]>,
    /// Likewise, for a reply with `X-Frame-Options`: the policy that it would get without.
    pub frame_policy: Option<&'a [u8]>,
    /// Not a request: `headers` are its trailers.
    pub is_trailers: bool,
    /// The claim headers that earlier gates have set or removed, joined by commas.
    pub gate_headers: Option<&'a [u8]>,
}

/// What a session service said about a cookie.
#[derive(Debug, Default, Clone)]
pub struct Answer<'a> {
    pub question: &'a [u8],
    pub asked: i64,
    /// Zero if there was no answer.
    pub(crate) status: u16,
    pub(crate) headers: Vec<(&'a [u8], &'a [u8])>,
}

/// What a router read from the request.
#[derive(Debug, Default, Clone)]
pub struct RouteFacts<'a> {
    pub name: &'a [u8],
    /// The digits that the pattern read, if any.
    pub port: &'a [u8],
    /// The route's forwarded ports, little-endian.
    pub forwarded: &'a [[u8; 2]],
    /// The request leads to one of those, and not to the port of the route's own upstream.
    pub is_to_port: bool,
    /// Some of the route's own hosts, if `is_to_port`.
    pub custom_hosts: Vec<&'a [u8]>,
    /// How good a match it was.
    pub rank: u32,
    pub is_by_host: bool,
    /// The table has a route of this name.
    pub exists: bool,
    pub is_public: bool,
    /// The route's own limit, until a gate has charged it.
    pub limit: Option<Quota>,
}

impl RouteFacts<'_> {
    pub fn forwarded_ports(&self) -> impl Iterator<Item = String> {
        self.forwarded.iter().map(|&port| u16::from_le_bytes(port).to_string())
    }
}

/// Whether an address may still cost us signature checks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Permit<'a> {
    Any,
    /// It is past `limit_failures`: only these fingerprints, which were verified before.
    Only(&'a [[u8; 16]]),
}

impl<'a> Request<'a> {
    pub fn is_reply(&self) -> bool {
        self.reply_to.or(self.private_reply).or(self.reply_prefix).or(self.frame_policy).is_some()
            || !self.limit_headers.is_empty()
    }

    pub fn header_values<'s>(&'s self, name: &'s str) -> impl Iterator<Item = &'a [u8]> + 's {
        self.headers.iter().filter(move |(sent, _)| header::is(sent, name)).map(|&(_, value)| value)
    }

    /// The values that may hold a credential.
    pub fn offered<'s>(&'s self, name: &'s str) -> impl Iterator<Item = &'a [u8]> + 's {
        let headers = self.earlier_headers.iter().chain(&self.headers);
        headers.filter(move |(sent, _)| header::is(sent, name)).map(|&(_, value)| value)
    }

    pub fn header(&self, name: &str) -> Option<&'a [u8]> {
        self.header_values(name).next()
    }

    /// The path and query as the client sent them.
    pub fn as_sent(&self) -> (&'a [u8], &'a [u8]) {
        (self.original_path.unwrap_or(self.path), self.original_query.unwrap_or(self.query))
    }

    pub fn is_websocket(&self) -> bool {
        self.extended_connect || (self.method == b"GET" && self.upgrades_to(b"websocket"))
    }

    /// Whether it may become a tunnel of any protocol.
    pub fn is_upgrade(&self) -> bool {
        self.extended_connect || (self.header(header::UPGRADE).is_some() && !self.upgrades_to_http())
    }

    /// Whether it asks for a tunnel that carries further HTTP requests, as `h2c` does.
    pub fn upgrades_to_http(&self) -> bool {
        let starts_with =
            |entry: &[u8], start: &str| entry.get(..start.len()).is_some_and(|own| header::is(own, start));
        let mut protocols = self.header_values(header::UPGRADE).flat_map(header::entries);
        protocols.any(|protocol| ["h2", "http/", "tls/"].iter().any(|start| starts_with(protocol, start)))
    }

    pub fn accepts(&self, media_type: &str) -> bool {
        let is_wanted = |entry: &[u8]| header::is(super::cut(entry, b';').0.trim_ascii(), media_type);
        let mut values = self.header_values(header::ACCEPT);
        values.any(|value| value.len() >= media_type.len() && header::entries(value).any(is_wanted))
    }

    pub fn upgrades_to(&self, protocol: &[u8]) -> bool {
        self.header_values(header::UPGRADE).flat_map(header::entries).any(|entry| entry.eq_ignore_ascii_case(protocol))
    }

    pub fn is_preflight(&self) -> bool {
        self.method == b"OPTIONS"
            && self.header(header::ORIGIN).is_some()
            && self.header(header::PREFLIGHT_METHOD).is_some()
            && !self.is_upgrade()
            && self.method_overrides().next().is_none()
    }

    /// The methods that some frameworks would act on in place of the real one.
    pub fn method_overrides(&self) -> impl Iterator<Item = Cow<'a, [u8]>> + '_ {
        let in_headers =
            header::METHOD_OVERRIDES.iter().flat_map(|name| self.header_values(name)).flat_map(header::entries);
        in_headers.map(Cow::from).chain(query::values(self.query, "_method"))
    }
}
