//! Under a shared domain a browser sends every workspace's cookie with each request, until the
//! server refuses its headers. So a link makes room for its session.

use super::Jar;
use super::seal::claimed_start;
use crate::http::{Request, cookie, header};

/// Our cookies stay under this in a `Cookie` header, with what separates them.
const MAX_TOTAL_BYTES: usize = 4096;

impl Jar {
    /// The names of the oldest sessions, which must go for this new one to fit.
    pub(super) fn crowded_out<'a>(&self, name: &str, value: &str, request: &Request<'a>) -> Vec<&'a str> {
        let size = |name: &[u8], value: &[u8]| name.len() + "=".len() + value.len() + "; ".len();
        let is_ours =
            |own: &[u8]| own != name.as_bytes() && self.uses.iter().any(|used| used.is_own && used.has_name(own));
        let mut others: Vec<_> =
            request.header_values(header::COOKIE).flat_map(cookie::pairs).filter(|(own, _)| is_ours(own)).collect();
        // A stable sort: of two of one age, the earlier in the header goes first.
        others.sort_by_cached_key(|(_, value)| claimed_start(value));
        let mut total = size(name.as_bytes(), value.as_bytes());
        total += others.iter().map(|(name, value)| size(name, value)).sum::<usize>();
        let mut names = Vec::new();
        for (name, value) in others {
            if total < MAX_TOTAL_BYTES {
                break;
            }
            total -= size(name, value);
            names.extend(str::from_utf8(name));
        }
        names
    }
}
