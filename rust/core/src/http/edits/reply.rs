use super::prefix::StrippedPrefix;
use super::{Edits, caching, framing, rate_limit};
use crate::http::Headers;

/// An upstream's reply that is about to leave, with what the gates have asked for it.
#[derive(Default)]
pub struct Reply<'a> {
    pub headers: Headers<'a>,
    /// A gate's own note about the request, if that gate is to guard the cookies.
    pub cookie_note: Option<&'a [u8]>,
    /// Shared caches must not keep it.
    pub is_private: bool,
    /// The policy that it would get if it had no `X-Frame-Options`.
    pub frame_policy: Option<&'a [u8]>,
    pub stripped_prefix: Option<StrippedPrefix<'a>>,
    /// The edge's own `RateLimit` headers.
    pub limit_headers: Headers<'a>,
}

impl Reply<'_> {
    /// Adds the edits that need no gate's policy.
    pub fn edit(&self, edits: &mut Edits) {
        if self.is_private {
            caching::make_private(&self.headers, edits);
        }
        if let Some(policy) = self.frame_policy {
            framing::add_policy(policy, &self.headers, edits);
        }
        if let Some(prefix) = &self.stripped_prefix {
            prefix.put_back(&self.headers, edits);
        }
        if !self.limit_headers.0.is_empty() {
            rate_limit::keep_tighter(&self.limit_headers, &self.headers, edits);
        }
    }
}
