//! A caller's next request is usually their last one with another path and query. The gate keeps
//! its verdict on such a request, and gives it again for as long as nothing else that went into it
//! has changed. The path, the query, the time, the keys and the revocations are checked each time.

use super::Auth;
use crate::gate::cache::same;
use crate::gate::credential::Source;
use crate::gate::valid::Valid;
use crate::http::{Request, path, query};
use crate::recent::Weighed;
use crate::time::{SECOND, Time};
use crate::wire::tags::*;
use crate::wire::{Writer, split_field};
use std::ops::Range;
use std::sync::atomic::Ordering;

/// A longer message has a body, or would crowd out many others.
const MAX_KEPT_BYTES: usize = 8 << 10;

/// What a verdict is kept under.
pub(super) struct Likeness<'a> {
    /// The message, less the fields that have been checked apart and can change nothing else.
    fields: &'a [u8],
    hash: u64,
    /// Changes whenever a key or a revocation does.
    generation: u64,
}

pub(super) struct KeptVerdict {
    /// The likeness's fields, then the verdict.
    bytes: Box<[u8]>,
    verdict_start: usize,
    generation: u64,
    times: Range<Time>,
}

impl KeptVerdict {
    #[inline]
    fn stands_for(&self, likeness: &Likeness, now: Time) -> bool {
        self.generation == likeness.generation
            && self.times.contains(&now)
            && same(&self.bytes[..self.verdict_start], likeness.fields)
    }
}

impl Weighed for KeptVerdict {
    fn size(&self) -> usize {
        self.bytes.len() + 2 * size_of::<Self>()
    }
}

impl Auth {
    /// `None` if a verdict on this message may be neither reused nor kept.
    #[inline]
    pub(super) fn likeness<'a>(&self, message: &'a [u8]) -> Option<Likeness<'a>> {
        if message.len() > MAX_KEPT_BYTES {
            return None;
        }
        let fields = match self.policy.fixed_path_depth() {
            Some(depth) => self.without_url(message, depth)?,
            None => message,
        };
        // Read before the verdict is made, so that one from old keys is never filed as new.
        let generation = self.key_generation() + self.edge.revocations.generation();
        Some(Likeness { fields, hash: self.verdicts.hash(fields), generation })
    }

    /// Skips the path and query at the message's start, provided that the path is well spelt and
    /// the query needs no edit. A host that sends them later gets no verdict repeated.
    fn without_url<'a>(&self, message: &'a [u8], depth: usize) -> Option<&'a [u8]> {
        let (mut path, mut original_path, mut others) = (&b""[..], None, message);
        while let Some((tag, value, rest)) = split_field(others) {
            match tag {
                IN_PATH => path = value,
                IN_ORIGINAL_PATH => original_path = Some(value),
                IN_QUERY | IN_ORIGINAL_QUERY if self.may_edit(value) => return None,
                IN_QUERY | IN_ORIGINAL_QUERY => {}
                _ => break,
            }
            others = rest;
        }
        path::check_both(path, original_path, depth).ok()?;
        Some(others)
    }

    /// An edit takes out a credential, and white space at either end.
    fn may_edit(&self, query: &[u8]) -> bool {
        let reads =
            |source: &Source| matches!(source, Source::Query(name) if query::values(query, name).next().is_some());
        query.iter().any(u8::is_ascii_whitespace) || self.policy.sources.iter().any(reads)
    }

    /// Writes the kept verdict, if there is one that still stands.
    #[inline]
    pub(super) fn repeat(&self, likeness: &Likeness, now: Time, out: &mut Writer) -> bool {
        let stands = |kept: &KeptVerdict| kept.stands_for(likeness, now);
        let write = |kept: &KeptVerdict| out.0.extend_from_slice(&kept.bytes[kept.verdict_start..]);
        self.verdicts.with(likeness.hash, stands, write).is_some()
    }

    pub(super) fn keep_verdict(&self, likeness: &Likeness, verdict: &[u8], times: Range<Time>) {
        // The path rule reads the two paths together, so a verdict on half of the URL is not kept.
        let is_url_split = has_any(likeness.fields, &[IN_PATH, IN_ORIGINAL_PATH, IN_QUERY, IN_ORIGINAL_QUERY])
            && self.policy.fixed_path_depth().is_some();
        if is_url_split || has_any(&verdict[1..], &[OUT_QUERY, OUT_ORIGINAL_QUERY]) {
            return;
        }
        let kept = KeptVerdict {
            bytes: [likeness.fields, verdict].concat().into(),
            verdict_start: likeness.fields.len(),
            generation: likeness.generation,
            times,
        };
        self.verdicts.insert(likeness.hash, kept);
    }

    /// When the pass that `valid` is about to get would be the same for a like request, if ever.
    pub(super) fn times_of_same_pass(&self, valid: &Valid, request: &Request, now: Time) -> Option<Range<Time>> {
        let identity = valid.identity();
        // A token that is seen only once is not worth keeping a verdict for.
        let is_seen_before = valid.was_cached;
        // A link's answer and a control plane's question both hold the URL.
        let reads_url = valid.is_from_url || identity.confirmed.is_some();
        // A _method parameter decides whether this is a preflight.
        let may_be_preflight = request.method == b"OPTIONS";
        if !is_seen_before || reads_url || may_be_preflight {
            return None;
        }
        if self.policy.fixed_path_depth().is_none()
            && !is_worth_keeping(valid.verified.paths_judged.fetch_add(1, Ordering::Relaxed))
        {
            return None;
        }
        let mut end = identity.expires;
        if identity.api_key.is_some() {
            // The first verdict of each second also reports the key's use.
            if valid.verified.reported_in.load(Ordering::Relaxed) != now.seconds() {
                return None;
            }
            end = end.min(now.whole_second().plus(SECOND));
        }
        // From a little earlier, since requests overtake each other between the host's clock and here.
        let start = now.plus(-SECOND).max(identity.not_before.plus(-self.policy.leeway));
        (now < end).then_some(start..end)
    }
}

