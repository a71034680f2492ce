//! Header names, spelt as Go's canonical form, and lists inside values.

use smallvec::SmallVec;

pub const AUTHORIZATION: &str = "Authorization";
pub const CONNECTION: &str = "Connection";
pub const ACCEPT: &str = "Accept";
pub const ACCEPT_ENCODING: &str = "Accept-Encoding";
pub const CONTENT_ENCODING: &str = "Content-Encoding";
pub const CONTENT_TYPE: &str = "Content-Type";
pub const CONTENT_POLICY: &str = "Content-Security-Policy";
pub const COOKIE: &str = "Cookie";
pub const FETCH_MODE: &str = "Sec-Fetch-Mode";
pub const FETCH_SITE: &str = "Sec-Fetch-Site";
pub const FORWARDED_HOST: &str = "X-Forwarded-Host";
pub const FORWARDED_PROTO: &str = "X-Forwarded-Proto";
pub const REFERER: &str = "Referer";
pub const SET_COOKIE: &str = "Set-Cookie";
pub const FORWARDED_PREFIX: &str = "X-Forwarded-Prefix";
pub const ORIGIN: &str = "Origin";
pub const PREFLIGHT_METHOD: &str = "Access-Control-Request-Method";
pub const SUBPROTOCOL: &str = "Sec-Websocket-Protocol";
pub const UPGRADE: &str = "Upgrade";

/// The start of a subprotocol that holds a credential in base64url, as Kubernetes spells it.
pub const ENCODED_SUBPROTOCOL: &str = "base64url.bearer.authorization.k8s.io.";

/// Some frameworks let these replace the method.
pub const METHOD_OVERRIDES: [&str; 3] = ["X-Http-Method-Override", "X-Http-Method", "X-Method-Override"];

pub const USER: &str = "X-Authenticated-User";
pub const SCOPES: &str = "X-Authenticated-Scopes";
pub const METHOD: &str = "X-Authenticated-Method";
pub const KEY_NAME: &str = "X-Key-Name";
pub const KEY_SCOPES: &str = "X-Key-Scopes";
pub const IDENTITY: [&str; 5] = [USER, SCOPES, METHOD, KEY_NAME, KEY_SCOPES];

/// Names and values, of a request, its trailers or a reply.
#[derive(Debug, Default, Clone)]
pub struct Headers<'a>(pub SmallVec<[(&'a [u8], &'a [u8]); 8]>);

impl<'a> Headers<'a> {
    pub fn values<'s>(&'s self, name: &'s str) -> impl Iterator<Item = &'a [u8]> + 's {
        self.0.iter().filter(move |(sent, _)| is(sent, name)).map(|&(_, value)| value)
    }

    pub fn first(&self, name: &str) -> Option<&'a [u8]> {
        self.values(name).next()
    }

    pub fn names(&self) -> impl Iterator<Item = &'a [u8]> {
        self.0.iter().map(|&(name, _)| name)
    }
}

#[inline]
pub fn is(sent: &[u8], name: &str) -> bool {
    sent.len() == name.len() && (sent == name.as_bytes() || sent.eq_ignore_ascii_case(name.as_bytes()))
}

/// Whether some upstream would read `sent` as `name`: CGI servers turn any punctuation into `_`.
pub fn could_pass_for(sent: &[u8], name: &str) -> bool {
    let fold = |b: u8| if b.is_ascii_punctuation() { b'-' } else { b.to_ascii_lowercase() };
    sent.len() == name.len() && sent.iter().zip(name.bytes()).all(|(&a, b)| fold(a) == fold(b))
}

/// Schemes of `Authorization`.
pub const BASIC: &str = "Basic";
pub const BEARER: &str = "Bearer";

pub fn is_token(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&b))
}

pub fn canonical(name: &str) -> String {
    let mut starts_word = true;
    let recase = |c: char| {
        let recased = if starts_word { c.to_ascii_uppercase() } else { c.to_ascii_lowercase() };
        starts_word = c == '-';
        recased
    };
    name.chars().map(recase).collect()
}

/// As `slice::split`, which is several times slower on a value as long as a token.
pub fn split(list: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(list);
    std::iter::from_fn(move || {
        let text = rest?;
        let end = memchr::memchr(separator, text);
        rest = end.map(|end| &text[end + 1..]);
        Some(&text[..end.unwrap_or(text.len())])
    })
}

/// The entries of a comma-separated value.
pub fn entries(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    value.split(|&b| b == b',').map(<[u8]>::trim_ascii).filter(|entry| !entry.is_empty())
}

/// What follows `scheme` in an `Authorization` value.
pub fn after_scheme<'a>(value: &'a [u8], scheme: &str) -> Option<&'a [u8]> {
    let (sent, rest) = value.split_at_checked(scheme.len())?;
    (is(sent, scheme) && matches!(rest.first(), Some(b' ' | b'\t'))).then(|| rest.trim_ascii())
}

/// A list without the entries that `unwanted` picks. The others keep every byte.
pub fn without(list: &[u8], separator: u8, mut unwanted: impl FnMut(&[u8]) -> bool) -> Vec<u8> {
    let kept: Vec<&[u8]> = split(list, separator).filter(|entry| !unwanted(entry.trim_ascii())).collect();
    kept.join(&separator).trim_ascii().to_vec()
}

/// Whether a `Content-Type` is JSON in UTF-8.
pub fn is_json(content_type: &[u8]) -> bool {
    let (media_type, parameters) = super::cut(content_type, b';');
    let is_plain = |own: &&str| is(parameters.trim_ascii(), own);
    is(media_type.trim_ascii(), "application/json") && ["", "charset=utf-8", "charset=\"utf-8\""].iter().any(is_plain)
}
