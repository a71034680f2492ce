//! An upstream may send `RateLimit` headers too. The client gets one set: the tighter.

use super::Edits;
use crate::http::{Headers, cut, header};

const LIMIT: &str = "Ratelimit-Limit";
const REMAINING: &str = "Ratelimit-Remaining";
const STATE: &str = "Ratelimit";
pub const HEADERS: [&str; 5] = [LIMIT, REMAINING, "Ratelimit-Reset", STATE, "Ratelimit-Policy"];

type Header<'a> = (&'a [u8], &'a [u8]);

/// Leaves the set with fewer requests remaining. The edge's own wins a tie,
/// and also if the upstream's cannot be read.
pub fn keep_tighter(own: &Headers, reply: &Headers, edits: &mut Edits) {
    let is_limit_header = |(name, _): &Header| HEADERS.iter().any(|own| header::is(name, own));
    let upstreams: Vec<Header> = reply.0.iter().copied().filter(is_limit_header).collect();
    let is_upstreams_tighter = match (remaining(&upstreams), remaining(&own.0)) {
        (Some(upstreams), Some(own)) => upstreams < own,
        _ => false,
    };
    HEADERS.iter().for_each(|name| edits.remove(name));
    for (name, value) in if is_upstreams_tighter { &upstreams[..] } else { &own.0 } {
        edits.add(name, value);
    }
}

/// The fewest requests that any of these headers leaves. A limit alone leaves at most itself.
fn remaining(headers: &[Header]) -> Option<u64> {
    let mut counts = Vec::new();
    for &(name, value) in headers {
        if header::is(name, REMAINING) || header::is(name, LIMIT) {
            counts.extend(items(value).next().and_then(number));
        } else if header::is(name, STATE) {
            // `"chat";r=5;t=9` since draft 8, and `limit=9, remaining=5, reset=9` in draft 7.
            let parameters = items(value).map(|item| cut(item, b'='));
            let left = parameters.filter(|(key, _)| matches!(*key, b"r" | b"remaining"));
            counts.extend(left.filter_map(|(_, count)| number(count)));
        }
    }
    counts.into_iter().min()
}

fn items(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    value.split(|byte| matches!(byte, b',' | b';')).map(<[u8]>::trim_ascii)
}

fn number(text: &[u8]) -> Option<u64> {
    str::from_utf8(text).ok()?.parse().ok()
}