/// A caller who keeps naming new URLs would pay for verdicts that are never asked for, and push out
/// others'. So after the first few only a sample is kept, which soon has any URL that does recur.
fn is_worth_keeping(paths_judged: u32) -> bool {
    paths_judged < 32 || paths_judged.is_multiple_of(16)
}

fn has_any(mut fields: &[u8], tags: &[u8]) -> bool {
    while let Some((tag, _, rest)) = split_field(fields) {
        if tags.contains(&tag) {
            return true;
        }
        fields = rest;
    }
    false
}

// A repeated verdict looks like a new one, so only from inside can a test see that any is repeated.
#[cfg(test)]
mod tests {
    use super::*;
    use crate::object::{Links, Object};
    use jsonwebtoken::{EncodingKey, Header};
    use serde_json::{Value, json};

    const NOW: Time = Time(1000 * SECOND);

    fn request(path: &str, query: &str) -> Vec<u8> {
        let claims = json!({"sub": "alice", "aud": "svc:chat", "nbf": 1000, "exp": 2000});
        let key = EncodingKey::from_secret(&[0; 33]).unwrap();
        let token = jsonwebtoken::encode(&Header::default(), &claims, &key).unwrap();
        let mut message = Vec::new();
        let mut out = Writer(&mut message);
        for (tag, value) in [(IN_PATH, path), (IN_ORIGINAL_PATH, path), (IN_QUERY, query), (IN_METHOD, "GET")] {
            out.field(tag, value.as_bytes());
        }
        out.header(IN_HEADER, "Authorization", format!("Bearer {token}").as_bytes());
        message
    }

    /// Whether a gate that has answered the `earlier` requests would repeat a verdict for `next`.
    fn repeats(allow: Value, earlier: &[Vec<u8>], next: &[u8], now: Time) -> bool {
        let open = |spec, links| Object::open(serde_json::from_value(spec).unwrap(), &Links(links)).unwrap();
        let edge = json!({"seed": ([7; 16]), "keys": {"general": {"secrets": ["A".repeat(44)]}}});
        let policy = json!({"audience": ["svc:chat"], "allow": allow, "leeway": 5 * SECOND});
        let gate = open(json!({"auth": {"edge": 0, "policy": policy}}), vec![open(json!({"edge": edge}), vec![])]);
        earlier.iter().for_each(|message| gate.ask(message, NOW, &mut Vec::new()).unwrap());
        let Object::Auth(auth) = gate else { unreachable!() };
        auth.likeness(next).is_some_and(|likeness| auth.repeat(&likeness, now, &mut Writer(&mut Vec::new())))
    }

    #[test]
    fn a_callers_second_verdict_is_repeated_for_other_urls() {
        let (earlier, next) = ([request("/a", ""), request("/b", "x=1")], request("/c", "y=2"));
        assert!(!repeats(json!([]), &earlier[..1], &next, NOW));
        assert!(repeats(json!([]), &earlier, &next, NOW));
        assert!(repeats(json!([]), &earlier, &next, NOW.plus(-SECOND / 2)), "a request that was overtaken");
    }

    #[test]
    fn under_a_scope_map_a_verdict_is_repeated_for_its_own_url_alone() {
        let (allow, earlier) = (json!([{"method": "GET", "path": "/*"}]), [request("/a", ""), request("/b", "")]);
        assert!(repeats(allow.clone(), &earlier, &earlier[1], NOW));
        assert!(!repeats(allow, &earlier, &request("/c", ""), NOW));
    }

    #[test]
    fn a_long_message_is_not_kept() {
        let mut long = request("/a", "");
        Writer(&mut long).header(IN_HEADER, "X-Padding", &[b'x'; MAX_KEPT_BYTES]);
        assert!(!repeats(json!([]), &[long.clone(), long.clone()], &long, NOW));
    }

    #[test]
    fn a_request_with_the_same_hash_gets_no_verdict() {
        let kept =
            KeptVerdict { bytes: (*b"alicePASS").into(), verdict_start: 5, generation: 1, times: Time(0)..Time(9) };
        let stands = |fields| kept.stands_for(&Likeness { fields, hash: 7, generation: 1 }, Time(1));
        assert_eq!([&b"alice"[..], b"alicf", b"aliceP", b""].map(stands), [true, false, false, false]);
        assert!(kept.size() > kept.bytes.len());
    }

    #[test]
    fn a_caller_with_endless_urls_gets_few_verdicts_kept() {
        assert!((0..32).all(is_worth_keeping));
        assert_eq!((32..1632).filter(|&judged| is_worth_keeping(judged)).count(), 100);
    }
}
