//! A caller's next request is usually their last one with another path and query. The gate keeps
//! its verdict on such a request, and gives it again for as long as nothing else that went into it
//! has changed. The path, the query, the scope map, the time, the keys and the revocations are
//! checked each time.

use super::Auth;
use crate::gate::cache::same;
use crate::gate::credential::Source;
use crate::gate::valid::Valid;
use crate::http::{Request, path, query};
use crate::recent::Weighed;
use crate::time::{SECOND, Time};
use crate::wire::tags::*;
use crate::wire::{Writer, read_request, split_field};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

/// A longer message has a body, or would crowd out many others.
const MAX_KEPT_BYTES: usize = 8 << 10;

/// What a verdict is kept under.
pub(super) struct Likeness<'a> {
    message: &'a [u8],
    /// The message less its URL, which is checked apart and can change nothing else.
    fields: &'a [u8],
    hash: u64,
    /// Changes whenever a key or a revocation does.
    generation: u64,
}

#[derive(Clone)]
pub(super) struct KeptVerdict {
    /// The likeness's fields, then the verdict.
    bytes: Arc<[u8]>,
    verdict_start: usize,
    generation: u64,
    terms: Terms,
}

/// When a like request gets the same pass.
#[derive(Clone)]
pub(super) struct Terms {
    times: Range<Time>,
    /// Kept by a gate that reads the whole URL, which must judge each one for this caller.
    caller: Option<Valid>,
}

impl KeptVerdict {
    #[inline]
    fn stands_for(&self, likeness: &Likeness, now: Time) -> bool {
        self.generation == likeness.generation
            && self.terms.times.contains(&now)
            && same(&self.bytes[..self.verdict_start], likeness.fields)
    }

    #[inline]
    fn write(&self, out: &mut Writer) {
        out.0.extend_from_slice(&self.bytes[self.verdict_start..]);
    }
}

impl Weighed for KeptVerdict {
    fn size(&self) -> usize {
        let credential = self.terms.caller.as_ref().map_or(0, |caller| caller.verified.size());
        self.bytes.len() + 2 * size_of::<Self>() + credential
    }
}

