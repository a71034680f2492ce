//! `prefix rewrite`: an app that believes it is at `/` gets its redirects and cookies moved under
//! its route's prefix.

use super::Edits;
use crate::http::origin::Origin;
use crate::http::{Headers, cookie, cut, header};

const LOCATION: &str = "Location";
pub const HEADERS: [&str; 2] = [LOCATION, header::SET_COOKIE];

pub struct StrippedPrefix<'a> {
    pub prefix: &'a [u8],
    /// The request's, as the browser knows it.
    pub origin: Origin,
}

impl StrippedPrefix<'_> {
    pub fn put_back(&self, reply: &Headers, edits: &mut Edits) {
        let mut edit = |name: &str, edit_value: &dyn Fn(&[u8]) -> Vec<u8>| {
            let edited: Vec<Vec<u8>> = reply.values(name).map(edit_value).collect();
            if !reply.values(name).eq(&edited) {
                edits.replace(name, edited.iter().map(Vec::as_slice));
            }
        };
        edit(LOCATION, &|url| in_location(self.prefix, url, &self.origin).unwrap_or_else(|| url.to_vec()));
        edit(header::SET_COOKIE, &|set_cookie| in_cookie(self.prefix, set_cookie));
    }
}

/// `None` for a relative path, and for another origin's URL.
fn in_location(prefix: &[u8], location: &[u8], own: &Origin) -> Option<Vec<u8>> {
    let scheme = cut(&own.0, b':').0;
    // An app that does not trust X-Forwarded-Proto names this host with the scheme that it was reached by.
    if let Some(rest) = location.strip_prefix(b"http://").filter(|_| scheme == b"https") {
        return in_location(prefix, &[b"https://", rest].concat(), own);
    }
    let authority_start = match location {
        // Browsers read a backslash as a slash.
        [b'/', b'\\', ..] => return None,
        [b'/', b'/', ..] => 2,
        [b'/', ..] => return Some(with_prefix(prefix, location)),
        _ => cut(location, b':').0.len() + "://".len(),
    };
    let url = if authority_start == 2 { [scheme, b":", location].concat() } else { location.to_vec() };
    Origin::of(&url).filter(|origin| origin == own)?;
    let authority = location[authority_start..].split(|byte| b"/?#".contains(byte)).next()?;
    let (origin, rest) = location.split_at(authority_start + authority.len());
    let slash: &[u8] = if rest.starts_with(b"/") { b"" } else { b"/" };
    Some([origin, &with_prefix(prefix, &[slash, rest].concat())].concat())
}

fn in_cookie(prefix: &[u8], set_cookie: &[u8]) -> Vec<u8> {
    // Browsers refuse such a cookie under any path but the root.
    if cookie::name_set_by(set_cookie).starts_with(b"__Host-") {
        return set_cookie.to_vec();
    }
    // A semicolon would start another attribute.
    let prefix = prefix.split(|&byte| byte == b';').collect::<Vec<_>>().join(&b"%3B"[..]);
    let edit_attribute = |(index, attribute): (usize, &[u8])| match cookie::pair(attribute) {
        (name, path @ [b'/', ..]) if index > 0 && header::is(name, "Path") => {
            [cut(attribute, b'=').0, b"=", &with_prefix(&prefix, path)].concat()
        }
        _ => attribute.to_vec(),
    };
    set_cookie.split(|&byte| byte == b';').enumerate().map(edit_attribute).collect::<Vec<_>>().join(&b';')
}

fn with_prefix(prefix: &[u8], path: &[u8]) -> Vec<u8> {
    let is_there = matches!(path.strip_prefix(prefix), Some([] | [b'/' | b'?' | b'#', ..]));
    if is_there { path.to_vec() } else { [prefix, path].concat() }
}
