//! What a client may not tell an upstream, because the upstream would take it for the edge's word.

use super::Edits;
use crate::http::{Headers, Request, header, origin};

/// Headers that the edge judges or sets, besides the identity, origin and method override headers.
const NEVER_A_TRAILER: [&str; 8] = [
    header::AUTHORIZATION,
    header::COOKIE,
    header::CONTENT_TYPE,
    header::CONTENT_ENCODING,
    header::UPGRADE,
    "Host",
    "Forwarded",
    "X-Real-Ip",
];
const NEVER_A_TRAILERS_START: [&str; 3] = ["X-Forwarded-", "X-Authenticated-", "X-Tidepool-"];

/// Removes the client's own copies of the headers that only the edge may set.
pub fn in_headers(owned: &[String], request: &Request) -> Edits {
    let mut edits = Edits::default();
    let is_owned = |sent: &[u8]| owned.iter().any(|name| header::could_pass_for(sent, name));
    request.headers.names().filter(|name| is_owned(name)).for_each(|name| edits.remove(name));
    // A proxy drops the headers that Connection names, and so would drop ours.
    if request.header_values(header::CONNECTION).flat_map(header::entries).any(is_owned) {
        edits.remove(header::CONNECTION);
        for value in request.header_values(header::CONNECTION) {
            let kept = header::without(value, b',', is_owned);
            if !kept.is_empty() {
                edits.add(header::CONNECTION, &kept);
            }
        }
    }
    // The tunnel would carry further requests past the gate.
    if request.upgrades_to_http() {
        edits.remove(header::UPGRADE);
    }
    edits
}

/// Some servers add a request's trailers to its headers. So no trailer may have a name that the
/// edge sets, or one that it has judged the request by.
pub fn in_trailers<'a>(owned: impl Iterator<Item = &'a str>, trailers: &Headers) -> Edits {
    let mut forbidden: Vec<&str> = owned.collect();
    forbidden.extend(NEVER_A_TRAILER);
    forbidden.extend(header::IDENTITY);
    forbidden.extend(header::METHOD_OVERRIDES);
    forbidden.extend(origin::HEADERS);
    let mut edits = Edits::default();
    for sent in trailers.names() {
        let is_named = |name: &&str| header::could_pass_for(sent.trim_ascii(), name);
        let starts_with = |start: &&str| sent.get(..start.len()).is_some_and(|own| header::could_pass_for(own, start));
        if forbidden.iter().any(is_named) || NEVER_A_TRAILERS_START.iter().any(starts_with) {
            edits.remove(sent);
        }
    }
    edits
}
