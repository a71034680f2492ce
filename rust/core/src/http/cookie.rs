//! `Cookie` and `Set-Cookie`.

use super::cut;

/// The name and value of each cookie in a `Cookie` header.
pub fn pairs(header: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    super::header::split(header, b';').map(pair)
}

pub fn pair(entry: &[u8]) -> (&[u8], &[u8]) {
    let (name, value) = cut(entry, b'=');
    (name.trim_ascii(), value.trim_ascii())
}

pub fn unquote(value: &[u8]) -> &[u8] {
    if let [b'"', inner @ .., b'"'] = value { inner } else { value }
}

/// The name under which a browser would send this cookie back. One with no name comes back as its
/// value alone, so `=session=x` returns as `session=x`.
pub fn name_set_by(set_cookie: &[u8]) -> &[u8] {
    let entry = cut(set_cookie, b';').0;
    entry.split(|&b| b == b'=').map(<[u8]>::trim_ascii).find(|part| !part.is_empty()).unwrap_or_default()
}
