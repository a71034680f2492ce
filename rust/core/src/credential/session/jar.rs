//! All of a config's session cookies, which no workspace may see, set or clear.

use crate::base::error::Result;
use crate::http::edits::Edits;
use crate::http::pattern::{Pattern, PatternSpec};
use crate::http::{Headers, Request, cookie, header, path};
use serde::{Deserialize, Serialize};

const CLEAR_SITE_DATA: &str = "Clear-Site-Data";
const ALLOW_ORIGIN: &str = "Access-Control-Allow-Origin";

/// The CORS grants come last.
pub const REPLY_HEADERS: [&str; 9] = [
    header::SET_COOKIE,
    CLEAR_SITE_DATA,
    ALLOW_ORIGIN,
    "Access-Control-Allow-Credentials",
    "Access-Control-Allow-Headers",
    "Access-Control-Allow-Methods",
    "Access-Control-Allow-Private-Network",
    "Access-Control-Expose-Headers",
    "Access-Control-Max-Age",
];

/// One block's use of a cookie.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CookieUse {
    pub name: String,
    /// Whether the edge makes it. If so, the block's audiences and the claims that it reads.
    pub is_own: bool,
    pub audiences: Vec<String>,
    pub claims: Vec<String>,
}

impl CookieUse {
    pub fn has_name(&self, name: &[u8]) -> bool {
        self.fits(name, |name, own| name == own.as_bytes())
    }

    /// Servers read a cookie's name loosely: decoded, in any case, or with `.` for `_`.
    pub fn could_be(&self, name: &[u8]) -> bool {
        let name: Vec<u8> = path::decode(name).iter().map(|&b| if b" [+".contains(&b) { b'_' } else { b }).collect();
        self.fits(&name, header::could_pass_for)
    }

    fn fits(&self, name: &[u8], is_same: impl Fn(&[u8], &str) -> bool) -> bool {
        let Some((start, rest)) = name.split_at_checked(self.name.len()) else { return false };
        let is_suffix = || {
            self.is_own
                && matches!(rest, [b'_', digits @ ..] if digits.len() == 8 && digits.iter().all(u8::is_ascii_hexdigit))
        };
        is_same(start, &self.name) && (rest.is_empty() || is_suffix())
    }
}

#[derive(Default)]
pub struct Jar {
    pub uses: Vec<CookieUse>,
    /// The config's path patterns, by which cookies are scoped.
    pub(super) paths: Vec<Pattern>,
}

impl Jar {
    pub fn new(uses: Vec<CookieUse>, patterns: &[PatternSpec]) -> Result<Self> {
        let paths =
            patterns.iter().filter(|pattern| pattern.host.is_empty()).map(Pattern::new).collect::<Result<_>>()?;
        Ok(Self { uses, paths })
    }

    pub fn has_cookie(&self, name: &[u8]) -> bool {
        self.uses.iter().any(|own| own.has_name(name))
    }

    /// Takes the session cookies out of a request, except those that `keeps` picks by name and value.
    pub fn strip(&self, request: &Request, keeps: impl Fn(&[u8], &[u8]) -> bool, edits: &mut Edits) {
        let unwanted = |entry: &[u8]| {
            let (name, value) = cookie::pair(entry);
            self.has_cookie(name) && !keeps(name, value)
        };
        if !self.uses.is_empty() {
            edits.take_entries(header::COOKIE, b';', request, unwanted);
        }
    }

    /// Edits a reply so that it sets and clears no session cookie, but for those in `trusted`.
    pub fn guard(&self, reply: &Headers, trusted: &[CookieUse], edits: &mut Edits) {
        let is_forbidden = |set_cookie: &[u8]| {
            let name = cookie::name_set_by(set_cookie);
            self.uses.iter().any(|own| own.could_be(name)) && !trusted.iter().any(|own| own.has_name(name))
        };
        if reply.values(header::SET_COOKIE).any(is_forbidden) {
            edits.replace(header::SET_COOKIE, reply.values(header::SET_COOKIE).filter(|value| !is_forbidden(value)));
        }
        if trusted.is_empty() && reply.first(CLEAR_SITE_DATA).is_some() {
            let kept = reply.values(CLEAR_SITE_DATA).flat_map(header::entries).filter_map(|entry| match entry {
                b"\"*\"" => Some(&b"\"cache\", \"storage\""[..]),
                _ if memchr::memmem::find(&entry.to_ascii_lowercase(), b"cookies").is_some() => None,
                other => Some(other),
            });
            edits.replace(CLEAR_SITE_DATA, kept);
        }
    }

    /// Drops a reply's CORS grants, unless they go to an origin that `may_read`.
    pub fn guard_grants(reply: &Headers, may_read: impl Fn(&[u8]) -> bool, edits: &mut Edits) {
        if reply.first(ALLOW_ORIGIN).is_none() || !reply.values(ALLOW_ORIGIN).all(may_read) {
            let granted = REPLY_HEADERS[2..].iter().filter(|name| reply.first(name).is_some());
            granted.for_each(|name| edits.remove(name));
        }
    }
}
