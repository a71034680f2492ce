//! Header edits that need no policy, for the request and for its reply.

pub mod caching;
pub mod forgery;
pub mod framing;
pub mod prefix;
pub mod rate_limit;

use crate::http::Request;
use crate::wire::Writer;

/// Writes the edits to a reply that the host has asked about.
pub fn edit_reply(reply: &Request, out: &mut Writer) {
    if reply.private_reply.is_some() {
        caching::make_private(reply, out);
    }
    if let Some(policy) = reply.frame_policy {
        framing::add_policy(policy, reply, out);
    }
    if let Some(prefix) = reply.reply_prefix {
        prefix::put_back(prefix, reply, out);
    }
    if !reply.limit_headers.is_empty() {
        rate_limit::keep_tighter(reply, out);
    }
}