impl Auth {
    /// `None` if a verdict on this message may be neither reused nor kept.
    #[inline]
    pub(super) fn likeness<'a>(&self, message: &'a [u8]) -> Option<Likeness<'a>> {
        if message.len() > MAX_KEPT_BYTES {
            return None;
        }
        let fields = self.without_url(message)?;
        // Read before the verdict is made, so that one from old keys is never filed as new.
        let generation = self.key_generation() + self.edge.revocations.generation();
        Some(Likeness { message, fields, hash: self.verdicts.hash(fields), generation })
    }

    /// Skips the path and query at the message's start, provided that the path is well spelt and
    /// the query needs no edit. A host that sends them later gets no verdict repeated.
    fn without_url<'a>(&self, message: &'a [u8]) -> Option<&'a [u8]> {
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
        path::check_both(path, original_path, self.policy.path_depth).ok()?;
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
        if !self.policy.reads_whole_url() {
            return self.verdicts.with(likeness.hash, stands, |kept| kept.write(out)).is_some();
        }
        // A copy, so that no other request waits for the cache while this URL is judged.
        let kept = self.verdicts.with(likeness.hash, stands, KeptVerdict::clone);
        let allowed = kept.filter(|kept| self.allows_url(likeness.message, &kept.terms));
        allowed.map(|kept| kept.write(out)).is_some()
    }

    /// Runs the two checks of `judge` that read more of the URL than `without_url` has.
    #[inline(never)]
    fn allows_url(&self, message: &[u8], terms: &Terms) -> bool {
        let mut request = Request::default();
        read_request(message, &mut request).is_ok()
            && path::check(&request, self.policy.segments_read(&request)).is_ok()
            && terms.caller.as_ref().is_some_and(|caller| self.authorize(caller, &request).is_ok())
    }

    pub(super) fn keep_verdict(&self, likeness: &Likeness, verdict: &[u8], terms: Terms) {
        // The path rule reads the two paths together, so a verdict on half of the URL is not kept.
        let is_url_split = has_any(likeness.fields, &[IN_PATH, IN_ORIGINAL_PATH, IN_QUERY, IN_ORIGINAL_QUERY]);
        if is_url_split || has_any(&verdict[1..], &[OUT_QUERY, OUT_ORIGINAL_QUERY]) {
            return;
        }
        let kept = KeptVerdict {
            bytes: [likeness.fields, verdict].concat().into(),
            verdict_start: likeness.fields.len(),
            generation: likeness.generation,
            terms,
        };
        self.verdicts.insert(likeness.hash, kept);
    }

    /// When the pass that `valid` is about to get would be the same for a like request, if ever.
    pub(super) fn terms_of_same_pass(&self, valid: &Valid, request: &Request, now: Time) -> Option<Terms> {
        let identity = valid.identity();
        // A token that is seen only once is not worth keeping a verdict for.
        let is_seen_before = valid.was_cached;
        // A link's answer and a control plane's question both hold the URL.
        let reads_url = valid.is_from_url || identity.confirmed.is_some();
        // A _method parameter decides whether this is a preflight.
        let may_be_preflight = request.method == b"OPTIONS";
        // A body would have to be judged again too, and that is most of the work.
        if !is_seen_before || reads_url || may_be_preflight || request.body.is_some() {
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
        (now < end).then(|| Terms { times: start..end, caller: self.policy.reads_whole_url().then(|| valid.clone()) })
    }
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
    use crate::edge::Edge;
    use crate::gate::Policy;
    use crate::link::Linked;
    use jsonwebtoken::{EncodingKey, Header};
    use serde_json::{Value, json};

    const NOW: Time = Time(1000 * SECOND);

    struct NoLinks;

    impl<T> Linked<T> for NoLinks {
        fn linked(&self, _: usize) -> crate::error::Result<Arc<T>> {
            unreachable!()
        }
    }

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
        let edge = json!({"seed": ([7; 16]), "keys": {"general": {"secrets": ["A".repeat(44)]}}});
        let edge = Edge::new(serde_json::from_value(edge).unwrap(), &NoLinks).unwrap();
        let policy = json!({"audience": ["svc:chat"], "allow": allow, "leeway": 5 * SECOND});
        let policy = Policy::new(&serde_json::from_value(policy).unwrap()).unwrap();
        let auth = Auth { policy, ..Auth::for_any_audience(Arc::new(edge)).unwrap() };
        earlier.iter().for_each(|message| auth.answer(message, NOW, &mut Writer(&mut Vec::new())).unwrap());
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
    fn under_a_scope_map_a_verdict_is_repeated_for_the_urls_that_it_allows() {
        let allow = json!([{"method": "GET", "path": "/a/*"}, {"method": "GET", "path": "/a/b", "scopes": ["b"]}]);
        let earlier = [request("/a/1", ""), request("/a/2", "")];
        let urls = [("/a/3", "x=1"), ("/a/b", ""), ("/b", ""), ("/a/3", "_method=PUT")];
        let repeated = urls.map(|(path, query)| repeats(allow.clone(), &earlier, &request(path, query), NOW));
        assert_eq!(repeated, [true, false, false, false]);
    }

    #[test]
    fn a_body_is_not_kept() {
        let mut with_body = request("/a", "");
        Writer(&mut with_body).field(IN_BODY, b"{}");
        assert!(!repeats(json!([]), &[with_body.clone(), with_body.clone()], &with_body, NOW));
    }

    #[test]
    fn a_long_message_is_not_kept() {
        let mut long = request("/a", "");
        Writer(&mut long).header(IN_HEADER, "X-Padding", &[b'x'; MAX_KEPT_BYTES]);
        assert!(!repeats(json!([]), &[long.clone(), long.clone()], &long, NOW));
    }

    #[test]
    fn a_request_with_the_same_hash_gets_no_verdict() {
        let terms = Terms { times: Time(0)..Time(9), caller: None };
        let kept = KeptVerdict { bytes: (*b"alicePASS").into(), verdict_start: 5, generation: 1, terms };
        let stands = |fields| kept.stands_for(&Likeness { message: fields, fields, hash: 7, generation: 1 }, Time(1));
        assert_eq!([&b"alice"[..], b"alicf", b"aliceP", b""].map(stands), [true, false, false, false]);
        assert!(kept.size() > kept.bytes.len());
    }
}
