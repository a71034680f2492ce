//! The parts of HTTP that matter, how to read them, and how to edit them. All of it is bytes, since
//! a client may send anything.

pub mod cookie;
pub mod edits;
pub mod freshness;
pub mod graphql;
pub mod header;
pub mod names;
pub mod origin;
pub mod page;
pub mod path;
pub mod pattern;
pub mod query;
pub mod refusal;
mod request;
pub mod template;

pub use header::Headers;
pub use request::{Body, Request, RouteFacts};

/// The text before and after the first `separator`; with none, all of it is before.
pub fn cut(text: &[u8], separator: u8) -> (&[u8], &[u8]) {
    match text.iter().position(|&b| b == separator) {
        Some(at) => (&text[..at], &text[at + 1..]),
        None => (text, &[]),
    }
}
