//! Browsers ignore `X-Frame-Options` beside a `frame-ancestors` policy, so ours could loosen an app's own.

use super::Edits;
use crate::http::{Headers, header};

const FRAME_OPTIONS: &str = "X-Frame-Options";
pub const HEADERS: [&str; 2] = [FRAME_OPTIONS, header::CONTENT_POLICY];

/// Adds the policy, or in its place the tighter one that the reply's `X-Frame-Options` stands for.
pub fn add_policy(policy: &[u8], reply: &Headers, edits: &mut Edits) {
    let names_ancestors = |own: &[u8]| memchr::memmem::find(&own.to_ascii_lowercase(), b"frame-ancestors").is_some();
    let says = |word: &str| reply.values(FRAME_OPTIONS).flat_map(header::entries).any(|own| header::is(own, word));
    let policy: &[u8] = if reply.values(header::CONTENT_POLICY).any(names_ancestors) {
        // The app itself has told browsers to ignore the older header.
        policy
    } else if says("deny") {
        b"frame-ancestors 'none'"
    } else if says("sameorigin") {
        b"frame-ancestors 'self'"
    } else {
        policy
    };
    edits.add(header::CONTENT_POLICY, policy);
}
