//! Where credentials are looked for, and how one is taken out of a request.

use super::policy::fixed;
use crate::base::error::{Error, Result};
use crate::base::text::decode_any_base64;
use crate::base::text::same;
use crate::credential::identity::Method;
use crate::credential::jwt::{MAX_TOKEN_BYTES, looks_like_jwt};
use crate::http::edits::{Edit, Edits};
use crate::http::header::ENCODED_SUBPROTOCOL;
use crate::http::{Request, cookie, cut, header, query};
use serde::Deserialize;
use smallvec::SmallVec;
use std::borrow::Cow;

/// Bounds what one request can cost in signature checks: for each cookie, and for all else together.
pub const MAX_CREDENTIALS: usize = 8;

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SourceSpec {
    pub source: String,
    pub name: Option<String>,
}

impl SourceSpec {
    pub fn written(&self) -> String {
        self.name.as_ref().map_or_else(|| self.source.clone(), |name| format!("{} {name}", self.source))
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Source {
    Bearer,
    Basic,
    WebSocket,
    Header(String),
    Query(String),
    Cookie(String),
    /// The block's session cookie, which the gate finds itself.
    Session,
}

#[derive(Debug)]
pub struct Credential<'a> {
    pub text: Cow<'a, [u8]>,
    pub source: &'a Source,
}

pub type Credentials<'a> = SmallVec<[Credential<'a>; 2]>;

impl Source {
    pub fn new(spec: &SourceSpec) -> Result<Self> {
        let mistake = |problem| Err(Error::option("from", &spec.written(), problem));
        match (spec.source.as_str(), spec.name.as_deref().filter(|name| !name.is_empty())) {
            ("bearer", None) => Ok(Self::Bearer),
            ("basic", None) => Ok(Self::Basic),
            ("websocket", None) => Ok(Self::WebSocket),
            ("query", Some(name)) => fixed(name).map_or_else(mistake, |name| Ok(Self::Query(name.to_owned()))),
            ("header", Some(name)) if header::is_token(name) => Ok(Self::Header(header::canonical(name))),
            ("cookie", Some(name)) if header::is_token(name) => Ok(Self::Cookie(name.to_owned())),
            ("header" | "cookie", Some(_)) => mistake("that is not a valid name; use letters, digits and -"),
            ("bearer" | "basic" | "websocket", Some(_)) => mistake("it takes no name; write one source a line"),
            ("header" | "query" | "cookie", None) => mistake("add the name to read"),
            _ => mistake("use bearer, basic, websocket, header NAME, query NAME or cookie NAME"),
        }
    }

    pub fn header(&self) -> Option<&str> {
        match self {
            Self::Bearer | Self::Basic => Some(header::AUTHORIZATION),
            Self::WebSocket => Some(header::SUBPROTOCOL),
            Self::Header(name) => Some(name),
            Self::Cookie(_) | Self::Session => Some(header::COOKIE),
            Self::Query(_) => None,
        }
    }

    pub fn is_cookie(&self) -> bool {
        matches!(self, Self::Cookie(_) | Self::Session)
    }

    /// Whether browsers send it by themselves, whichever page makes the request.
    pub fn is_ambient(&self) -> bool {
        self.is_cookie() || *self == Self::Basic
    }

    /// A session is good in its cookie alone, and a key is never read from a URL.
    pub fn may_carry(&self, method: Method) -> bool {
        (*self == Self::Session) == (method == Method::Session) && !(method.is_key() && matches!(self, Self::Query(_)))
    }

    /// Caddy's logs hide `Authorization` and cookies, and nothing else.
    pub fn is_logged_by_default(&self) -> bool {
        matches!(self, Self::WebSocket | Self::Header(_) | Self::Query(_))
    }

    pub fn find<'a, 'r: 'a>(&'a self, request: &Request<'r>, found: &mut Credentials<'a>) {
        let add = |text: Cow<'a, [u8]>| {
            if !text.is_empty() {
                found.push(Credential { text, source: self });
            }
        };
        match self {
            Self::Query(_) if request.query.is_empty() && request.earlier_query.is_empty() => {}
            Self::Query(name) => {
                query::values(request.earlier_query, name).chain(query::values(request.query, name)).for_each(add);
            }
            Self::Cookie(name) => self.find_cookies(request, MAX_CREDENTIALS, |own, _| own == name.as_bytes(), found),
            Self::WebSocket => {
                let entries = request.offered(header::SUBPROTOCOL).flat_map(header::entries);
                entries.filter_map(|entry: &'r [u8]| -> Option<Cow<'a, [u8]>> { in_subprotocol(entry) }).for_each(add);
            }
            _ => request
                .offered(self.header().unwrap_or_default())
                .filter_map(|value| self.in_value(value))
                .for_each(add),
        }
    }

    /// Keeps the last few. A page can plant cookies of the same name, and browsers send those with
    /// longer paths first.
    pub fn find_cookies<'a, 'r: 'a>(
        &'a self,
        request: &Request<'r>,
        most: usize,
        is_wanted: impl Fn(&[u8], &[u8]) -> bool,
        found: &mut Credentials<'a>,
    ) {
        let start = found.len();
        for (name, value) in request.offered(header::COOKIE).flat_map(cookie::pairs) {
            let value = if *self == Self::Session { value } else { cookie::unquote(value) };
            if !value.is_empty() && is_wanted(name, value) {
                found.push(Credential { text: value.into(), source: self });
            }
        }
        found.drain(start..found.len().saturating_sub(most).max(start));
    }

    /// The credential that fills a whole header value.
    fn in_value<'a>(&self, value: &'a [u8]) -> Option<Cow<'a, [u8]>> {
        match self {
            Self::Bearer => header::after_scheme(value, "Bearer").map(Cow::from),
            Self::Header(_) => Some(header::after_scheme(value, "Bearer").unwrap_or(value.trim_ascii()).into()),
            Self::Basic => unwrap_base64(header::after_scheme(value, "Basic")?, |pair| cut(pair, b':').1),
            Self::WebSocket | Self::Query(_) | Self::Cookie(_) | Self::Session => None,
        }
    }
}

