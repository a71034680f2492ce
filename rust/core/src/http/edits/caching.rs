//! Keeps one user's reply out of the caches in front of the edge.

use super::Edits;
use crate::http::{Headers, cut, header};

const CACHE_CONTROL: &str = "Cache-Control";
const EXPIRES: &str = "Expires";
/// A reply with no caching header needs this too, since caches such as nginx's give it a lifetime
/// of their own, `Authorization` or not.
pub const PRIVATE: &[u8] = b"private";

/// Shared caches obey these even beside `Cache-Control: private`.
const FOR_SHARED_CACHES: [&str; 3] = ["X-Accel-Expires", "Surrogate-Control", "Edge-Control"];
/// The ending of each CDN's own header, such as `CDN-Cache-Control` (RFC 9213).
pub const CDN_SUFFIX: &str = "-Cache-Control";

/// The headers that say how to cache a reply, besides those that end in [`CDN_SUFFIX`].
pub fn headers() -> impl Iterator<Item = &'static str> {
    [CACHE_CONTROL, EXPIRES].into_iter().chain(FOR_SHARED_CACHES)
}

pub fn make_private(reply: &Headers, edits: &mut Edits) {
    reply.names().filter(|name| is_for_shared_caches(name)).for_each(|name| edits.remove(name));
    // First, where an unclosed quote in the upstream's directives cannot hide it.
    let mut kept = vec![PRIVATE];
    kept.extend(reply.values(CACHE_CONTROL).flat_map(directives).filter(|directive| !is_replaced(directive)));
    edits.replace(CACHE_CONTROL, [kept.join(&b", "[..]).as_slice()]);
}

fn is_for_shared_caches(name: &[u8]) -> bool {
    let ending = &name[name.len().saturating_sub(CDN_SUFFIX.len())..];
    header::is(ending, CDN_SUFFIX) || FOR_SHARED_CACHES.iter().any(|own| header::is(name, own))
}

/// `private="Set-Cookie"` goes too: it lets a shared cache keep all the rest.
fn is_replaced(directive: &[u8]) -> bool {
    let name = cut(directive, b'=').0.trim_ascii();
    ["public", "s-maxage", "private"].iter().any(|own| header::is(name, own))
}

/// Splits at the commas outside quotes.
fn directives(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut is_quoted = false;
    let ends_directive = move |&byte: &u8| {
        is_quoted ^= byte == b'"';
        byte == b',' && !is_quoted
    };
    value.split(ends_directive).map(<[u8]>::trim_ascii).filter(|directive| !directive.is_empty())
}
