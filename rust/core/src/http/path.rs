//! The path rule: no spelling of a path may name one thing to us and another to Caddy or the
//! upstream.

use super::Request;
use crate::http::refusal::{Reason, Refusal};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode, percent_encode, utf8_percent_encode};
use std::borrow::Cow;

/// Applies the rule to the path, and to the one that the client sent if it was rewritten.
/// The first `depth` segments name the service.
pub fn check(request: &Request, depth: usize) -> Result<(), Refusal> {
    let path = request.path;
    check_spelling(path, depth)?;
    match request.original_path {
        Some(original) if depth > 0 => check_spelling(original, depth.saturating_add(segments_lost(path, original))),
        Some(original) => check_spelling(original, 0),
        None => Ok(()),
    }
}

/// How many leading segments an earlier handler, such as `handle_path`, has removed.
fn segments_lost(path: &[u8], original: &[u8]) -> usize {
    let count = |path: &[u8]| segments(&decode(path)).filter(|segment| !segment.is_empty()).count();
    count(original).saturating_sub(count(path))
}

fn check_spelling(path: &[u8], depth: usize) -> Result<(), Refusal> {
    if may_have_dots(path) && has_dot_segment(path) {
        return Err(Reason::BadPath.because("the path has a dot segment"));
    }
    if depth == 0 || path.is_empty() || path == b"/" {
        return Ok(());
    }
    segments(path.strip_suffix(b"/").unwrap_or(path)).take(depth).try_for_each(check_naming_segment)
}

/// A quick look, which spares most paths their decoding.
fn may_have_dots(path: &[u8]) -> bool {
    path.iter().any(|b| matches!(b, b'.' | b'%'))
}

fn has_dot_segment(path: &[u8]) -> bool {
    segments(&decode(path)).any(is_dots)
}

fn check_naming_segment(segment: &[u8]) -> Result<(), Refusal> {
    let refuse = |message| Err(Reason::BadPath.because(message));
    match &*decode(segment) {
        [] => refuse("the path has an empty segment where it names the service"),
        text if text.contains(&b'/') => refuse("the path has an encoded slash where it names the service"),
        text if is_plain(text) || *lower_case(text) == *text => Ok(()),
        _ => refuse("the path has a capital where it names the service"),
    }
}

/// Whether every reading of the text is the text itself.
fn is_plain(text: &[u8]) -> bool {
    text.iter().all(|&b| b.is_ascii() && !b.is_ascii_uppercase() && b != b'%')
}

pub fn segments(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.strip_prefix(b"/").unwrap_or(path).split(|&b| b == b'/')
}

/// The first `depth` segments, and the rest with its leading slash.
pub fn split_after(path: &[u8], depth: usize) -> (&[u8], &[u8]) {
    let start = path.len().min(1);
    path.split_at(memchr::memchr_iter(b'/', &path[start..]).nth(depth - 1).map_or(path.len(), |at| start + at))
}

/// A path as a `Location` that no browser reads as another host, as it would `//x` and `/\x`.
pub fn as_location(path: &[u8]) -> Vec<u8> {
    let mut location = Vec::new();
    append_location(path, &mut location);
    location
}

pub(crate) fn append_location(path: &[u8], location: &mut Vec<u8>) {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'\\').add(b'?').add(b'#');
    let start: &[u8] = match path {
        [b'/', b'/', ..] => b"/.",
        [b'/', ..] => b"",
        _ => b"/",
    };
    location.extend_from_slice(start);
    percent_encode(path, ESCAPED).for_each(|part| location.extend_from_slice(part.as_bytes()));
}

/// A URL on the same host, whatever the path.
pub(crate) fn location(path: &[u8], query: &[u8]) -> Vec<u8> {
    let mark: &[u8] = if query.is_empty() { b"" } else { b"?" };
    [&as_location(path), mark, query].concat()
}

pub fn decode(path: &[u8]) -> Cow<'_, [u8]> {
    percent_decode(path).into()
}

fn is_dots(segment: &[u8]) -> bool {
    matches!(segment, b"." | b"..")
}

/// As Go's `strings.ToLower` does it, where the Kelvin sign becomes `k`.
pub fn lower_case(text: &[u8]) -> Cow<'_, [u8]> {
    if text.iter().all(|b| b.is_ascii() && !b.is_ascii_uppercase()) {
        return text.into();
    }
    let mut lowered = Vec::with_capacity(text.len());
    for chunk in text.utf8_chunks() {
        let valid: String = chunk.valid().chars().filter_map(|c| c.to_lowercase().next()).collect();
        lowered.extend_from_slice(valid.as_bytes());
        lowered.extend_from_slice(chunk.invalid());
    }
    lowered.into()
}