/// The credentials that are looked at. Cookies have their own bound, so that nothing crowds them out.
pub fn considered<'a, 'c>(credentials: &'a [Credential<'c>]) -> impl Iterator<Item = &'a Credential<'c>> {
    let mut others = 0;
    credentials.iter().filter(move |credential| {
        others += usize::from(!credential.source.is_cookie());
        credential.source.is_cookie() || others <= MAX_CREDENTIALS
    })
}

/// Removes `text` from every source that carries it.
pub fn take_out(text: &[u8], sources: &[Source], request: &Request, edits: &mut Edits) {
    for (index, source) in sources.iter().enumerate() {
        // Sources may share a header or the query, which is then edited once for them all.
        let is_done = || sources[..index].iter().any(|earlier| earlier.header() == source.header());
        match source.header() {
            // The jar takes cookies out, whether or not they won.
            _ if source.is_cookie() => {}
            None if request.query.is_empty() && request.original_query.is_none() => {}
            Some(name) if request.header(name).is_none() => {}
            Some(_) if *source == Source::WebSocket => {
                let holds_text = |entry: &[u8]| in_subprotocol(entry).is_some_and(|found| same(&found, text));
                take_out_of_subprotocols(holds_text, request, edits);
            }
            _ if is_done() => {}
            Some(name) => take_out_of_header(text, name, sources, request, edits),
            None => take_out_of_queries(text, sources, request, edits),
        }
    }
}

fn take_out_of_header(text: &[u8], name: &str, sources: &[Source], request: &Request, edits: &mut Edits) {
    let holds_text = |value: &[u8]| {
        let mut readers = sources.iter().filter(|source| source.header() == Some(name));
        readers.any(|source| source.in_value(value).is_some_and(|found| same(&found, text)))
    };
    let kept: SmallVec<[&[u8]; 2]> = request.header_values(name).filter(|value| !holds_text(value)).collect();
    if kept.len() < request.header_values(name).count() {
        edits.take(name, kept);
    }
}

pub fn take_out_of_subprotocols(is_credential: impl Fn(&[u8]) -> bool, request: &Request, edits: &mut Edits) {
    let entries = || request.header_values(header::SUBPROTOCOL).flat_map(header::entries);
    // The upstream is then offered none, but a browser hangs up unless the reply names one that it sent.
    if let Some(first) = entries().next()
        && entries().all(&is_credential)
    {
        edits.push(Edit::Subprotocol(first.to_vec()));
    }
    edits.take_entries(header::SUBPROTOCOL, b',', request, is_credential);
}

fn take_out_of_queries(text: &[u8], sources: &[Source], request: &Request, edits: &mut Edits) {
    let current = query_without(text, sources, request.query);
    if current.len() != request.query.len() {
        edits.push(Edit::Query(current));
    }
    let original = request.original_query.unwrap_or(request.query);
    let cleaned = query_without(text, sources, original);
    if cleaned.len() != original.len() {
        edits.push(Edit::OriginalQuery(cleaned));
    }
}

pub fn query_without(text: &[u8], sources: &[Source], query: &[u8]) -> Vec<u8> {
    header::without(query, b'&', |pair| {
        let (name, value) = cut(pair, b'=');
        let is_source =
            |source: &Source| matches!(source, Source::Query(own) if *query::decode(name) == *own.as_bytes());
        sources.iter().any(is_source) && *query::decode(value) == *text
    })
}

fn in_subprotocol(entry: &[u8]) -> Option<Cow<'_, [u8]>> {
    match entry.strip_prefix(ENCODED_SUBPROTOCOL.as_bytes()) {
        Some(encoded) => unwrap_base64(encoded, |token| token),
        None => looks_like_jwt(entry).then_some(entry.into()),
    }
}

/// What cannot be decoded, or is too long to be, stands for itself and so is refused as malformed.
fn unwrap_base64(encoded: &[u8], pick: fn(&[u8]) -> &[u8]) -> Option<Cow<'_, [u8]>> {
    let decoded = (encoded.len() <= 2 * MAX_TOKEN_BYTES).then(|| decode_any_base64(encoded)).flatten();
    Some(decoded.map_or(encoded.into(), |decoded| pick(&decoded).to_vec().into()))
}