/// The ways in which one path is read on its way to an app.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reading {
    AsSent,
    /// Most apps' routers.
    Decoded,
    /// Caddy's matcher: decoded, with slashes merged, in lower case.
    Matched,
}

pub struct Readings<'a>([Cow<'a, [u8]>; 3]);

impl<'a> Readings<'a> {
    pub const ALL: [Reading; 3] = [Reading::AsSent, Reading::Decoded, Reading::Matched];

    pub fn of(path: &'a [u8]) -> Self {
        let path = if path.is_empty() { b"/" } else { path };
        if is_plain(path) && !path.windows(2).any(|pair| pair == b"//") {
            return Self([path.into(), path.into(), path.into()]);
        }
        let decoded = decode(path);
        let mut matched = lower_case(&decoded).into_owned();
        matched.dedup_by(|a, b| *a == b'/' && *b == b'/');
        Self([path.into(), decoded, matched.into()])
    }

    pub fn get(&self, reading: Reading) -> &[u8] {
        &self.0[reading as usize]
    }

    /// The path as a servlet container or Windows reads it, if that differs: with no `;parameters`,
    /// and with `\` for `/`.
    pub fn loosely(&self) -> Option<Vec<u8>> {
        memchr::memchr2(b';', b'\\', self.get(Reading::Decoded))?;
        // Parameters go before the path is decoded, with any %2F in them, and again afterwards.
        let without_parameters = |path: &[u8], separators: &[u8]| {
            let segments = path.split(|b| separators.contains(b)).map(|segment| super::cut(segment, b';').0);
            segments.filter(|segment| *segment != b".").collect::<Vec<_>>().join(&b'/')
        };
        let sent = without_parameters(self.get(Reading::AsSent), b"/");
        Some(without_parameters(Readings::of(&sent).get(Reading::Matched), b"/\\"))
    }

    /// Dots that only some servers resolve: `..;` (Java), `..\` (Windows), or encoded twice.
    pub fn hides_dot_segment(&self) -> bool {
        let decoded = self.get(Reading::Decoded);
        may_have_dots(decoded) && decode(decoded).split(|b| matches!(b, b'/' | b'\\' | b';')).any(|part| part == b"..")
    }
}

/// A path in a config: exact, or a prefix that ends in `*`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Pattern {
    spellings: [Vec<u8>; 3],
    is_prefix: bool,
}

impl Pattern {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'`');
        let (path, is_prefix) = text.strip_suffix('*').map_or((text, false), |prefix| (prefix, true));
        if !path.starts_with('/') && text != "*" {
            return Err("a path starts with /");
        }
        if path.contains(['*', '?', '#', '{', '<']) {
            return Err("a path is exact or ends in *, with no query, placeholder or other wildcard");
        }
        let sent = utf8_percent_encode(path, ESCAPED).to_string();
        let readings = Readings::of(sent.as_bytes());
        Ok(Self { spellings: Readings::ALL.map(|reading| readings.get(reading).to_vec()), is_prefix })
    }

    pub fn matches(&self, path: &Readings, reading: Reading) -> bool {
        let (path, own) = (path.get(reading), &self.spellings[reading as usize]);
        if self.is_prefix { path.starts_with(own) } else { path == own }
    }

    /// Whether the path lies below this one, where some servers still reach the same handler.
    pub fn is_above(&self, path: &Readings, reading: Reading) -> bool {
        let own = &self.spellings[reading as usize];
        matches!(
            path.get(reading).strip_prefix(own.strip_suffix(b"/").unwrap_or(own)),
            Some([] | [b'/' | b';' | b'.', ..])
        )
    }

    /// Of two patterns that match one path, the more specific is the greater.
    pub fn specificity(&self) -> (usize, bool) {
        (self.spellings[Reading::Matched as usize].len(), !self.is_prefix)
    }

    pub fn is_exact(&self) -> bool {
        !self.is_prefix
    }

    /// Whether Caddy's matcher would take the two for the same.
    pub fn is_like(&self, other: &Self) -> bool {
        let matched = Reading::Matched as usize;
        self.is_prefix == other.is_prefix && self.spellings[matched] == other.spellings[matched]
    }

    /// Whether this matches every path that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        let matched = Reading::Matched as usize;
        self.is_like(other) || (self.is_prefix && other.spellings[matched].starts_with(&self.spellings[matched]))
    }

    pub fn matches_every_reading(&self, path: &Readings) -> bool {
        Readings::ALL.iter().all(|&reading| self.matches(path, reading))
    }
}
